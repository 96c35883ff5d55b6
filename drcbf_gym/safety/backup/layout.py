"""How the backup filter's compiled code sees the plant, a plan and its own scratch space."""

from typing import NamedTuple

import numpy as np

from drcbf_gym.kernel import exponential
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import inner, shaped, view

# Rows of `Plant.table`. The first four have an entry for each input.
LOW, HIGH, CAST, HALF_GAP = range(4)
SCALE, WEIGHT = 4, 5  # for each state and then each input. Any positive values are sound.
DISTURBANCE, B_SCALE = 6, 7  # each disturbance's half-range, and each constraint's typical size
TABLE_ROWS = 8

VECTORS, MATRICES, CANDIDATES = 24, exponential.MATRICES + 12, 3


class Plant(NamedTuple):
    """The tube's state is the plant's, and for discrete actions one carry for each input."""

    n: int
    m: int
    carried: int  # n, or n + m
    disturbances: int
    constraints: int
    steps: int  # of a plan. Its row `steps` is the rest point, and holds from then on.
    block: int  # the steps that the terminal set's proof spells out
    linger: int  # the steps at rest that the tube is followed for before that proof
    horizon: float  # the steps that a plan must cover
    dt: float  # 1 for a system that is given by its step
    is_update: bool  # whether it is
    # Addresses of the programs in model.py.
    linear: int
    remainder: int
    floors: int
    advance: int
    slopes: int
    table: Array
    levels: Array  # for each input, its discrete values. There are no columns if it has none.


class Work(NamedTuple):
    vectors: Array
    matrices: Array
    generators: Array  # two zonotopes, each with a row for each tube state and then each command
    responses: Array  # for each step of the terminal block
    arguments: Array  # of a program
    results: Array
    stages: Array  # the planner's, a row for each step
    candidates: Array


class Columns(NamedTuple):
    """Where each part of a plan's row starts. The row begins with x̄ and then ū."""

    gain: int  # K, row by row: on each state, and then on each carry
    low: int  # a box that holds the state all through the step, once the plan is verified
    high: int
    spread: int  # how far the command can stray from ū, likewise
    room: int  # what the planner leaves for the tube, for each state and input
    end: int


@inner
def columns(n: int, m: int) -> Columns:
    low = (n + m) * (1 + m)
    return Columns(n + m, low, low + n, low + 2 * n, low + 2 * n + m, low + 3 * n + 2 * m)


@view
def gain_of(row: Array, n: int, m: int) -> Array:
    return shaped(row[n + m :], (m, n + m))


def columns_of(plant: Plant) -> Columns:
    """For callers that are not compiled."""
    return columns.py_func(plant.n, plant.m)  # type: ignore[attr-defined]


def plan_shape(plant: Plant) -> tuple[int, int]:
    return plant.steps + 1, columns_of(plant).end


def new_work(plant: Plant) -> Work:
    n, m, both = plant.n, plant.m, plant.n + plant.m
    fresh = plant.carried + plant.disturbances + m
    side, rows = max(both + m, fresh, plant.constraints) + 1, plant.carried + m
    outputs = (2 * n + plant.constraints + m + 1) * (both + 2) + n * plant.disturbances
    return Work(
        np.zeros((VECTORS, side)),
        np.zeros((MATRICES, side, side)),
        np.zeros((2, rows, (plant.steps + plant.linger + 2) * fresh)),
        np.zeros((plant.block + 1, rows, fresh + 1)),
        np.zeros(outputs + 3 * both),
        np.zeros(outputs),
        np.zeros((plant.steps + 1, outputs)),
        np.zeros((CANDIDATES, *plan_shape(plant))),
    )
