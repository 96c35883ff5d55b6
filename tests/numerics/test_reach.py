import casadi as ca
import numpy as np
import pytest

from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.expressions.intervals import Interval
from drcbf_gym.trusted.expressions.lowering import lower
from drcbf_gym.trusted.model.reach import Flow
from drcbf_gym.trusted.native.program import Program

# Rates of two states under a signal within ±1. `m` is numpy or CasADi.
RATES = {
    "integrators": lambda m, a, b, w: [b, w],
    "pendulum": lambda m, a, b, w: [b, 9.81 * m.sin(a) + 3 * w],
    "oscillator": lambda m, a, b, w: [b, (1 - a * a) * b - 4 * a + w],
    "fast actuator": lambda m, a, b, w: [b, 60 * (w - b)],
    "unstable": lambda m, a, b, w: [a * a + 0.1 * w, a * b],
    "dry friction": lambda m, a, b, w: [b, w - 2 * m.sign(b)],
}


def boxes(rates, x, duration, pieces, saturation=None):
    """The checks, and the ends of the boxes during and after the step."""
    symbols, nodes = ca.SX.sym("s", 3), variables(3)
    lowered = lower(rates(ca, *ca.vertsplit(symbols)), symbols, nodes)
    reach = Flow(nodes[:2], lowered, {nodes[2]: Interval.of(-1, 1)}, saturation).reach(
        duration, pieces
    )
    ends = [
        getattr(b, e) for box in (reach.during, reach.after) for e in ("low", "high") for b in box
    ]
    checks, *ends = np.split(Program(nodes[:2], [*reach.checks, *ends])(x), 5, axis=-1)
    return checks == 1, *ends


@pytest.mark.parametrize(
    "saturation", [None, [(-np.inf, 1.0), (0.0, 0.5)]], ids=["free", "saturation"]
)
@pytest.mark.parametrize(("duration", "pieces"), [(0.02, 1), (0.2, 1), (0.2, 3)])
@pytest.mark.parametrize("name", RATES)
def test_boxes_hold_fine_step_trajectories(name, duration, pieces, saturation):
    random, steps = np.random.default_rng(0), 400
    floor, ceiling = np.transpose(saturation or [(-np.inf, np.inf)] * 2)
    x = np.clip(random.normal(size=(60, 2)) * 0.6, floor, ceiling)
    checks, *ends = boxes(RATES[name], x, duration, pieces, saturation)
    checked = checks.all(axis=1)
    assert checked.mean() > (0.9 if duration / pieces < 0.1 else 0.2)
    x, low, high, end_low, end_high = (np.repeat(a[checked], 6, axis=0) for a in (x, *ends))
    # Each signal starts at one extreme, and most switch once to the other.
    sign, switch = random.choice([-1, 1], len(x)), random.uniform(0, 1.5 * steps, len(x))
    h = duration / steps
    error = 4 * h if name == "dry friction" else 1e-9 + 1e3 * h**2  # of this simulation
    for step in range(steps):
        w = np.where(step < switch, sign, -sign)
        middle = np.clip(x + h / 2 * np.transpose(RATES[name](np, *x.T, w)), floor, ceiling)
        x = np.clip(x + h * np.transpose(RATES[name](np, *middle.T, w)), floor, ceiling)
        assert ((low - error <= x) & (x <= high + error)).all()
    assert ((end_low - error <= x) & (x <= end_high + error)).all()


def test_the_box_of_integrators_is_nearly_exact():
    _, low, high, _, end_high = boxes(RATES["integrators"], np.array([0.0, 2.0]), 0.1, 8)
    np.testing.assert_allclose([low, high], [[0, 1.9], [0.205, 2.1]], atol=1e-3)
    np.testing.assert_allclose(end_high, high, atol=1e-9)


def test_the_box_of_a_fast_actuator_stays_near_its_limits():
    checks, low, high, *_ = boxes(RATES["fast actuator"], np.zeros(2), 0.2, 32)
    assert checks.all()
    assert -1.1 < low[1] <= -1 + 1e-5 and 1 - 1e-5 <= high[1] < 1.1


@pytest.mark.parametrize("pieces", [1, 16])
def test_a_state_that_blows_up_fails_its_check_and_those_of_its_readers(pieces):
    x = np.array([11.0, 1.0])  # da/dt = a² reaches infinity after 1/11 s
    assert boxes(lambda m, a, b, w: [a * a, a], x, 0.1, pieces)[0].tolist() == [False, False]
    assert boxes(lambda m, a, b, w: [a * a, w], x, 0.1, pieces)[0].tolist() == [False, True]
