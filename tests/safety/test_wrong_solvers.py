"""Whatever a solver answers, an action is guaranteed only if it meets the constraints."""

import numpy as np
import pytest

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, Status, System, certify
from drcbf_gym.trusted.barrier.filter import Solvers
from drcbf_gym.trusted.expressions.graph import constant

PLANE = System(
    2,
    lambda x: [0, 0],
    lambda x: np.eye(2),
    inputs=Bounds([-1, -1], [1, 1]),
    domain=Bounds([0, 0], [3, 3]),
)
DISC = KDRCBF(lambda x: x @ x - 1, 10)


def careless(value=None):
    """They answer with the proposal, or with this value, and vouch for it."""

    def actions(proposals):
        return proposals.copy() if value is None else np.full(proposals.shape, value)

    def within_boxes(tight, x, proposals):
        harmless = np.tile([1.0] * 6 + [0.0], (len(x), 1))  # the box of the input (1, 1) alone
        return actions(proposals), harmless

    return Solvers(
        lambda rows, limits, u: (list(u) if value is None else [constant(value)] * 2, constant(1)),
        lambda constants, outputs, proposals: actions(proposals),
        within_boxes,
    )


@pytest.mark.parametrize("tight", [False, True])
@pytest.mark.parametrize("value", [None, np.nan, 7.0])
def test_a_wrong_action_is_never_guaranteed(tight, value):
    sound, wrong = (SafetyFilter(PLANE, DISC, 0.1, tight=tight) for _ in range(2))
    wrong.solvers, x, u = careless(value), np.array([0.72, 0.72]), np.array([-1.0, -1.0])
    assert sound(x, u)[1:] == (Status.CORRECTED, True)
    assert wrong(x, u)[1:] == (Status.INFEASIBLE, False)
    assert not wrong(np.tile(x, (70, 1)), np.tile(u, (70, 1))).guaranteed.any()


def test_a_wrong_solver_proves_no_box():
    drifting = PLANE.replace(drift=lambda x: [-0.5, -0.5])
    sound, wrong = (SafetyFilter(drifting, DISC, 0.01) for _ in range(2))
    wrong.solvers = careless()
    assert certify(sound) and not certify(wrong, 2)
