import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO, SAC, TD3

from drcbf_gym.agents import load_run
from drcbf_gym.evaluation import evaluate, record_video, replay
from drcbf_gym.evaluation.policies import SavedModel
from tests.agents.helpers import quick
from tests.evaluation.subjects import CAR, SHORT, puck, rows


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    quick(out, env_id=CAR, method="hocbf", env_args=SHORT, normalize="observations")
    return out


def test_a_run_brings_its_env_its_method_and_its_normalisation(run, tmp_path):
    summary = evaluate(policy=run, episodes=1, out=tmp_path)
    assert (summary["env"], [*summary["methods"]], summary["steps"]) == (CAR, ["hocbf"], 30)
    loaded = load_run(run)
    observation, _ = loaded.make_env().reset(seed=int(rows(tmp_path)[0]["seed"]))
    first = replay(tmp_path / "worst" / "hocbf-1.npz").actions[0]
    assert (
        first
        == loaded.predict(observation)[0]
        != loaded.model.predict(observation, None, None, True)[0]
    )


def test_a_run_that_learnt_through_the_layer_takes_plain_observations(tmp_path):
    quick(tmp_path, env_id=CAR, method="kdrcbf", env_args=SHORT, layer=True)
    assert evaluate(policy=tmp_path, episodes=1)["steps"] == 30


def test_a_run_on_a_users_wrapped_id_keeps_that_filter(tmp_path, monkeypatch):
    monkeypatch.setitem(gym.registry, "Puck-v0", EnvSpec("Puck-v0", puck))
    quick(tmp_path, env_id="Puck-v0", method="none")
    (method,) = evaluate(policy=tmp_path, episodes=1)["methods"].values()
    assert method["steps_not_guaranteed"] == 0


def test_a_model_travels_without_its_file(run, tmp_path):
    shutil.copy(run / "model.zip", tmp_path)
    packed = pickle.dumps(SavedModel(tmp_path / "model.zip"))
    (tmp_path / "model.zip").unlink()
    observation = np.full(4, 0.5, np.float32)
    assert pickle.loads(packed).predict(observation)[0] == load_run(run).predict(observation)[0]


def test_a_run_can_be_filmed(run, tmp_path):
    assert len(record_video(run, tmp_path / "run.gif", seconds=0.3).margins) == 3


@pytest.mark.parametrize(
    ("algo", "options"),
    [(PPO, {"use_sde": True}), (SAC, {"buffer_size": 10}), (TD3, {"buffer_size": 10})],
)
def test_a_plain_zip_of_any_algorithm_acts_as_its_model(tmp_path, algo, options):
    model = algo("MlpPolicy", gym.make(CAR), policy_kwargs={"net_arch": [4]}, **options)
    model.save(tmp_path / "plain.zip")
    found = [
        evaluate(CAR, policy, episodes=1, env_args=SHORT)["methods"]["kdrcbf"]["mean_return"]
        for policy in (tmp_path / "plain.zip", model)
    ]
    assert found[0] == found[1]


def test_a_missing_truncated_or_foreign_model_is_explained(run, tmp_path):
    with pytest.raises(ValueError, match="trained on the observation_space"):
        evaluate(puck, run)
    broken = shutil.copytree(run, tmp_path / "broken")
    (broken / "model.zip").write_bytes((run / "model.zip").read_bytes()[:2000])
    for path in (broken, broken / "model.zip"):
        with pytest.raises(ValueError, match="truncated or damaged"):
            evaluate(CAR, path)
    (broken / "model.zip").unlink()
    with pytest.raises(ValueError, match=r"model\.zip is missing"):
        evaluate(CAR, broken)
    np.savez(tmp_path / "other.npz", a=1)
    with pytest.raises(ValueError, match="not a Stable-Baselines3 model"):
        evaluate(CAR, tmp_path / "other.npz")
