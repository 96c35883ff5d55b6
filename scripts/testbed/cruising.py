"""Plants that cannot stop, each with its constraints, its step and a box of starts."""

from typing import NamedTuple

import numpy as np

from drcbf_gym import Bounds, System


class Cruise(NamedTuple):
    system: System
    constraints: dict
    dt: float
    starts: Bounds


def aircraft(fence="circle", wind=1.0, dt=0.2):
    """As in examples/aircraft.py. The square's sides are 500 m from its centre."""
    system = System(
        ("east", "north", "heading", "speed"),
        dynamics=lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[1], u[0]],
        disturbance_matrix=lambda x: np.eye(4)[:, :2],
        inputs=Bounds([-2, -0.5], [2, 0.5]),
        disturbances=Bounds([-wind] * 2, [wind] * 2),
        domain=Bounds([-500, -500, -np.pi, 15], [500, 500, np.pi, 25]),
    )
    fences = {"fence": lambda x: 500 - np.hypot(x[0], x[1])}
    if fence == "square":
        sides = {"east": (0, 1), "west": (0, -1), "north": (1, 1), "south": (1, -1)}
        fences = {name: lambda x, i=i, s=s: 500 - s * x[i] for name, (i, s) in sides.items()}
    speeds = {"stall": lambda x: x[3] - 15, "top speed": lambda x: 25 - x[3]}
    starts = Bounds([-300, -300, -np.pi, 16], [300, 300, np.pi, 24])
    return Cruise(system, fences | speeds, dt, starts)


def _bicycle(x, u):
    return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 2.7, u[0]]


def car_in_lane():
    """Nothing depends on how far it has driven, so driving straight on counts as rest."""
    system = System(
        ("along", "across", "heading", "speed"),
        dynamics=_bicycle,
        disturbance_matrix=lambda x: [0, 1, 0, 0],
        inputs=Bounds([-4, -0.2], [2, 0.2]),
        disturbances=Bounds([-0.1], [0.1]),
        domain=Bounds([0, -1.8, -0.2, 10], [1000, 1.8, 0.2, 30]),
    )
    constraints = {"left": lambda x: 1.8 - x[1], "right": lambda x: x[1] + 1.8}
    constraints |= {"least speed": lambda x: x[3] - 10, "top speed": lambda x: 30 - x[3]}
    return Cruise(system, constraints, 0.05, Bounds([0, -1, -0.02, 12], [9, 1, 0.02, 28]))


def car_on_ring():
    """The lane is 4 m wide, around a circle of 30 m."""
    system = System(
        ("east", "north", "heading", "speed"),
        dynamics=_bicycle,
        inputs=Bounds([-4, -0.4], [2, 0.4]),
        domain=Bounds([-35, -35, -np.pi, 5], [35, 35, np.pi, 12]),
    )
    constraints = {"inner": lambda x: np.hypot(x[0], x[1]) - 28}
    constraints |= {"outer": lambda x: 32 - np.hypot(x[0], x[1])}
    constraints |= {"least speed": lambda x: x[3] - 5, "top speed": lambda x: 12 - x[3]}
    return Cruise(system, constraints, 0.1, Bounds([29, 0, 1.5, 6], [31, 1, 1.65, 11]))
