"""Checks a filter against the user's plain functions, which know nothing of the library."""

import warnings
from collections import Counter

import casadi as ca
import numpy as np

from drcbf_gym import Ball
from drcbf_gym.trusted.expressions.tracing import within_rounding
from drcbf_gym.trusted.native.program import Program
from drcbf_gym.wrappers import SafetyWarning
from scripts.fuzzer.models import REACH

_STATES, _SUBSTEPS = 48, 8


def check(model):
    """Raises AssertionError at a false guarantee. Returns counts of what was checked."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            safety = model.build()
        except ValueError:
            return Counter(refused=1)
        random = np.random.default_rng(0)
        x = _states(model, random)
        if any(issubclass(each.category, SafetyWarning) for each in caught):
            assert not safety(x, np.zeros((len(x), 2))).guaranteed.any()
            return Counter(doubted=1)
        _compare_functions(model, safety, x)
        steps = _held_steps(model, safety, x, random)
    return Counter(models=1, models_with_guarantees=int(steps > 0), guaranteed_steps=steps)


def _value(function, x):
    return np.array(function(x.copy()), dtype=float)


def _states(model, random):
    """From all over the domain, at round numbers, and just inside the plain b's own edge."""
    x = random.uniform(-REACH, REACH, (3 * _STATES, model.size))
    x = np.where(random.random(x.shape) < 0.15, random.choice([0, 1, -1, 0.5], x.shape), x)
    is_safe = np.array([_value(model.plain["b"], each) >= 0 for each in x])
    edges = []
    for safe, unsafe in list(zip(x[is_safe], x[~is_safe], strict=False))[: _STATES // 2]:
        for _ in range(random.integers(3, 14)):
            middle = (safe + unsafe) / 2
            safe, unsafe = (middle, unsafe) if model.plain["b"](middle) >= 0 else (safe, middle)
        edges.append(safe)
    return np.vstack([*edges, x])[:_STATES]


def _compare_functions(model, safety, states):
    traced = {name: getattr(safety.system, name, None) for name in model.plain}
    traced["b"] = safety.barriers[0].b
    if safety.escape:
        traced["action"] = safety.escape.action
        (traced["clearance"],) = safety.escape.clearance.values()
    symbols = ca.SX.sym("x", model.size)
    columns = [each.symbolic(symbols).T for each in traced.values()]
    found = Program.of(columns, symbols)(states)

    def plain(x):
        return np.concatenate([_value(model.plain[name], x).ravel() for name in traced])

    for x, values in zip(states, found, strict=True):
        expected = plain(x)
        # Where either is undefined the filter must guarantee nothing, which the steps check.
        is_off = np.isfinite(expected - values) & ~np.isclose(values, expected, 1e-7, 1e-9)
        if is_off.any():  # unless rounding alone can move it as far
            moves = 1e-11 * np.vstack([np.eye(len(x)), -np.eye(len(x))])
            spread = np.abs([plain(x + move) - expected for move in moves]).max(axis=0)
            is_off &= np.abs(values - expected) > 10 * spread
        if is_off.any():  # or it sits on a jump, as 2 % 0.001 does, and rounding picks the side
            is_off &= not all(
                within_rounding(traced[name], x, _value(model.plain[name], x).ravel())
                for name in traced
            )
        assert not is_off.any(), f"traced: at {x.tolist()}, {values} is not {expected}"


def _proposals(model, count, random):
    low, high = np.array(model.inputs).T
    size = np.array(model.units)
    low, high = np.maximum(low, -3 / size), np.minimum(high, 3 / size)
    shares = np.where(random.random((count, 2)) < 0.7, random.integers(2, size=(count, 2)), 0.4)
    return low + shares * (high - low)


def disturbances_for(system, count, random):
    """For each run, one for each half of the time, from the edge of their set."""
    region, d = system.disturbances, random.normal(size=(count, 2, 2))
    if isinstance(region, Ball):
        return region.radius * d / np.linalg.norm(d, axis=-1, keepdims=True)
    return 0 * d if region is None else np.where(d > 0, region.high, region.low)


def rates_of(model, x, u, d):
    plain = model.plain
    try:
        rates = _value(plain["drift"], x) + _value(plain["input_matrix"], x) @ u
    except ZeroDivisionError:  # of Python's own floats, so the plant is not defined there
        return np.full(len(x), np.nan)
    return rates + _value(plain["disturbance_matrix"], x) @ d if model.disturbances else rates


def _margin(model, safety, x):
    """Minus infinity where a constraint is undefined, unless that cancels, as in sqrt(x)**2."""
    values = [float(model.plain["b"](x))]
    if np.isnan(values[0]):
        values = [safety.levels(x)[0][0]]
    if safety.escape:
        (traced,), plain = safety.escape.clearance.values(), float(model.plain["clearance"](x))
        values.append(traced(x) if np.isnan(plain) else plain)
    return -np.inf if np.isnan(values).any() else min(values)


def _persists(depth_with, finer):
    """A simulation's own error shrinks with its step. A violation does not."""
    coarse, fine = depth_with(finer), depth_with(finer**2)
    return fine < -1e-8 and coarse < 0 and (fine == -np.inf or fine < 0.6 * coarse)


def _held_steps(model, safety, states, random):
    actions, _, guaranteed = safety(states, _proposals(model, len(states), random))
    actions = np.clip(actions.astype(np.float32), *np.array(model.inputs).T)
    runs = zip(states, actions, disturbances_for(safety.system, len(states), random), strict=True)
    for start, u, d in (run for run, is_kept in zip(runs, guaranteed, strict=True) if is_kept):

        def depth(finer=1, start=start, u=u, d=d):
            x, least, count = start, _margin(model, safety, start), _SUBSTEPS * finer
            for step in range(count):
                h, now = model.dt / count, d[2 * step // count]
                x = x + h * rates_of(model, x + h / 2 * rates_of(model, x, u, now), u, now)
                if not np.isfinite(x).all():  # the plant's own equations have no solution
                    break
                least = min(least, _margin(model, safety, x))
            return least

        if depth() < 0:
            assert not _persists(depth, 16), f"held: from {start.tolist()} under {u.tolist()}"
    return int(guaranteed.sum())
