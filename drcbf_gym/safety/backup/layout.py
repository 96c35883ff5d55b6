"""How the backup filter's compiled code sees the plant, a plan and its own scratch space."""

from typing import NamedTuple

import numpy as np

from drcbf_gym.kernel import exponential
from drcbf_gym.kernel.arrays import Array
from drcbf_gym.kernel.jit import inner, shaped, view
from drcbf_gym.kernel.program import FAN, run
from drcbf_gym.kernel.zonotope import SCRATCH_ROWS

# Rows of `Plant.table`. The first four have an entry for each input.
LOW, HIGH, CAST, HALF_GAP = range(4)
SCALE, WEIGHT = 4, 5  # for each state and then each input. Any positive values are sound.
DISTURBANCE, B_SCALE = 6, 7  # each disturbance's half-range, and each constraint's typical size
SENSOR, START = 8, 9  # for each state: the noise, and how far the first tube reaches
GIVEN = 10  # the middle of each uncertain parameter, and then of each known one
ANCHOR = 11  # for each state and then each input: its value at rest, or NaN if any will do
TABLE_ROWS = 12

VECTORS, MATRICES, CANDIDATES = 26, exponential.MATRICES + 12, 3


class Plant(NamedTuple):
    """The tube's state is the plant's, then the carries, then the pending inputs, oldest first."""

    n: int
    m: int
    size: int  # of the tube's state
    carries: int  # m for discrete actions, or else 0
    delay: int
    noises: int  # n if the state is measured with noise, or else 0
    given: int  # the entries of the parameters
    disturbances: int  # with the uncertain parameters
    constraints: int
    steps: int  # of a plan. Its row `steps` is the rest point, and holds from then on.
    block: int  # the steps that the terminal set's proof spells out
    linger: int  # the steps at rest that the tube is followed for before that proof
    slices: int  # of the way out to a step's box, each with its own bound on the slopes
    horizon: float  # the steps that a plan must cover
    dt: float  # 1 for a system that is given by its step
    is_update: bool  # whether it is
    leeway: float  # the share by which dropping a step's generators may widen the tube
    # Addresses of the programs in model.py.
    linear: int
    remainder: int
    bend: int  # for FAN slices at once, if there are several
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
    given: Array  # the parameters, and then room for a program's other arguments


class Columns(NamedTuple):
    """Where each part of a plan's row starts. The row begins with x̄ and then ū."""

    gain: int  # K, row by row, on the tube's state. It sets the input that is `delay` rows later.
    own: int  # the gain that the row's input would have with no delay, for the planner
    low: int  # a box that holds the state all through the step, once the plan is verified
    high: int
    spread: int  # how far the command can stray from ū, likewise
    room: int  # what the planner leaves for the tube, for each state and input
    end: int


@inner
def columns(plant: Plant) -> Columns:
    n, m = plant.n, plant.m
    own = n + m + m * max(plant.size, n + m)
    low = own + (m * n if plant.delay else 0)
    return Columns(n + m, own, low, low + n, low + 2 * n, low + 2 * n + m, low + 3 * n + 2 * m)


@view
def gain_of(plant: Plant, row: Array) -> Array:
    return shaped(row[plant.n + plant.m :], (plant.m, max(plant.size, plant.n + plant.m)))


@inner
def call(plant: Plant, work: Work, program: int, values: Array, count: int, results: Array) -> None:
    """Run a program on the parameters, and the first `count` of these values."""
    if not plant.given:
        run(program, values, results)
        return
    for i in range(count):
        work.given[plant.given + i] = values[i]
    run(program, work.given, results)


def columns_of(plant: Plant) -> Columns:
    """For callers that are not compiled."""
    return columns.py_func(plant)  # type: ignore[attr-defined]


def tube_state(plant: Plant, x: Array, pending: Array) -> Array:
    """`pending` has a row for each step of delay, or one row for all."""
    queue = np.broadcast_to(pending, (plant.delay, plant.m))
    return np.concatenate([x[: plant.n], np.zeros(plant.carries), queue.ravel()])


def plan_shape(plant: Plant) -> tuple[int, int]:
    return plant.steps + 1, columns_of(plant).end


def new_work(plant: Plant) -> Work:
    n, m, both = plant.n, plant.m, plant.n + plant.m
    fresh, rows = plant.size + plant.disturbances + plant.noises + m, plant.size + m
    side = max(both + m, fresh, plant.constraints, SCRATCH_ROWS) + 1
    outputs = (2 * n + plant.constraints + m + 1) * (both + 2) + n * plant.disturbances
    return Work(
        np.zeros((VECTORS, side)),
        np.zeros((MATRICES, side, side)),
        np.zeros((2, rows, (plant.steps + plant.linger + 2) * fresh)),
        np.zeros((plant.block + 1, rows, fresh + 1)),
        np.zeros(outputs + 3 * both + FAN),
        np.zeros(outputs),
        np.zeros((plant.steps + 1, outputs)),
        np.zeros((CANDIDATES, *plan_shape(plant))),
        np.append(plant.table[GIVEN, : plant.given], np.zeros(outputs + 3 * both + FAN)),
    )
