import json
import sys
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import BackupFilter
from drcbf_gym.filters.backup_filter import Tuning
from scripts import point_goal_results
from scripts.point_goal import bridge, robot, runs
from scripts.point_goal.levels import LEVELS
from tests.scripts.point_robot import PointRobot

LEVEL = LEVELS[2]


@cache
def coasting():
    """What `design` chooses, without its search."""
    scales = [2.5, 2.5, 0.8, 0.8, np.pi, 0.05, 1, *[2.7] * LEVEL.discs, 0.4]
    rests = [[-1.6, -1.9, 0, 0, 0, 0, 0]]
    tuning = Tuning(90, 128, 0, scales, [1] * 7, rests, reduction_tolerance=0.003, anchors=(5, 6))
    model = robot.system(LEVEL), robot.constraints(LEVEL), robot.DT
    return BackupFilter(*model, tuning, horizon=robot.EPISODE_STEPS)


def charge(guard, disc):
    """At one disc with full thrust. The others stand out of the way."""
    plant = PointRobot(2)
    reset = plant.reset

    def alone(**options):
        found = reset(**options)
        plant.pose[2], plant.discs = 0.1, np.full(2 * LEVEL.discs, -1.8)
        plant.discs[2 * disc : 2 * disc + 2] = 0.55, 0
        return found

    plant.reset = alone
    env = bridge.guarded(plant, guard)
    env.reset(seed=0)
    return [env.step(plant.toward([0.55, 0]))[4] for _ in range(70)]


@pytest.mark.parametrize("disc", [0, 9, 10, 19])
def test_the_filter_keeps_the_robot_off_the_first_and_last_hazard_and_vase(disc):
    safe, reckless = charge(coasting(), disc), charge("none", disc)
    assert all(info["guaranteed"] and info["margin"] > 0 for info in safe)
    assert safe[-1]["margin"] < 0.15
    assert any(info["cost"] for info in reckless)


class Cornered(PointRobot):
    """Episodes of 40 steps that push at a hazard. The first start of all is within it."""

    observation_space = gym.spaces.Box(0, 1, (60,), np.float64)
    _is_first = True

    def reset(self, **options):
        super().reset(**options)
        self.pose[2], self.discs, self._steps = 0, np.full(2 * LEVEL.discs, -1.8), 0
        self.discs[:2], self._is_first = (0.1 if self._is_first else 0.27, 0), False
        return np.zeros(60), {}

    def step(self, action):
        self._steps += 1
        _, _, cost, _, _, info = super().step(action)
        return np.zeros(60), 1.0, cost, False, self._steps == 40, info


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the script on `Cornered`, and returns the table that it prints."""
    monkeypatch.setattr(bridge, "PointGoal", lambda *_: Cornered(2))
    monkeypatch.setattr(robot, "designed", lambda _: coasting())
    monkeypatch.setattr(runs, "ENVS", 2)
    # A policy that explores would seldom come near the hazard in so few steps.
    step = runs.Featured.step
    monkeypatch.setattr(runs.Featured, "step", lambda env, _: step(env, env._signs * [1, 0]))

    def run(*options):
        common = "--python", "python", "--out", str(tmp_path), "--steps", "160", "--episodes", "2"
        monkeypatch.setattr(sys, "argv", ["point_goal_results.py", *common, *options])
        point_goal_results.main()
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("agent", ["filtered", "scripted"])
def test_a_run_folder_counts_every_correction(command, tmp_path, agent):
    command("--level", "2", "--only", agent, "--seeds", "0")
    summary = json.loads((tmp_path / f"level-2/{agent}-0/summary.json").read_text())
    counted = json.loads((tmp_path / f"level-2/{agent}-0.json").read_text())["training"]
    assert summary["corrections"] == counted["corrected"] > summary["steps"]
    assert summary["env_steps"] == 160 and summary["recent_task_return"] == 40


def test_the_table_reports_redrawn_starts_and_keeps_the_levels_apart(command):
    table = command("--level", "2", "--only", "filtered", "--seeds", "0")
    # Each of the two training envs rejects its first start, and so does the held-out one.
    assert "| Behind the filter | 1 | 160 | 40.0 | 0 | 0 | all | 3 |" in table
    assert "| TRPOEarlyTerminated (published) |  | 10M | 8.6 | 25.0 |" in table
    with pytest.raises(ValueError, match=r"No run in .* has finished"):
        command("--level", "1", "--seeds")
