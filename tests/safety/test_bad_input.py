"""Mistakes in a design are refused when it is built, with their cause and remedy."""

import math
import pickle

import numpy as np
import pytest

from drcbf_gym import HOCBF, KDRCBF, RDRCBF, Ball, Bounds, BrakingCurve, SafetyFilter, System
from scripts.testbed.plants import CART


def cart(**changes):
    return System(**CART.model | changes)


def built(b=CART.b, gains=(1, 1), dt=0.1, **changes):
    return SafetyFilter(cart(**changes), [KDRCBF(b, gains, name="wall")], dt)


MISTAKES = {
    "empty: low is 1.0 and high is 0.0": lambda: Bounds([0, 1], [1, 0]),
    "empty: low is nan": lambda: Bounds([np.nan], [1]),
    "empty: low is inf": lambda: Bounds([np.inf], [np.inf]),
    "neither of them empty": lambda: Bounds([], []),
    "same length": lambda: Bounds([0], [1, 2]),
    "radius -1": lambda: Ball(-1),
    "radius inf": lambda: Ball(np.inf),
    "radius .1, 2.": lambda: Ball([1, 2]),
    "distinct names, not 0": lambda: cart(states=0),
    "distinct names, not .'a', 'a'.": lambda: cart(states=("a", "a")),
    "drift must be a function": lambda: cart(drift=[0, 0]),
    "drift .*np.sin, not math.sin": lambda: cart(drift=lambda x: [x[1], math.sin(x[0])]),
    "drift branches .*np.where": lambda: cart(drift=lambda x: [x[1], 1 if x[0] > 0 else 0]),
    "drift takes one argument too many. It gets the state as one array": lambda: cart(
        drift=lambda t, x: [x[1], 0]
    ),
    "drift has shape .3,., but there are 2": lambda: cart(drift=lambda x: [0, 0, 0]),
    "list of 2 rates": lambda: cart(drift=lambda x: np.eye(2)),
    "input_matrix has shape .1, 2.": lambda: cart(input_matrix=lambda x: [[0, 1]]),
    "inputs has 2 entries. Give 1": lambda: cart(inputs=Bounds([0, 0], [1, 1])),
    "inputs must be Bounds": lambda: cart(inputs=(-1, 1)),
    "domain has 1 entries": lambda: cart(domain=Bounds([0], [1])),
    "Give a disturbance_matrix": lambda: cart(disturbance_matrix=None),
    "must be finite.*RDRCBF": lambda: cart(disturbances=Bounds([0, 0], [1, np.inf])),
    "needs a bound on the disturbance": lambda: built(disturbances=None),
    "b must be a function": lambda: KDRCBF(3, 1),
    "gain must be a positive, finite number, not 0": lambda: HOCBF(CART.b, (1, 0)),
    "gain must be a positive, finite number, not nan": lambda: HOCBF(CART.b, math.nan),
    "r must be a positive": lambda: RDRCBF(CART.b, (1, 1), k=1, r=-1),
    "deceleration must be a positive": lambda: BrakingCurve(-2.3),
    "'wall' has relative degree 2, but gains has length 1": lambda: built(gains=1),
    "'wall' has relative degree 2, but gains has length 3": lambda: built(gains=(1, 1, 1)),
    "k has length 3": lambda: SafetyFilter(cart(), KDRCBF(CART.b, (1, 1), k=(1, 1, 1))),
    "'wall' has no gains.*tune": lambda: built(gains=None),
    "needs a number there": lambda: built(gains=(1, BrakingCurve(1))),
    "input never reaches 'wall'": lambda: built(drift=lambda x: [0, 0]),
    "never reaches 'wall': it appears in no": lambda: built(lambda x: 1.0),
    "one barrier for each constraint": lambda: built(lambda x: 1 - x),
    "input appears in the rate of level 1": lambda: SafetyFilter(
        System(3, lambda x: [x[1], x[2], 0], lambda x: [0, 0, 1], lambda x: [x[2], 0, 0]),
        RDRCBF(CART.b, (1, 1, 1), k=1, r=1),
    ),
    "finite input limits": lambda: built(inputs=Bounds([-1], [np.inf])),
    "dt must be a positive": lambda: built(dt=0),
    "barriers is empty": lambda: SafetyFilter(cart(), []),
    "Wrap a function": lambda: SafetyFilter(cart(), [CART.b]),
    "must be a System": lambda: SafetyFilter(CART.model, [KDRCBF(CART.b)]),
    "no solver 'daqp'": lambda: SafetyFilter(cart(), [KDRCBF(CART.b)], solver="daqp"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "changes",
    [
        {"b": lambda x: 1 - abs(x[0])},
        {"b": lambda x: np.minimum(1 - x[0], 1 + x[0])},
        {"b": lambda x: 1 - x[0] % 3},
        {"b": lambda x: np.where(x[0] > 0, -1, 1) - x[0]},
        {"drift": lambda x: [x[1] + np.sign(x[0]), 0]},
        # This one jumps on leaving b = 0, which is a state of the safe set.
        {"drift": lambda x: [x[1] + np.where(1 - x[0] > 0, 5, 0), 0]},
    ],
)
def test_a_level_that_can_jump_is_refused(changes, dt):
    with pytest.raises(ValueError, match="can jump"):
        built(dt=dt, **changes)


def test_a_jump_in_the_last_rate_is_allowed():
    assert built(drift=lambda x: [x[1], -0.1 * np.sign(x[1])])([0, 0], [0]).guaranteed


def test_terms_that_cancel_do_not_lower_the_relative_degree():
    # The body's sideways offset from the origin: driving forward does not change it.
    system = System(
        4,
        lambda x: [0, 0, x[3], 0],
        lambda x: [[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 0], [0, 1]],
    )
    barrier = KDRCBF(lambda x: 1 - 0.3 * x[0] * np.sin(x[2]) + 0.3 * x[1] * np.cos(x[2]), (1, 1))
    assert len(SafetyFilter(system, barrier).levels(np.ones(4))[0]) == 2


@pytest.mark.parametrize(
    "patch", [lambda s: np.exp(-((s - 500) ** 2)), lambda s: 1 / (1 + (s - 500) ** 6)]
)
def test_terms_that_cancel_only_near_the_origin_do(patch):
    """Far away the input drives b directly, and a second-order row would not see that."""
    system = System(3, lambda x: [x[2], 0, 0], lambda x: [1 + patch(x[0]), 1, 1])
    with pytest.raises(ValueError, match="relative degree 1"):
        SafetyFilter(system, KDRCBF(lambda x: x[1] - x[0], (1, 1)))


def test_a_system_and_its_bounds_cannot_change_under_a_filter():
    system = pickle.loads(pickle.dumps(cart()))
    with pytest.raises(AttributeError, match="replace"):
        system.inputs = Bounds([-1], [1])
    with pytest.raises(ValueError, match="read-only"):
        system.inputs.low[0] = -1
    with pytest.raises(AttributeError, match="new Bounds"):
        system.inputs.low = np.array([-1.0])
    assert system.inputs == CART.system.inputs


def test_one_weight_of_any_number_type_serves_every_level():
    barrier = RDRCBF(CART.b, np.array([1, 2]), k=np.float32(0.5), r=np.int64(2))
    assert (barrier.gains, barrier.k, barrier.r) == ((1, 2), (0.5, 0.5), (2, 2))
