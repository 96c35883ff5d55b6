import errno
import json
import os
import shutil

import numpy as np
import pytest
from stable_baselines3 import PPO

from drcbf_gym import StoredFileError
from drcbf_gym.agents import load_run, train
from drcbf_gym.evaluation import evaluate
from tests.agents.helpers import At, quick, read, snapshot


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    quick(out, normalize="both")
    return out


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_loaded_policy_acts_as_the_trained_one(tmp_path, algo):
    models = []
    quick(tmp_path, algo, normalize="both", callbacks=[At(0, models.append)])
    observations = np.array([[95, 3], [104, 20], [1e4, 0]], np.float32)
    normalized = models[0].get_vec_normalize_env().normalize_obs(observations)
    expected, _ = models[0].predict(normalized, deterministic=True)
    alone = shutil.move(tmp_path / "model.zip", tmp_path / "copy.zip")
    run = load_run(alone)
    np.testing.assert_array_equal(run.predict(observations)[0], expected)
    np.testing.assert_allclose(run.predict(observations[0])[0], expected[0], atol=1e-6)
    assert not np.allclose(run.model.predict(observations, deterministic=True)[0], expected)
    assert run.safety_filter is None


def test_observation_of_another_shape_is_refused(original):
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        load_run(original).predict(np.zeros(1))


def test_loading_leaves_the_callers_random_numbers_alone(original):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    load_run(original)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage", [os.unlink, flip_a_byte, lambda p: os.truncate(p, 0), lambda p: os.truncate(p, 5000)]
)
def test_damaged_model_is_explained_and_resume_restores_it(out, damage):
    damage(out / "model.zip")
    with pytest.raises(ValueError, match=r"model\.zip is (missing|truncated or damaged).*--resume"):
        load_run(out)
    train(out=out, resume=True)
    assert load_run(out).model.num_timesteps == 96


def test_newer_format_is_refused(out):
    (out / "settings.json").write_text(json.dumps(read(out / "settings.json") | {"format": 3}))
    before = snapshot(out)
    for use in (lambda: load_run(out), lambda: train(out=out, resume=True)):
        with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
            use()
    assert snapshot(out) == before


def test_what_is_not_a_run_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no training run"):
        load_run(tmp_path)
    with pytest.raises(ValueError, match="is missing"):
        load_run(tmp_path / "nowhere")
    PPO("MlpPolicy", "Pendulum-v1").save(tmp_path / "plain.zip")
    with pytest.raises(ValueError, match="Stable-Baselines3's own load"):
        load_run(tmp_path / "plain.zip")


def test_a_checkpoint_that_is_cut_anywhere_is_called_damaged(out):
    """Torch's members are archives too, and the last whole one can pass for the file."""
    whole = (out / "checkpoint.zip").read_bytes()
    for length in range(0, len(whole), len(whole) // 40):
        (out / "checkpoint.zip").write_bytes(whole[:length])
        with pytest.raises(StoredFileError, match=r"checkpoint\.zip is truncated or damaged"):
            train(out=out, resume=True)
        with pytest.raises(StoredFileError, match="truncated or damaged"):
            evaluate("Pendulum-v1", out / "checkpoint.zip")


def test_a_failed_write_names_its_file_and_says_how_to_resume(out, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(model):
        monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match=r"checkpoint\.zip: No space left.*train --resume --out"):
        train(out=out, resume=True, steps=128, callbacks=[At(100, fill_the_disk)])
    monkeypatch.undo()
    assert train(out=out, resume=True)["steps"] == 128
