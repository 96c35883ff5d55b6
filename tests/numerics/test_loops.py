"""A program with loops gives the very bits of one without."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System
from drcbf_gym.trusted.expressions.graph import apply, constant, nudge, select, variables
from drcbf_gym.trusted.native.loops import loops_among
from drcbf_gym.trusted.native.program import WIDE_FROM, Program
from tests.numerics.test_program import same_bits

BINARY = "add", "sub", "mul", "div", "min", "max", "lt", "le", "and", "atan2"
NUMBERS = 0.5, -2.0, 3.0, 7.0, np.inf, np.nan


def chain(seed, pool):
    """The same operations for the same seed, each of which reads the last."""
    random, pool = np.random.default_rng(seed), list(pool)
    for _ in range(40):
        a, b = (pool[i] for i in random.integers(len(pool), size=2))
        pair = (pool[-1], a) if random.random() < 0.5 else (a, pool[-1])
        choices = [apply(op, *pair) for op in BINARY]
        choices += [nudge(pool[-1], 2.0**-52), select(a < b, *pair), apply("wave", pool[-1])]
        pool.append(choices[random.integers(len(choices))] + pool[-1] * 0.25)
    return [pool[-1], pool[-7] < pool[-9], pool[1], pool[-1]]


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(16, 23))
def test_loops_change_no_bit(seed, count):
    random, x = np.random.default_rng(seed), variables(2 + count)
    shared = [apply("sin", x[0]) * x[1], x[0] - x[1], x[1] < 1]
    numbers = [constant(NUMBERS[i]) for i in random.choice(6, count, p=[0.24] * 4 + [0.02] * 2)]
    groups = [
        chain(
            seed + (i % 2) * (count > 20), [x[0], shared[2], shared[i % 3 // 2], number, x[2 + i]]
        )
        for i, number in enumerate(numbers)
    ]
    outputs = [node for group in groups for node in group]
    outputs += [sum(outputs[::4]), outputs[0].args[0], shared[0]]
    assert loops_among(groups)
    rows = random.normal(size=(WIDE_FROM + 3, len(x)))
    rows.flat[random.integers(rows.size, size=40)] = random.choice([0.0, -0.0, np.inf, np.nan], 40)
    looped, expected = Program(x, outputs, groups), Program(x, outputs)(rows[: WIDE_FROM - 1])
    assert same_bits(looped(rows)[: len(expected)], expected)
    assert same_bits(looped(rows[: len(expected)]), expected)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_obstacles_become_a_loop_and_the_filter_answers_as_before(dt, monkeypatch):
    random, limits = np.random.default_rng(0), Bounds([-2, -2], [2, 2])
    system = System(4, dynamics=lambda x, u: [x[2], x[3], u[0], u[1]], inputs=limits)
    discs = [
        KDRCBF(lambda x, c=c: (x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2 - c[2] ** 2, (2, 3))
        for c in random.uniform([-4, -4, 0.2], [4, 4, 0.6], (13, 3))
    ]
    x, u = random.uniform(-1, 1, (300, 4)) * [4, 4, 1, 1], random.uniform(-2, 2, (300, 2))
    looped = SafetyFilter(system, discs, dt)
    found = looped(x, u), [*map(np.array, zip(*map(looped, x, u), strict=True))]
    assert looped.direct._loops and len({*found[0].status}) > 2
    monkeypatch.setattr("drcbf_gym.trusted.native.program.loops_among", lambda _: [])
    for each in found:
        np.testing.assert_equal(list(each), list(SafetyFilter(system, discs, dt)(x, u)))
