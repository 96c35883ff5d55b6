"""A cart before a wall, with noise, delay and parameters, behind each kind of filter."""

from functools import cache

import numpy as np

from drcbf_gym import KDRCBF, Bounds, BrakingCurve, SafetyFilter, System
from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from scripts.testbed.simulated import Simulated

DT, NOISE = 0.05, Bounds([-0.01, -0.02], [0.01, 0.02])
MASS, WALL = {"mass": Bounds([0.8], [1.2])}, {"wall": Bounds([0], [1])}
# What each case gives the system, and the filter.
CASES = {
    "exact": ({}, {}),
    "noise": ({}, {"noise": NOISE}),
    "biased noise": ({}, {"noise": Bounds([0.01, -0.03], [0.03, 0])}),
    "delay": ({}, {"delay": 2}),
    "uncertain": ({"uncertain": MASS}, {}),
    "known": ({"parameters": WALL | MASS}, {}),
    "all": ({"uncertain": MASS, "parameters": WALL}, {"noise": NOISE, "delay": 2}),
}
KINDS = "barrier", "plan"


def cart(**ranges):
    def dynamics(x, u, p=None):
        return [x[1], u[0] / getattr(p, "mass", [1])[0]]

    return System(
        ("position", "speed"),
        dynamics=(lambda x, u, p: dynamics(x, u, p)) if ranges else dynamics,
        inputs=Bounds([-2], [2]),
        domain=Bounds([0, -4], [5, 4]),
        **ranges,
    )


def wall_of(system):
    return (lambda x, p: x[0] - p.wall[0]) if "wall" in system.parameters else lambda x: x[0]


@cache
def guarded(kind, case, actions=None):
    ranges, options = CASES[case]
    system = cart(**ranges)
    if kind == "barrier":
        curve = BrakingCurve(1.4, 4.0) if ranges else BrakingCurve(1.9, 8.0)
        barrier = KDRCBF(wall_of(system), (curve, 60), name="wall")
        return SafetyFilter(system, barrier, DT, tight=True, **options)
    tuning = Tuning(50, 128, 0, [2, 4, 2, 2], [100, 30, 1], [[4, 0, 0]])
    return BackupFilter(system, {"wall": wall_of(system)}, DT, tuning, actions, **options)


def plant(kind, case, length=200, **own):
    return Simulated(guarded(kind, case), Bounds([1.8, -1], [2.5, 0]), length, **own)


def push(env, steps=200, seed=0, action=None):
    """Each step's info, at full power toward the wall."""
    env.reset(seed=seed)
    return [env.step(np.float32([-1]) if action is None else action)[4] for _ in range(steps)]
