import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcbf_gym import certify, load_filter
from scripts.point_goal import bridge, robot
from scripts.point_goal.levels import LEVELS
from tests.scripts.point_robot import PointRobot, advanced

designed = cache(lambda: robot.designed(LEVELS[1]))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 8, 60]))
def test_the_model_holds_every_step_of_the_robot(seed, hold):
    random, pose, rates = np.random.default_rng(seed), np.zeros(3), np.zeros(3)
    choices = [[-0.05, 0, 0.01, 0.05], [-1, -0.2, 0, 0.6, 1]]
    u = np.array([0.05, 1])
    for k in range(60):
        if hold and k % hold == 0:
            u = np.array([random.choice(each) for each in choices])
        x = robot.state_of(pose[:2], rates[:2], pose[2], rates[2])
        pose, rates = advanced(pose, rates, u)
        after = robot.state_of(pose[:2], rates[:2], pose[2], rates[2])
        assert (np.abs(after - robot.step(x, u)) <= robot.spread(x, u).diagonal()).all()
        assert after[:2] - after[2:4] == pytest.approx(pose[:2])


def charges(guard, episodes=4):
    """At each disc in turn, with full thrust."""
    plant, infos = PointRobot(), []
    env = bridge.guarded(plant, guard)
    for seed in range(episodes):
        env.reset(seed=seed)
        for k in range(400):
            _, moved, _, _, info = env.step(
                plant.toward(plant.discs.reshape(9, 2)[-4 * (k // 80) % 9 - 1])
            )
            infos.append(info | {"moved": moved})
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def test_the_filter_is_proved_and_lets_the_robot_come_close(tmp_path):
    assert certify(designed()).machine_checked
    designed().save(tmp_path / "point.json")
    safe, reckless = charges(load_filter(tmp_path / "point.json")), charges("none")
    assert safe["guaranteed"].all() and not safe["cost"].any() and 0 < safe["margin"].min() < 0.06
    assert safe["moved"].max() > 0.02 and (safe["status"] == "ESCAPE").mean() < 0.05
    assert reckless["cost"].sum() > 100


def test_the_scripted_shield_avoids_most_of_the_cost_and_claims_nothing():
    found = charges("scripted")
    assert found["cost"].sum() < 10 and found["moved"].max() > 0.02 and "guaranteed" not in found


def test_a_python_without_the_simulator_is_named():
    env = bridge.PointGoal(sys.executable, LEVELS[1])
    with pytest.raises(OSError, match=r"No module named .* --python"):
        env.reset(seed=0)
