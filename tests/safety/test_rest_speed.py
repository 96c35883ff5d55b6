"""`design` under a disturbance that makes a held plant creep."""

import re

import pytest

from drcbf_gym import Bounds, DesignError, Moving, System, design, unless_at_rest


def test_design_says_how_far_the_speed_that_counts_as_rest_falls_short():
    """Before any feedback can act, the disturbance adds 0.1 to the speed."""
    cart = System(
        ("position", "speed"),
        dynamics=lambda x, u: [x[1], u[0]],
        disturbance_matrix=lambda x: [[0], [1]],
        inputs=Bounds([-8], [8]),
        disturbances=Bounds([-1], [1]),
        domain=Bounds([0, -2], [5, 2]),
        parameters={"walker": Moving(Bounds([0], [5]), 0.5)},
    )

    def designed(below):
        clear = unless_at_rest(lambda x, p: abs(p.walker[0] - x[0]) - 0.5, lambda x: x[1], below)
        return design(cart, clear, 0.1, time_limit=2)

    with pytest.raises(DesignError, match="unless_at_rest's `below`") as raised:
        designed(0.05)
    shortfall = float(re.search(r"about (\S+) larger", str(raised.value))[1])
    assert 0.05 <= shortfall < 0.3
    assert designed(0.05 + 1.5 * shortfall).contains([0, 0], {"walker": 4})
