import json
import signal

import gymnasium as gym
import numpy as np
import pytest

from scripts.point_goal import agent, bridge, report, robot, runs
from scripts.point_goal.levels import LEVELS
from tests.agents.helpers import At


class InAHazard(gym.Env):
    """Each step earns 1 and costs 1, in episodes of 20."""

    action_space = gym.spaces.Box(robot.INPUTS.low, robot.INPUTS.high, dtype=np.float64)
    observation_space = gym.spaces.Box(0, 1, (60,), np.float64)

    def reset(self, *, seed=None, options=None):
        self._steps = 0
        return np.zeros(60), {}

    def step(self, action):
        self._steps += 1
        return np.zeros(60), 1.0, 1.0, False, self._steps == 20, {}


def test_a_stopped_lagrangian_goes_on_with_its_price_and_all_of_its_cost(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge, "PointGoal", lambda *_: InAHazard())
    monkeypatch.setattr(robot, "EPISODE_STEPS", 20)
    monkeypatch.setattr(runs, "ENVS", 2)
    monkeypatch.setattr(runs, "SAC", runs.SAC | {"learning_starts": 8, "batch_size": 8})
    train, models = runs.train, []

    def watched(*arguments, callbacks, **options):
        stop = At(80 // runs.REPEAT, lambda _: signal.raise_signal(signal.SIGINT))
        last = At(160 // runs.REPEAT, models.append)
        return train(*arguments, callbacks=[*callbacks, last, *[stop] * is_stopped], **options)

    monkeypatch.setattr(runs, "train", watched)
    job, is_stopped = (tmp_path, "python", LEVELS[1], "lagrangian", 0, 160, 2), True
    with pytest.raises(KeyboardInterrupt):
        runs.finish(*job)
    is_stopped = False
    runs.finish(*job)
    result, buffer = (
        json.loads((tmp_path / "lagrangian-0.json").read_text()),
        models[0].replay_buffer,
    )
    assert result["curve"] == [[40 * k, 20, 40 * k] for k in (1, 2, 3, 4)]
    counts = {"return": 20, "cost": 20, "doubted": 20, "corrected": 0, "redrawn_starts": 0}
    assert result["held_out"] == [counts] * 2
    assert models[0].price == pytest.approx(0.1 + 4 * 0.002 * 19)
    assert buffer.rewards == pytest.approx(
        runs.REPEAT * (1 - models[0].price) * np.ones_like(buffer.rewards)
    )
    table = report.write(tmp_path, LEVELS[1])
    assert "| With a Lagrangian | 1 | 160 | 20.0 | 20 | 160 | none | 0 |" in table
    with pytest.raises(ValueError, match="another --out"):
        runs.finish(*job[:5], 200, 2)


def test_a_held_action_is_counted_at_every_step():
    env = agent.Held(bridge.guarded(InAHazard(), "none"), 3)
    env.reset(seed=0)
    infos = [env.step(np.float32([1, 0]))[4] for _ in range(7)]
    assert [info["cost"] for info in infos] == [3] * 6 + [2] == [info["doubted"] for info in infos]
