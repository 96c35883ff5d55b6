"""What the planner remembers of each loop from one step to the next."""

import math

import numpy as np

from drcbf_gym.solvers.stages import Trajectory, new_trajectory
from drcbf_gym.trusted.native.jit import inner
from drcbf_gym.trusted.native.structs import Struct, Vector
from drcbf_gym.trusted.tube.model import CompiledModel

_LONGEST_PAUSE = 15


class Backoff(Struct, is_mutable=True):
    """An attempt that keeps failing is made less and less often."""

    wait: int  # steps until the next
    pause: int  # steps between the last two


class Draft(Struct, is_mutable=True):
    """What the planner remembers of one loop, to start its next search from."""

    trajectory: Trajectory
    is_stored: bool  # whether the loop's plan was made from it, or it is only a best effort
    is_holding: bool  # whether the stored plan is a braking, or comes no closer to what is near
    refused: Vector  # the last proposal, if the input was far from it. Otherwise NaN.
    trust: float  # how far a correction may aim from the stored plan's input, over its scale
    level: int  # of the last braking that was verified, among its lengths
    cut: int  # the step of an optimised plan from which the proof at rest is tried first
    braking: Backoff
    shortcut: Backoff  # of going from the first step straight to the proof at rest
    fresh_start: Backoff  # of a plan from nothing, which may circle or swing the other way


def new_draft(model: CompiledModel) -> Draft:
    """Its values come from `start_afresh`, at each episode's start."""
    return Draft(
        trajectory=new_trajectory(model),
        refused=np.zeros(model.m),
        **dict.fromkeys(("is_stored", "is_holding", "trust", "level", "cut"), 0),
        **{name: Backoff(wait=0, pause=0) for name in ("braking", "shortcut", "fresh_start")},
    )


class Drafts(Struct):
    rows: list[Draft]


@inner
def start_afresh(model: CompiledModel, draft: Draft) -> None:
    draft.cut, draft.trust, draft.is_holding = model.steps, math.inf, False
    draft.is_stored, draft.refused[0], draft.level = False, math.nan, 0
    for backoff in (draft.braking, draft.shortcut, draft.fresh_start):
        backoff.wait = backoff.pause = 0


@inner
def is_due(backoff: Backoff) -> bool:
    backoff.wait -= 1
    return backoff.wait < 0


@inner
def note_outcome(backoff: Backoff, has_worked: bool) -> bool:
    backoff.wait = 0 if has_worked else backoff.pause
    backoff.pause = 0 if has_worked else min(2 * backoff.pause + 1, _LONGEST_PAUSE)
    return has_worked
