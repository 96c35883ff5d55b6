"""Small plants, each designed once for all the tests in a process."""

from functools import cache

import numpy as np

from drcbf_gym import Bounds, System, design
from scripts.testbed.simulated import Simulated

WALLS = {"walls": lambda x: 1 - abs(x[0])}  # its corner is more than a barrier can take


def cart(force=lambda u: u[0], push=0.3, **changes):
    arguments = {
        "states": ("position", "speed"),
        "dynamics": lambda x, u: [x[1], force(u)],
        "disturbance_matrix": lambda x: [0, 1],
        "inputs": Bounds([-2], [2]),
        "disturbances": Bounds([-push], [push]),
        "domain": Bounds([-1, -3], [1, 3]),
    }
    return System(**arguments | changes)


PLANTS = {
    "cart": (cart(), WALLS, {}),
    "not affine": (cart(lambda u: 3 * np.tanh(u[0] / 2), 0.1), WALLS, {}),
    "discrete": (cart(push=0.1), WALLS, {"actions": [-2, 0, 2]}),
    "update": (
        cart(dynamics=None, step=lambda x, u: x + 0.05 * np.array([x[1], u[0]]), push=0.01),
        WALLS,
        {},
    ),
    "bicycle": (
        System(
            ("east", "north", "heading", "speed"),
            dynamics=lambda x, u: [
                x[3] * np.cos(x[2]),
                x[3] * np.sin(x[2]),
                x[3] * np.tan(u[1]),
                u[0],
            ],
            inputs=Bounds([-2, -0.6], [2, 0.6]),
            domain=Bounds([-1, -1, -np.pi, -1.5], [1, 1, np.pi, 1.5]),
        ),
        {"arena": lambda x: 1 - x[0] ** 2 - x[1] ** 2},
        {},
    ),
}


@cache
def designed(name):
    system, constraints, options = PLANTS[name]
    return design(system, constraints, 0.05, time_limit=600, **options)


def simulated(name="cart", length=200):
    size = len(PLANTS[name][0].states)
    return Simulated(designed(name), Bounds([-0.3] * size, [0.3] * size), length)
