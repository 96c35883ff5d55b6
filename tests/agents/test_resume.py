import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import SAC

from drcbf_gym.agents import load_run, train
from tests.agents.helpers import At, logged, press_ctrl_c, quick, read, snapshot, weights
from tests.agents.ledge import STEPS


def learning_state(model):
    optimizer = getattr(model, "critic", model.policy).optimizer
    envs = model.get_vec_normalize_env()
    return {
        "weights": torch.nn.utils.parameters_to_vector(model.policy.parameters()).tolist(),
        "moments": [state["exp_avg"].tolist() for state in optimizer.state.values()],
        "returns": (float(envs.ret_rms.var), envs.ret_rms.count),
    }


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_ctrl_c_saves_and_resume_loses_nothing(tmp_path, algo):
    models, handler = [], signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        callbacks = [At(0, models.append), At(74, press_ctrl_c)]
        quick(tmp_path, algo, steps=150, normalize="both", callbacks=callbacks)
    assert signal.getsignal(signal.SIGINT) is handler
    stopped, before = read(tmp_path / "summary.json"), learning_state(models[0])
    assert (stopped["steps"], stopped["finished"], len(STEPS)) == (74, False, 74)
    assert before["moments"] and stopped["violations"]

    after = {}
    callbacks = [At(0, models.append), At(0, lambda model: after.update(learning_state(model)))]
    summary = train(out=tmp_path, resume=True, callbacks=callbacks)
    assert after == before
    assert summary["steps"] == len(STEPS) == 150 and summary["finished"]
    assert summary["violations"] == sum(step["cost"] for step in STEPS)
    observed = models[1].get_vec_normalize_env().obs_rms.count
    assert observed == pytest.approx(150 + 2 * 2, abs=1e-3)  # and both envs' reset, twice
    if algo != "ppo":
        stored = models[1].replay_buffer.rewards[:75].ravel()
        assert stored == pytest.approx([s["task_reward"] - s["correction"] for s in STEPS])


def test_sigterm_saves_too(tmp_path):
    with pytest.raises(KeyboardInterrupt, match="SIGTERM"):
        quick(tmp_path, callbacks=[At(10, lambda _: os.kill(os.getpid(), signal.SIGTERM))])
    assert load_run(tmp_path).model.num_timesteps == 10


class Killed(BaseException):
    pass


@pytest.mark.parametrize("survived", range(7))
def test_resume_after_death_between_any_two_files(tmp_path, monkeypatch, survived):
    replace, replaced = Path.replace, []

    def die_eventually(partial, path):
        if len(replaced) == survived:
            raise Killed
        replaced.append(path.name)
        return replace(partial, path)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", die_eventually)
        quick(tmp_path, checkpoint_every=32)
    kept = STEPS[: 32 * replaced.count("checkpoint.zip")]
    (tmp_path / ".checkpoint.zip.partial").write_bytes(b"half a file")
    summary = quick(tmp_path, resume=True)
    assert summary["steps"] == len(kept + STEPS) == 96
    assert summary["violations"] == sum(step["cost"] for step in kept + STEPS)
    assert not list(tmp_path.glob(".*"))


def test_crash_keeps_the_checkpoint_and_resume_hides_the_lost_logs(tmp_path):
    with pytest.raises(RuntimeError, match="the ledge broke"):
        quick(tmp_path, steps=160, checkpoint_every=1000, env_args={"breaks_at": 70})
    saved = read(tmp_path / "summary.json")
    assert saved["steps"] == 32 and saved["violations"]  # the first violation forces a checkpoint
    train(out=tmp_path, resume=True)
    steps = [step for step, _ in logged(tmp_path / "tensorboard", "safety/violations")]
    assert steps == sorted(steps) and steps.count(96) == 1


def test_finished_run_can_be_extended_but_not_shortened(tmp_path):
    quick(tmp_path, normalize="both", env_args={"push": lambda: 50.0})
    before = weights(tmp_path), load_run(tmp_path).predict(np.ones(2))[0]
    assert quick(tmp_path, resume=True, trust=True)["steps"] == 96 and not STEPS
    assert (weights(tmp_path), load_run(tmp_path).predict(np.ones(2))[0]) == before
    with pytest.raises(ValueError, match="already taken 96"):
        train(out=tmp_path, resume=True, trust=True, steps=50)
    assert (
        train(out=tmp_path, resume=True, trust=True, steps=120)["violations"] == 120
    )  # still pushed


@pytest.mark.parametrize(
    "change", [{"seed": 5}, {"method": "hocbf"}, {"env_args": {"length": 3}}, {"algo": "sac"}]
)
def test_resume_refuses_other_settings(tmp_path, change):
    quick(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="cannot be resumed with"):
        train(out=tmp_path, resume=True, steps=200, **change)
    assert snapshot(tmp_path) == before


def test_resume_follows_the_leads_file_by_its_contents(tmp_path, monkeypatch):
    lead, out = tmp_path / "cycle.csv", tmp_path / "run"
    lead.write_text("one")
    monkeypatch.chdir(tmp_path)
    quick(out, env_args={"lead": "cycle.csv"})
    monkeypatch.chdir(out)
    assert train(out=out, resume=True, steps=100)["steps"] == 100
    moved = lead.rename(tmp_path / "moved.csv")
    lead.write_text("two")
    with pytest.raises(ValueError, match="other contents"):
        train(out=out, resume=True, steps=104)
    assert train(out=out, resume=True, steps=104, env_args={"lead": moved})["steps"] == 104


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: os.truncate(path, 1000)])
def test_lost_checkpoint_does_not_cost_the_model(tmp_path, damage):
    quick(tmp_path)
    damage(tmp_path / "checkpoint.zip")
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=r"checkpoint\.zip is (missing|truncated)"):
        train(out=tmp_path, resume=True, steps=200)
    assert snapshot(tmp_path) == before


def test_diverged_policy_does_not_replace_the_checkpoint(tmp_path):
    quick(tmp_path)
    before = weights(tmp_path)
    poison = At(100, lambda model: model.policy.value_net.bias.data.fill_(np.nan))
    with pytest.raises(ValueError, match="no longer finite"):
        train(out=tmp_path, resume=True, steps=100, callbacks=[poison])
    assert weights(tmp_path) == before


@pytest.mark.skipif("n_steps" not in SAC.__doc__, reason="old SB3")
def test_n_step_returns_stop_at_a_resume(tmp_path):
    quick(tmp_path, "sac", {"n_steps": 3}, steps=20)
    models = []
    train(out=tmp_path, resume=True, steps=40, callbacks=[At(0, models.append)])
    assert np.flatnonzero(models[0].replay_buffer.timeouts[:, 0]).tolist() == [9]
