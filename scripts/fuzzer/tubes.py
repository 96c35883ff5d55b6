"""Checks the backup's verifier on a random model: plain simulations must stay inside its tube."""

import warnings
from collections import Counter

import numpy as np

from scripts.fuzzer.loops import Loop
from scripts.fuzzer.models import REACH
from scripts.fuzzer.soundness import disturbances_for, rates_of
from scripts.testbed.tubes import verified

_PLANS, _STEPS, _RUNS, _SUBSTEPS = 2, 6, 3, 8


def check_tubes(model):
    """Raises AssertionError if a trajectory leaves a tube. Returns counts of what was checked."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        random, steps = np.random.default_rng(0), 0
        try:
            loops = [Loop(model), Loop.drawn(model)] * _PLANS
            tubes = [_random_tube(loop, random) for loop in loops]
        except ValueError:
            return Counter(refused=1)
        if any("No step will be guaranteed" in str(each.message) for each in caught):
            return Counter(doubted=1)
        for loop, tube in zip(loops, tubes, strict=True):
            for run, d in enumerate(disturbances_for(loop.system, _RUNS, random)):
                worst, count = _fly(loop, tube, d, run, 1)
                steps += count
                if worst > 0:  # a simulation's own error shrinks with its step
                    coarse, fine = (_fly(loop, tube, d, run, finer)[0] for finer in (16, 256))
                    assert not (fine > 1e-7 and fine > 0.6 * coarse > 0), f"from {tube.states[0]}"
    return Counter(models=1, models_with_tubes=int(steps > 0), steps_in_tubes=steps)


def _random_tube(loop, random):
    """Its nominal path is Euler's, and so is off by a good deal."""
    model = loop.model
    dt, (low, high) = model.dt or 0.05, np.array(model.inputs).T
    states = [random.uniform(-REACH, REACH, model.size)]
    inputs = low + random.uniform(0.2, 0.8, (_STEPS + 1, 2)) * (high - low)
    for u in inputs[:-1]:
        states.append(states[-1] + dt * np.nan_to_num(rates_of(model, states[-1], u, np.zeros(2))))
    gains = (
        random.normal(size=(_STEPS + 1, 2, model.size + 2 * loop.delay)) * (high - low)[:, None] / 4
    )
    gains[..., model.size :] /= np.tile(np.where(high > low, high - low, 1), loop.delay)
    options = {"block": 4, "noise": loop.noise, "delay": loop.delay}
    options |= {"is_boxed": bool(loop.spread), "reduction_tolerance": random.choice([0, 0.03, 1])}
    options |= {"order": int(random.choice([0, 1, 2, 2])), "horizon": random.choice([None, 8])}
    if not (loop.noise or loop.delay):
        axes = np.linalg.qr(random.normal(size=(2, 2)))[0]
        options |= {
            "pieces": int(random.choice([1, 3])),
            "input_axes": axes if random.random() < 0.5 else None,
        }
    return verified(loop.system, dt, states[0], states, inputs, gains, **options)


def _fly(loop, tube, d, run, finer):
    model, random, pending = loop.model, np.random.default_rng(run), [*tube.inputs[: loop.delay]]
    measured, rates = tube.states[0], loop.plant(random)
    x, worst, count = measured - loop.error(random), -np.inf, _SUBSTEPS * finer
    h, (low, high) = (model.dt or 0.05) / count, np.array(model.inputs).T
    for k in range(_STEPS):
        u = tube.command(k, x + loop.error(random) if k else measured, pending=pending)
        if np.isnan(tube.low[k]).any() or ((u < low) | (u > high)).any():
            return worst, k
        u, *pending = *pending, u
        u = u.astype(np.float32)
        for part in range(count):
            now = d[(2 * part // count + k // 3) % 2]
            x = x + h * rates(x + h / 2 * rates(x, u, now), u, now)
            if not np.isfinite(x).all():
                return worst, k
            worst = max(worst, tube.excess(k, x))
    return worst, _STEPS
