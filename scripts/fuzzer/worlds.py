"""Presses a cart against something that moves as it was declared to, behind a random filter."""

import warnings
from collections import Counter

import numpy as np
from hypothesis import strategies as st

from drcbf_gym import Bounds, Moving, Shield
from scripts.testbed.moving import FORCE, ROAD, Following, World, guard

_RUNS, _STEPS = 3, 120


@st.composite
def worlds(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    kind, delay = one_of("plan", "plan", "barrier"), one_of(0, 0, 1, 3)
    is_plan, noise = kind == "plan", one_of(None, None, Bounds([-0.01, -0.002], [0.02, 0.004]))
    is_passive, substeps = is_plan and one_of(False, True), one_of(0, 0, 1, 4) * is_plan
    # A plan that is not passive needs a refuge, and so a lead that never reverses.
    least = one_of(0, 0.3) if is_plan and not is_passive else one_of(-1.5, -0.5, 0)
    acceleration = one_of(None, Bounds([-2], [1]), Bounds([-0.3], [0]))
    errors = one_of(None, 0.05), acceleration and one_of(None, 0.1)
    return World(
        Moving(ROAD, Bounds([least], [one_of(0.5, 5)]), acceleration, *errors),
        kind,
        one_of(0.05, 0.1, 0.2),
        noise,
        delay,
        is_passive,
        substeps,
        pieces=one_of(1, 2) if substeps != 1 and not (noise or delay) else 1,
        drags_cart=one_of(False, False, True),
        is_taped=is_plan and one_of(False, False, False, True),
    )


def check_world(world):
    """Raises AssertionError at a false guarantee or a false alarm. Returns counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            shield = Shield(guard(world))
        except ValueError:
            return Counter(refused=1)
        steps = sum(_run(world, shield, run) for run in range(_RUNS))
    return Counter(models=1, models_with_guarantees=int(steps > 0), guaranteed_steps=steps)


def _run(world, shield, run):
    env, random, count = Following(world), np.random.default_rng(run), 0
    env.reset(seed=run)
    is_held = shield.reset(env.state, parameters=env.parameters) and world.kind == "plan"
    for k in range(_STEPS):
        if k % 15 == 0:
            env.drive(env.lead.extreme(random.choice([-1, -1, 1])))
        u, _, guaranteed = shield(env.state, [FORCE], parameters=env.parameters)
        margin = env.step((u / FORCE).astype(np.float32))[4]["margin"]
        assert margin >= 0 or not guaranteed, f"run {run}, step {k}: a margin of {margin}"
        assert guaranteed or not is_held, f"run {run}, step {k}: the plan's proof was lost"
        alarm = shield.check(env.state, parameters=env.parameters).alarm
        assert not alarm, f"run {run}, step {k}: {alarm}"
        count += guaranteed
    return count
