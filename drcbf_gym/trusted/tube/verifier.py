"""The verifier: that a plan's controller keeps every constraint and limit, from a given state."""

import numpy as np
from numba import types

from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.native.dense import copy
from drcbf_gym.trusted.native.jit import entry_point
from drcbf_gym.trusted.native.structs import Struct, Vector
from drcbf_gym.trusted.tube.loop import PlanLoop, new_loop, store
from drcbf_gym.trusted.tube.model import CompiledModel, one_piece
from drcbf_gym.trusted.tube.orbit import Enclosure, close_orbit, new_enclosure
from drcbf_gym.trusted.tube.plan import Plan
from drcbf_gym.trusted.tube.step import Step, new_step, set_parameters
from drcbf_gym.trusted.tube.terminal import Terminal, new_terminal, settle
from drcbf_gym.trusted.tube.tube import UNBOUNDED, VERIFIED, Tube, follow, new_tube


class Verifier(Struct):
    """A model, and scratch space for one thread."""

    model: CompiledModel
    piece: CompiledModel  # the same, for one piece of a step
    step: Step
    tube: Tube
    terminal: Terminal
    enclosure: Enclosure  # which takes its place on an orbit
    start: Vector  # the tube state that a plan is verified from


def new_verifier(model: CompiledModel) -> Verifier:
    step = new_step(model)
    tube, terminal = new_tube(model, step), new_terminal(model)
    return Verifier(
        model=model,
        piece=one_piece(model),
        step=step,
        tube=tube,
        terminal=terminal,
        enclosure=new_enclosure(model, tube),
        start=np.zeros(model.size),
    )


@entry_point(Verifier.kind, PlanLoop.kind, Plan.kind, types.boolean)
def offer(verifier: Verifier, loop: PlanLoop, plan: Plan, keeps_carry: bool) -> int:
    """Verify a plan from the loop's present state, and store it there if it passes.

    Returns the outcome, and writes the tube into the plan. A new plan usually starts with no carry.
    """
    model, step, start = verifier.model, verifier.step, verifier.start
    copy(loop.state, start)
    for j in range(0 if keeps_carry else model.carries):
        start[model.n + j] = 0.0
    set_parameters(step, loop.parameters)
    outcome = follow(verifier.piece, verifier.tube, step, plan, start)
    if outcome != UNBOUNDED and model.period > 1:
        outcome = min(
            outcome, close_orbit(verifier.piece, verifier.enclosure, verifier.tube, step, plan)
        )
    elif outcome != UNBOUNDED:
        set_parameters(verifier.terminal.step, loop.parameters)
        copy(step.remainder_guess, verifier.terminal.step.remainder_guess)
        outcome = min(outcome, settle(model, verifier.terminal, verifier.tube, plan))
    if outcome == VERIFIED:
        store(model, loop, plan, start)
    return outcome


def verify(verifier: Verifier, plan: Plan, x: Array) -> int:
    """The outcome from the tube state x, with each parameter in the middle of its range."""
    loop = new_loop(verifier.model)
    loop.state[:] = x
    return offer()(verifier, loop, plan, True)
