import base64
import json
import pickle
import shutil
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from drcbf_gym.agents import load_run
from drcbf_gym.evaluation import evaluate, record_video, replay
from drcbf_gym.evaluation.policies import SavedModel
from drcbf_gym.trusted.errors import UntrustedFileError
from tests.agents.helpers import quick
from tests.evaluation.subjects import CAR, SHORT, Trap, puck, rows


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


@pytest.mark.parametrize(
    ("algo", "options"), [(PPO, {"n_steps": 64, "n_epochs": 1}), (SAC, {"buffer_size": 100})]
)
def test_a_model_trained_under_vec_normalize_gets_its_statistics_or_is_refused(
    tmp_path, algo, options
):
    def mean_return(policy, **more):
        summary = evaluate(CAR, policy, episodes=1, env_args=SHORT, **more)
        return summary["methods"]["kdrcbf"]["mean_return"]

    envs = VecNormalize(DummyVecEnv([lambda: gym.make(CAR)]))
    model = algo("MlpPolicy", envs, policy_kwargs={"net_arch": [16]}, seed=0, **options)
    model.learn(64).save(path := tmp_path / "plain.zip")
    envs.save(statistics := tmp_path / "statistics.pkl")
    right = mean_return(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0])
    assert right != mean_return(lambda seen: model.predict(seen, deterministic=True)[0])
    assert right == mean_return(path, vec_normalize=statistics) == mean_return(model)
    for policy in (path, algo.load(path)):
        with pytest.raises(ValueError, match="trained under VecNormalize"):
            mean_return(policy)
    with pytest.raises(ValueError, match="needs no VecNormalize"):
        mean_return("random", vec_normalize=statistics)
    with pytest.raises(ValueError, match="VecNormalize file is for the observation_space"):
        evaluate(puck, lambda _: [0], vec_normalize=statistics)


def with_changes(source, out, member, change):
    with zipfile.ZipFile(source) as own, zipfile.ZipFile(out, "w") as other:
        content = json.dumps(json.loads(own.read(member)) | change)
        for name in own.namelist():
            other.writestr(name, content if name == member else own.read(name))
    return out


@pytest.mark.parametrize("kind", ["run", "run's env", "plain", "statistics"])
def test_a_policys_file_runs_no_code_without_trust(run, tmp_path, monkeypatch, kind):
    mark, path, env, more = tmp_path / "mark", tmp_path / "model.zip", CAR, {}
    trap = pickle.dumps(Trap(mark))
    change = {"policy_class": {":serialized:": base64.b64encode(trap).decode()}}
    if kind == "run":
        with_changes(run / "model.zip", path, "data", change)
    elif kind == "run's env":
        (tmp_path / "run_marker.py").write_text(f"open({str(mark)!r}, 'w').close()")
        monkeypatch.syspath_prepend(tmp_path)
        env, change = None, {"env_id": "run_marker:make"}
        with_changes(run / "model.zip", path, "drcbf/settings.json", change)
    elif kind == "plain":
        PPO("MlpPolicy", gym.make(CAR)).save(tmp_path / "plain.zip")
        with_changes(tmp_path / "plain.zip", path, "data", change)
    else:
        path.write_bytes(trap)
        path, more = (lambda _: [0.0]), {"vec_normalize": path}
    with pytest.raises(UntrustedFileError, match=r"(touch|run_marker:make).*--trust"):
        evaluate(env, path, **more)
    with pytest.raises(UntrustedFileError):
        record_video(env, tmp_path / "out.gif", policy=path, **more)
    assert not mark.exists()
    with pytest.raises((ValueError, TypeError, AttributeError)):
        evaluate(env, path, trust=True, **more)
    assert mark.exists()
