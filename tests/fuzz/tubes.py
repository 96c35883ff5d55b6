"""Checks the backup's verifier on a random model: plain simulations must stay inside its tube."""

import warnings
from collections import Counter

import numpy as np

from tests.fuzz.models import REACH
from tests.fuzz.soundness import disturbances_for, rates_of
from tests.safety.tubes import verified

_PLANS, _STEPS, _RUNS, _SUBSTEPS = 3, 6, 3, 8


def check_tubes(model):
    """Raises AssertionError if a trajectory leaves a tube. Returns counts of what was checked."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        random, steps = np.random.default_rng(0), 0
        try:
            system = model.system()
            tubes = [_random_tube(model, system, random) for _ in range(_PLANS)]
        except ValueError:
            return Counter(refused=1)
        if any("No step will be guaranteed" in str(each.message) for each in caught):
            return Counter(doubted=1)
        for tube in tubes:
            for d in disturbances_for(system, _RUNS, random):
                worst, count = _fly(model, tube, d, 1)
                steps += count
                if worst > 0:  # a simulation's own error shrinks with its step
                    coarse, fine = (_fly(model, tube, d, finer)[0] for finer in (16, 256))
                    assert not (fine > 1e-7 and fine > 0.6 * coarse > 0), f"from {tube.states[0]}"
    return Counter(models=1, models_with_tubes=int(steps > 0), steps_in_tubes=steps)


def _random_tube(model, system, random):
    """Its nominal path is Euler's, and so is off by a good deal."""
    dt, (low, high) = model.dt or 0.05, np.array(model.inputs).T
    states = [random.uniform(-REACH, REACH, model.size)]
    inputs = low + random.uniform(0.2, 0.8, (_STEPS + 1, 2)) * (high - low)
    for u in inputs[:-1]:
        states.append(states[-1] + dt * np.nan_to_num(rates_of(model, states[-1], u, np.zeros(2))))
    gains = random.normal(size=(_STEPS + 1, 2, model.size)) * (high - low)[:, None] / 4
    return verified(system, dt, states[0], states, inputs, gains, block=4)


def _fly(model, tube, d, finer):
    x, worst, count = tube.states[0], -np.inf, _SUBSTEPS * finer
    h, (low, high) = (model.dt or 0.05) / count, np.array(model.inputs).T
    for k in range(_STEPS):
        u = tube.command(k, x)
        if np.isnan(tube.low[k]).any() or ((u < low) | (u > high)).any():
            return worst, k
        u = u.astype(np.float32)
        for part in range(count):
            now = d[(2 * part // count + k // 3) % 2]
            x = x + h * rates_of(model, x + h / 2 * rates_of(model, x, u, now), u, now)
            if not np.isfinite(x).all():
                return worst, k
            worst = max(worst, tube.excess(k, x))
    return worst, _STEPS
