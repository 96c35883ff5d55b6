"""No needless corrections. The yardstick is a viability kernel on a grid."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import BackupFilter, Bounds, Shield, Status, System, design
from drcbf_gym.filters.backup_filter import Tuning
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.plants import draw
from scripts.testbed.viability import ARM, POWERED_CART, manipulability, pendulum, swing_up
from tests.numerics.test_turns import WRAPPINGS

PLANTS = {
    "limit 100": pendulum(100),
    "limit 8": pendulum(8),
    "no clipping": pendulum(8, False),
    "limit 5": pendulum(5),
    "arm": ARM,
    "power": POWERED_CART,
}


@cache
def designed(name):
    return PLANTS[name].designed(time_limit=12)


def swung(env):
    """Each step's info, with the rate after it."""
    infos = []
    for seed in range(3):
        env.reset(seed=seed)
        for _ in range(200):
            info = env.step(swing_up(env.unwrapped.state))[4]
            infos.append(info | {"rate": abs(env.unwrapped.state[1])})
    return infos


def shielded(name):
    env = gym.make("Pendulum-v1")
    return DRCBFWrapper(env, safety_filter=designed(name), state=lambda env: env.unwrapped.state)


@pytest.mark.parametrize("name", ["limit 100", "limit 8", "no clipping"])
def test_a_swing_up_that_breaks_nothing_is_left_alone(name):
    infos = swung(shielded(name))
    assert all(info["guaranteed"] for info in infos)
    assert np.mean([info["status"] != Status.UNCHANGED for info in infos]) < 0.01


def test_a_limit_below_the_clipping_is_still_kept():
    infos = swung(shielded("limit 5"))
    assert all(info["guaranteed"] for info in infos) and 4.5 < max(i["rate"] for i in infos) <= 5
    assert max(info["rate"] for info in swung(gym.make("Pendulum-v1"))) > 7


@pytest.mark.parametrize("name", PLANTS)
def test_most_of_the_kernel_is_kept_and_nothing_beyond_it(name):
    states = draw(PLANTS[name].domain, 300)
    value, is_kept = PLANTS[name].kernel(states, 81, 80), designed(name).contains(states)
    assert is_kept[value >= 0].mean() > 0.9
    assert value[is_kept].min() > -0.25  # the grid's own error


def test_a_start_must_meet_a_constraint_that_no_step_can_break():
    assert designed("limit 8").contains([[0, 8], [0, 8.1]]).tolist() == [True, False]
    assert designed("limit 8")([[0, 8], [0, 8.1]], [[0], [0]]).guaranteed.tolist() == [True, False]


def test_the_models_own_validity_is_never_taken_for_granted():
    def step(x, u):
        return [x[0] + 0.1 * np.clip(x[1], -1, 1), np.clip(x[1] + 0.1 * u[0], -1, 1)]

    valid = {"speed": lambda x: 1.01 - x[1]}
    system = System(2, step=step, inputs=Bounds([-1], [1]), valid_where=valid)
    tuning = Tuning(15, 32, 0, [1] * 5, [1] * 3, [[0, 0, 0]])
    noise = Bounds([-1e-6] * 2, [1e-6] * 2)
    safety = BackupFilter(system, valid | {"wall": lambda x: 2 - x[0]}, 0.1, tuning, noise=noise)
    assert safety([[0, 0], [0, 30]], [[-1], [-1]]).guaranteed.tolist() == [True, False]


def test_a_pendulum_may_fall_from_where_its_motor_could_still_hold_it():
    plant, shield, x = PLANTS["no clipping"], Shield(designed("no clipping")), np.array([0.3, 0])
    assert shield.reset(x)
    for _ in range(15):
        x = np.array(plant.step(x, shield(x, [0]).action))
    assert x[0] > 1.5


@pytest.mark.parametrize(("push", "limit", "is_unbreakable"), [(0.1, 8.2, 1), (0.1, 8.05, 0)])
def test_a_disturbance_counts_after_the_clipping(push, limit, is_unbreakable):
    system = System(
        2,
        step=pendulum(8).step,
        disturbance_matrix=lambda x: [0, 1],
        inputs=Bounds([-2], [2]),
        disturbances=Bounds([-push], [push]),
    )
    tuning = Tuning(9, 32, 0, [1] * 4, [1] * 3, [[np.pi, 0, 0]])
    bounds = BackupFilter(system, {"rate": lambda x: limit - abs(x[1])}, 0.05, tuning).bounds
    assert bounds.is_unbreakable[0] == is_unbreakable == bounds.is_unread.all()


def test_an_arm_moves_right_up_to_its_least_manipulability():
    shield, q, statuses = Shield(designed("arm")), np.array([0.24, 1.02]), []
    assert shield.reset(q)
    for _ in range(60):
        action, status, guaranteed = shield(q, [1, -2])
        q, statuses = q + 0.02 * action, [*statuses, status]
        assert guaranteed and manipulability(q) >= 0.2
    assert statuses[:15] == [Status.UNCHANGED] * 15
    assert manipulability(q) < 0.21 and action[0] == pytest.approx(1, abs=0.02)


def robot(wrapping, is_turned_first=False):
    def step(x, u):
        heading = wrapping(x[2] + 0.05 * u[1])
        facing = heading if is_turned_first else x[2]
        moved = 0.05 * x[3] * np.array([np.cos(facing), np.sin(facing)])
        return [*(x[:2] + moved), heading, x[3] + 0.05 * u[0]]

    return System(4, step=step, inputs=Bounds([-1, -2], [1, 2]))


def guard(system, **more):
    constraints = {"disc": lambda x: x[0] ** 2 + x[1] ** 2 - 1} | more
    scales = [5, 5, 3, 1, 1, 2, *[5] * len(constraints)]
    tuning = Tuning(25, 32, 32, scales, [1] * 6, [[5, 3, 0, 0, 0, 0]])
    return BackupFilter(system, constraints, 0.05, tuning, horizon=1000)


def driven_west(safety, north, steps):
    shield, x, results = Shield(safety), np.array([3, north, np.pi - 1e-3, 0.5]), []
    assert shield.reset(x)
    for k in range(steps):
        action, status, _ = shield(x, [0, 0.1 * np.cos(k / 5)])
        x = safety.system.step([*x, *action])
        results.append((status, shield.check(x).guaranteed, x))
    statuses, guaranteed, states = zip(*results, strict=True)
    assert all(guaranteed) and np.ptp(np.array(states)[:, 2]) > 6  # it has crossed the seam
    return set(statuses), np.array(states)


@pytest.mark.parametrize(
    ("name", "is_turned_first"), [("remainder", 0), ("remainder", 1), ("arctan2", 0), ("where", 1)]
)
def test_a_heading_that_the_model_wraps_costs_nothing(name, is_turned_first):
    safety = guard(robot(WRAPPINGS[name], is_turned_first))
    assert driven_west(safety, 3, 100)[0] == {Status.UNCHANGED}
    assert 1 <= np.hypot(*driven_west(safety, 0, 150)[1][:, :2].T).min() < 1.1


def test_a_heading_stays_wrapped_if_a_constraint_can_tell():
    safety = guard(robot(WRAPPINGS["remainder"]), positive=lambda x: x[2])
    assert not safety.bounds.is_unwrapped.any()
    shield, x = Shield(safety), np.array([3, 3, 3.0, 0])
    assert shield.reset(x)
    for _ in range(20):
        x = safety.system.step([*x, *shield(x, [0, 2]).action])
        assert x[2] > 0


def test_a_state_that_nothing_depends_on_need_not_stop_and_is_still_monitored():
    system = System(
        ("position", "speed", "clock"),
        dynamics=lambda x, u: [x[1], u[0], 1],
        inputs=Bounds([-2], [2]),
        domain=Bounds([-1, -3, 5], [1, 3, 9]),
    )
    safety = design(system, lambda x: 1 - abs(x[0]), 0.05, time_limit=4)
    shield = Shield(safety)
    assert shield.reset([0, 0, 1e6]) and shield([0, 0, 1e6], [0]).status == Status.UNCHANGED
    assert np.isinf(shield.tube[:, :, 2]).all() and np.isfinite(shield.tube[:, :, :2]).all()
    assert shield.check([0, 0, 1e6 + 0.05]).guaranteed
    shield([0, 0, 1e6 + 0.05], [0])
    with pytest.warns(SafetyWarning, match="clock"):
        assert not shield.check([0, 0, 0]).guaranteed
