import csv
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from drcbf_gym.wrappers import CostStep, DRCBFWrapper
from tests.wrappers.foreign import full_throttle, run

# A rollout behind the rotors' backup plan would take a minute.
SAFE_IDS = [n for n in gym.registry if n.startswith("DRCBF/Safe") and "Quadrotor" not in n]

ON_EITHER_SIDE = {
    "TimeLimit": lambda env: wrappers.TimeLimit(env, 150),
    "RecordEpisodeStatistics": wrappers.RecordEpisodeStatistics,
    "NormalizeObservation": wrappers.NormalizeObservation,
    "NormalizeReward": wrappers.NormalizeReward,
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 3),
    "TimeAwareObservation": lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 150)),
}
OUTSIDE_ONLY = {
    "ClipAction": wrappers.ClipAction,
    "RescaleAction": lambda env: wrappers.RescaleAction(env, *np.float32([-3, 1])),
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.5),
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 4),
}


def assert_safe_where_the_bare_env_is_not(env, wrap):
    infos = run(env, full_throttle, 700)
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    bare = wrap(gym.make("DRCBF/ACC-v0"))
    assert any(info["cost"] for info in run(bare, full_throttle, 700))


@pytest.mark.parametrize("name", ON_EITHER_SIDE | OUTSIDE_ONLY)
def test_common_wrappers_outside_keep_the_guarantee(name):
    wrap = (ON_EITHER_SIDE | OUTSIDE_ONLY)[name]
    assert_safe_where_the_bare_env_is_not(wrap(gym.make("DRCBF/SafeACC-v0")), wrap)


@pytest.mark.parametrize("name", ON_EITHER_SIDE)
def test_wrappers_that_leave_actions_alone_may_go_inside(name):
    wrap = ON_EITHER_SIDE[name]
    assert_safe_where_the_bare_env_is_not(DRCBFWrapper(wrap(gym.make("DRCBF/ACC-v0"))), wrap)


def test_autoreset_outside_draws_safe_starts():
    env = wrappers.Autoreset(gym.make("DRCBF/SafeACC-v0", episode_seconds=2))
    env.reset(seed=0)
    infos = [env.step(full_throttle(0))[4] for _ in range(210)]
    assert sum(info.get("guaranteed", False) for info in infos) == 200


@pytest.mark.parametrize(("env_id", "crosses"), [("SafeACC", False), ("ACC", True)])
def test_the_six_value_step_carries_the_cost(env_id, crosses):
    env = CostStep(gym.make(f"DRCBF/{env_id}-v0"))
    env.reset(seed=0, options={"state": [30, 22, 20]})
    steps = [env.step(full_throttle(0)) for _ in range(150)]
    assert all(cost == info["cost"] for _, _, cost, _, _, info in steps)
    assert any(step[2] for step in steps) == crosses


def test_the_six_value_step_does_not_invent_a_cost():
    env = CostStep(gym.make("Pendulum-v1"))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="no 'cost'"):
        env.step(np.zeros(1))


ZOO_SETTINGS = """
default:
  policy: MlpPolicy
  n_timesteps: 1536  # longer than the longest episode
  n_steps: 768
  n_epochs: 1
  normalize: true
  monitor_kwargs: dict(info_keywords=("guaranteed", "cost"))
"""
ZOO = """
import sys
from rl_zoo3.train import train

for env_id in sys.argv[1:]:
    sys.argv = f'''zoo --algo ppo --env {env_id} --gym-packages drcbf_gym --conf-file ppo.yml
        --log-folder logs --eval-freq -1 --seed 0 --verbose 0 --device cpu'''.split()
    train()
"""


@pytest.mark.slow
def test_the_ids_train_in_rl_baselines3_zoo(tmp_path):
    pytest.importorskip("rl_zoo3")
    (tmp_path / "ppo.yml").write_text(ZOO_SETTINGS)
    command = [sys.executable, "-c", ZOO, *SAFE_IDS]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    runs = list((tmp_path / "logs" / "ppo").iterdir())
    assert len(runs) == len(SAFE_IDS)
    for folder in runs:
        assert list(folder.glob("*.zip"))
        episodes = list(csv.DictReader((folder / "0.monitor.csv").read_text().splitlines()[1:]))
        assert episodes and all(row["guaranteed"] == "True" for row in episodes)
