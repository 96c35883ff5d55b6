"""Plants for the tests, and a fine-step simulation that runs their plain Python equations."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from drcbf_gym import KDRCBF, Ball, Bounds, BrakingCurve, SafetyFilter, System


@dataclass(frozen=True, eq=False)
class Plant:
    """Each function also works on a state whose entries are arrays, one value for each run."""

    model: dict
    b: Callable
    gains: tuple
    starts: Bounds
    attack: Callable  # from the states, to proposals that head for the barrier
    seconds: float

    @property
    def system(self):
        return _system(self)

    def filter(self, dt, solver="auto"):
        return _filter(self, dt, solver)

    def rates(self, x, u, d):
        rates = _filled(self.model["drift"](x.T), len(x))
        rates += np.einsum("ijn,nj->in", _filled(self.model["input_matrix"](x.T), len(x)), u)
        if matrix := self.model.get("disturbance_matrix"):
            rates += np.einsum("ijn,nj->in", _filled(matrix(x.T), len(x)), d)
        return rates.T

    def advance(self, x, u, d, h):
        k1 = self.rates(x, u, d)
        k2 = self.rates(x + h / 2 * k1, u, d)
        k3 = self.rates(x + h / 2 * k2, u, d)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rates(x + h * k3, u, d))

    def worst(self, x, levels):
        """The disturbances that lower each run's aim fastest. Runs aim at each level in turn."""
        region = self.model.get("disturbances")
        if region is None:
            return None
        columns = _filled(self.model["disturbance_matrix"](x.T), len(x)).transpose(1, 2, 0)
        moved = np.concatenate([x[None], x + 1e-6 * columns])
        values = levels(moved.reshape(-1, x.shape[1])).reshape(len(moved), len(x), -1)
        slopes = (values[1:] - values[0]).transpose(1, 2, 0)
        # The last level settles whatever a run's own aim leaves free.
        push = slopes[np.arange(len(x)), np.arange(len(x)) % slopes.shape[1]] + 1e-3 * slopes[:, -1]
        if isinstance(region, Ball):
            return -region.radius * push / (np.linalg.norm(push, axis=1, keepdims=True) + 1e-300)
        return np.where(push > 0, region.low, region.high)


@cache
def _system(plant):
    return System(**plant.model)


@cache
def _filter(plant, dt, solver):
    return SafetyFilter(plant.system, [KDRCBF(plant.b, plant.gains)], dt, solver)


def _filled(entries, count):
    if isinstance(entries, np.ndarray):
        return np.repeat(entries[..., None], count, axis=-1)
    is_matrix = isinstance(entries[0], list)
    filled = np.empty((len(entries), len(entries[0]) if is_matrix else 1, count))
    for i, j in itertools.product(*map(range, filled.shape[:2])):
        filled[i, j] = entries[i][j] if is_matrix else entries[i]
    return filled if is_matrix else filled[:, 0]


def draw(bounds, count, seed=0):
    return np.random.default_rng(seed).uniform(bounds.low, bounds.high, (count, len(bounds)))


def inside(safety, x):
    return (np.concatenate(safety.levels(x), axis=-1) >= 0).all(axis=-1)


def following(brake=7.85, lead=3.1, push=0.5, slip=1.0, drag=2e-4, mass=1.0, far=200):
    """A car behind another. The input is a force, or an acceleration if the mass is 1."""
    return {
        "states": ("gap", "speed", "lead_speed"),
        "drift": lambda x: [x[2] - x[1], -drag * x[1] ** 2, 0],
        "input_matrix": lambda x: [[0], [1 / mass], [0]],
        "disturbance_matrix": lambda x: np.eye(3),
        "inputs": Bounds([-brake * mass], [2.94 * mass]),
        "disturbances": Bounds([-slip, -push, -lead], [slip, push, lead]),
        "domain": Bounds([10, 0, 0], [far, 40, 36]),
    }


def gap(x):
    return x[0] - 10


CAR = Plant(
    following(),
    gap,
    (BrakingCurve(2.3, slope=1.0), 8.0),
    Bounds([12, 10, 10], [40, 20, 20]),
    lambda x: np.full((len(x), 1), 2.94),
    seconds=6,
)
CART = Plant(
    {
        "states": 2,
        "drift": lambda x: [x[1], 0],
        "input_matrix": lambda x: [[0], [1]],
        "disturbance_matrix": lambda x: np.eye(2),
        "inputs": Bounds([-2], [2]),
        "disturbances": Bounds([-0.05, -0.3], [0.1, 0.2]),
        "domain": Bounds([-10, -5], [1, 5]),
    },
    lambda x: 1 - x[0],
    (BrakingCurve(0.8, slope=1.0), 30.0),
    Bounds([-2, -1], [1, 2]),
    lambda x: np.full((len(x), 1), 2.0),
    seconds=3,
)
PENDULUM = Plant(
    {
        "states": ("angle", "rate"),
        "drift": lambda x: [x[1], 9.81 * np.sin(x[0])],
        "input_matrix": lambda x: [[0], [1]],
        "disturbance_matrix": lambda x: [[0], [np.cos(x[0])]],
        "inputs": Bounds([-8], [8]),
        "disturbances": Bounds([-0.5], [0.5]),
        "domain": Bounds([-0.5, -3], [0.3, 3]),
    },
    lambda x: 0.3 - x[0],
    (1.0, 30.0),
    Bounds([0, 0], [0.3, 0.3]),
    lambda x: np.full((len(x), 1), 8.0),
    seconds=2,
)
UNICYCLE = Plant(
    {
        "states": ("east", "north", "heading"),
        "drift": lambda x: [0, 0, 0],
        "input_matrix": lambda x: [[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]],
        "inputs": Bounds([0, -2], [1, 2]),
        "domain": Bounds([-3, -3, -4], [3, 3, 4]),
    },
    lambda x: x[0] ** 2 + x[1] ** 2 - 1,
    (30.0,),
    Bounds([-2, -2, -3], [2, 2, 3]),
    lambda x: np.c_[np.ones(len(x)), 2 * np.sin(np.arctan2(-x[:, 1], -x[:, 0]) - x[:, 2])],
    seconds=3,
)
UAV = Plant(
    {
        "states": 6,
        "drift": lambda x: [x[3], x[4], x[5], -0.1 * np.cos(0.08 * x[0]), 0.2 * np.sin(x[1]), 0],
        "input_matrix": lambda x: np.eye(6)[:, 3:],
        "disturbance_matrix": lambda x: np.diag([0.2, 0.2, 0.2, 1, 1, 1]),
        "inputs": Bounds([-6] * 3, [6] * 3),
        "disturbances": Ball(0.5),
    },
    lambda x: np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2) - 4,
    (1.0, 30.0),
    Bounds([2] * 3 + [-0.5] * 3, [4] * 3 + [0.5] * 3),
    lambda x: -2 * x[:, :3] - 2 * x[:, 3:],
    seconds=3,
)
JERK = Plant(
    {
        "states": 3,
        "drift": lambda x: [x[1], x[2] - 0.2 * np.sin(x[0]), -x[2]],
        "input_matrix": lambda x: [[0], [0], [2 + 0.3 * np.cos(x[0])]],
        "disturbance_matrix": lambda x: [[0.2 * np.cos(x[0]), 0], [0, 1], [0.3, 0]],
        "inputs": Bounds([-8], [8]),
        "disturbances": Bounds([-0.1, -0.1], [0.1, 0.1]),
    },
    lambda x: 4 - x[0],
    (1.0, 1.0, 30.0),
    Bounds([2, -0.5, -0.5], [4, 0.5, 0.5]),
    lambda x: np.full((len(x), 1), 8.0),
    seconds=5,
)
# The actuator's time constant, 0.02 s, is down to a tenth of the step.
SERVO = Plant(
    {
        "states": ("position", "speed"),
        "drift": lambda x: [x[1], -50 * x[1]],
        "input_matrix": lambda x: [[0], [50]],
        "disturbance_matrix": lambda x: [[1], [0]],
        "inputs": Bounds([-1], [1]),
        "disturbances": Bounds([-0.05], [0.05]),
    },
    lambda x: 1 - x[0],
    (5.0, 30.0),
    Bounds([-1, -1], [1, 1]),
    lambda x: np.ones((len(x), 1)),
    seconds=3,
)


@dataclass
class Record:
    least_b: np.ndarray  # of each run, between steps too
    least_level: float  # of any level, during any step that was called guaranteed
    guaranteed: float  # the share of steps
    last: np.ndarray


def simulate(plant, safety, dt, runs=24, filtered=True, seconds=None):
    """Attack the barrier under worst disturbances, with each action cast to float32 and held."""
    x = draw(plant.starts, 40 * runs)
    x = x[inside(safety, x)][:runs]
    assert len(x) == runs

    def levels(states):
        return np.concatenate(safety.levels(states), axis=-1)

    limits, substeps = plant.system.inputs, max(round(dt / 0.01), 2)
    least_b, least_level, claims = plant.b(x.T), np.inf, []
    for _ in range(round((seconds or plant.seconds) / dt)):
        u, guaranteed = np.clip(plant.attack(x), limits.low, limits.high), np.zeros(runs, bool)
        if filtered:
            u, _, guaranteed = safety(x, u)
        u = u.astype(np.float32).astype(np.float64)
        claims.append(guaranteed)
        for _ in range(substeps):
            x = plant.advance(x, u, plant.worst(x, levels), dt / substeps)
            least_b = np.minimum(least_b, plant.b(x.T))
            least_level = levels(x)[guaranteed].min(initial=least_level)
    return Record(least_b, least_level, float(np.mean(claims)), x)
