"""When a loop may go on with the plan that it has stored."""

import numpy as np
import pytest

from drcbf_gym import KDRCBF, BackupFilter, Bounds, SafetyFilter, Shield, Status, System
from drcbf_gym.filters.backup_filter import Tuning
from tests.safety.test_backup import mislead

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def spin(x, u):
    return np.array([0.99 * x[0] + 0.04 * u[0], x[1] + u[0] - 0.001 * np.sin(x[1])])


@pytest.mark.parametrize("reads", [wrapped, float])
def test_a_tube_that_is_wider_than_a_turn_never_applies_another_controller(reads):
    system = System(
        2,
        step=spin,
        disturbance_matrix=lambda x: [0.04, 1],
        inputs=Bounds([-20], [20]),
        disturbances=Bounds([-3.5], [3.5]),
    )
    tuning = Tuning(17, 512, 0, (1, 3, 20, 0.5), (0.00144, 908, 0.00127), [[0, 0, 0]])
    safety = BackupFilter(system, {"z": lambda x: 1 - abs(x[0])}, 0.1, tuning, delay=2)
    shield, x, pending, flags, farthest = Shield(safety), np.zeros(2), [[0.0], [0.0]], [], 0
    assert shield.reset(x)
    for _ in range(60):
        pending.append(shield([x[0], reads(x[1])], [20.0]).action)
        x = spin(x, np.add(pending.pop(0), 3.5))
        flags.append(shield.check([x[0], reads(x[1])]).guaranteed)
        farthest = max(farthest, abs(x[0]))
    assert all(flags) and 0.7 < farthest <= 1


WHEEL = System(
    ("angle", "rate"),
    dynamics=lambda x, u: [x[1], u[0] + 0.1 * np.sin(x[0])],
    inputs=Bounds([-2], [2]),
    domain=Bounds([-np.pi, -2], [np.pi, 2]),
)
NOISE = Bounds([-0.01, -0.01], [0.01, 0.01])


def test_readings_on_either_side_of_half_a_turn_do_not_void_a_plan():
    tuning = Tuning(25, 128, 0, (1, 1, 2, 1), (10, 1, 1), [[np.pi, 0, 0]])
    safety = BackupFilter(WHEEL, {"slow": lambda x: 1 - x[1] ** 2}, 0.05, tuning, noise=NOISE)
    shield = Shield(safety)
    assert shield.reset([np.pi - 0.005, 0])
    mislead(safety, "nan")
    assert shield([0.005 - np.pi, 0], [0]).guaranteed
    assert shield.check([np.pi - 0.005, 0]).guaranteed
    assert shield([0.005 - np.pi, 0], [0]).guaranteed
    assert shield._session._loops.rows[0].age == 2


@pytest.mark.parametrize(("second", "is_held"), [(0.005 - np.pi, True), (0.1 - np.pi, False)])
def test_nor_do_they_end_a_barriers_induction(second, is_held):
    shield = Shield(SafetyFilter(WHEEL, KDRCBF(lambda x: 1 - x[1], 60), 0.05, noise=NOISE))
    assert shield.reset([np.pi - 0.055, 0.97])
    assert shield([np.pi - 0.055, 0.97], [0.2]).guaranteed
    assert shield.check([np.pi - 0.005, 0.995]).guaranteed  # alone, this reading proves nothing
    assert shield([second, 0.995], [0]).guaranteed == is_held


def cart(**options):
    system = System(
        2,
        dynamics=lambda x, u, p: [x[1], p.power[0] * u[0]],
        inputs=Bounds([-2], [2]),
        parameters={"wall": Bounds([0.5], [2]), "power": Bounds([0.5], [1.5])},
    )
    tuning = Tuning(30, 128, 0, (1, 3, 2, 1), (100, 30, 1), [[0, 0, 0]])
    return BackupFilter(system, {"wall": lambda x, p: p.wall[0] - x[0]}, 0.05, tuning, **options)


def driven_at_the_wall(safety, changing, rate, seed):
    """Each step's guarantee and status, and how far the cart stayed from the wall."""
    random, values = np.random.default_rng(seed), {"wall": 1.0, "power": 1.0}
    shield, x, steps, least = Shield(safety), np.array([random.uniform(-0.5, 0.5), 0]), [], np.inf
    size = safety.noise.high if safety.noise else 0
    reading = x + size * random.choice([-1, 1], 2)
    assert shield.reset(reading, parameters=values)
    for _ in range(120):
        values[changing] += rate
        action, status, _ = shield(reading, [2.0], parameters=values)
        force = values["power"] * action[0]
        x = x + 0.05 * np.array([x[1] + 0.025 * force, force])
        reading = x + size * random.choice([-1, 1], 2)
        steps.append((shield.check(reading).guaranteed, status))
        least = min(least, values["wall"] - x[0])
    return steps, least


@pytest.mark.parametrize(
    ("options", "changing"),
    [
        ({"actions": [-2, 0, 2]}, "wall"),
        ({"actions": [-2, 0, 2]}, "power"),
        ({"noise": NOISE}, "wall"),
    ],
)
def test_a_harmless_change_of_a_parameter_keeps_the_guarantee(options, changing):
    safety = cart(**options)
    for seed in range(10):
        steps, least = driven_at_the_wall(safety, changing, 1e-9, seed)
        assert all(guaranteed for guaranteed, _ in steps) and 0 <= least < 0.2


def test_a_wall_that_closes_in_on_the_stored_plan_does_not():
    safety = cart()
    shield, x = Shield(safety), np.array([0.4, 1.0])
    assert shield.reset(x, parameters={"wall": 1.0, "power": 1.0})
    result = shield(x, [2.0], parameters={"wall": 0.5, "power": 1.0})
    assert result[1:] == (Status.OUTSIDE, False)
