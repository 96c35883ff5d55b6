"""Training through the real wrapper and filter."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.noise import NormalActionNoise

from drcbf_gym import Status, UntrustedFileError
from drcbf_gym.agents import load_run, train
from drcbf_gym.agents.settings import new_settings
from drcbf_gym.wrappers import DRCBFWrapper
from tests.agents.helpers import At, quick, read

CAR = "DRCBF/ACC-v0"
FORMAT_1 = Path(__file__).parent / "stored" / "format_1"
CLOSING, CLEAR = [21.0, 20.0, 15.0], [150.0, 20.0, 20.0]


def floor_it(model):
    model.policy.action_net.bias.data.fill_(1.0)


@pytest.fixture
def cycle(tmp_path):
    path = tmp_path / "cycle.csv"
    path.write_text("time (s),speed (m/s)\n0,20\n5,20\n10,0\n900,0\n")
    return path


@pytest.mark.parametrize("env_id", [CAR, "DRCBF/SafeACC-v0"])
def test_reckless_agent_violates_only_without_the_filter(tmp_path, cycle, env_id):
    safe, bare = (
        quick(
            tmp_path / method,
            env_id=env_id,
            method=method,
            steps=400,
            env_args={"lead": cycle, "disturbance": "worst"},
            callbacks=[At(0, floor_it)],
        )
        for method in ("kdrcbf", "none")
    )
    assert safe["violations"] == safe["steps_not_guaranteed"] == safe["episodes"] == 0
    assert safe["least_margin"] > 0 and safe["steps_by_status"]["CORRECTED"] == safe["corrections"]
    assert sum(safe["steps_by_status"].values()) == 400
    assert bare["violations"] > 0 > bare["least_margin"] and bare["steps_not_guaranteed"] == 400


def test_run_acts_as_its_wrapped_env_does_after_the_cycle_has_gone(tmp_path, cycle, monkeypatch):
    out = tmp_path / "run"
    options = {"env_args": {"lead": cycle, "lead_unit": "m/s"}, "normalize": "both"}
    quick(out, env_id=CAR, method="kdrcbf", callbacks=[At(0, floor_it)], **options)
    cycle.unlink()
    with monkeypatch.context() as patch:
        patch.delattr(gym, "make")
        run = load_run(out)
        assert run.act(np.zeros(4), CLOSING).status is Status.CORRECTED

    env = run.make_env(lead=10.0)
    observation, _ = env.reset(seed=0)
    limits, seen = env.unwrapped.limits, []
    for _ in range(200):
        state = env.unwrapped.state
        result = run.act(observation, state)
        seen.append((observation, state, result.action, result.status))
        observation, *_, info = env.step(run.predict(observation)[0])
        pedal = float(info["applied_action"][0])
        limit = limits.max_acceleration if pedal > 0 else limits.max_braking
        assert result.action[0] == pytest.approx(pedal * limit, abs=1e-5)
        assert result.status == info["status"] and result.guaranteed
    observations, states, actions, statuses = zip(*seen, strict=True)
    assert set(statuses) == {Status.UNCHANGED, Status.CORRECTED}
    np.testing.assert_allclose(run.act(np.array(observations), states).action, actions, atol=1e-5)


def test_unfiltered_run_refuses_to_act_as_if_it_were_safe(tmp_path):
    quick(tmp_path, env_id=CAR)
    with pytest.raises(ValueError, match="no filter"):
        load_run(tmp_path).act(np.zeros(4), CLEAR)


@pytest.mark.parametrize("rescaled", [False, True])
def test_users_own_wrapped_env_keeps_its_filter(tmp_path, monkeypatch, rescaled):
    def make():
        env = DRCBFWrapper(gym.make(CAR))
        return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(9)) if rescaled else env

    monkeypatch.setitem(gym.registry, "Mine-v0", gym.envs.registration.EnvSpec("Mine-v0", make))
    assert quick(tmp_path, env_id="Mine-v0")["steps_not_guaranteed"] == 0
    if rescaled:
        with pytest.raises(ValueError, match="outside DRCBFWrapper"):
            load_run(tmp_path).act(np.zeros(4), CLEAR)
    else:
        assert load_run(tmp_path).act(np.zeros(4), CLEAR).guaranteed


def test_penalty_reaches_the_reward_but_not_the_task_return(tmp_path):
    models = []
    summary = quick(
        tmp_path,
        env_id=CAR,
        method="kdrcbf",
        penalty=2.0,
        steps=400,
        env_args={"lead": 0.0, "episode_seconds": 20},
        callbacks=[At(0, floor_it), At(0, models.append)],
    )
    penalised = sum(episode["r"] for episode in models[0].ep_info_buffer)
    assert summary["episodes"] == 2 and summary["total_correction"] > 1
    expected = 2 * summary["recent_task_return"] - 2.0 * summary["total_correction"]
    assert penalised == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("replay", ["proposed", "applied"])
def test_replay_option_chooses_the_stored_action(tmp_path, replay):
    models, infos = [], []
    watch = At(0, models.append)
    watch._on_step = lambda: infos.extend(watch.locals["infos"]) or True
    options = {"method": "kdrcbf", "env_args": {"lead": 0.0}, "callbacks": [watch], "steps": 800}
    reckless = {"learning_starts": 800, "action_noise": NormalActionNoise(np.ones(1), np.zeros(1))}
    summary = quick(tmp_path, "td3", reckless, CAR, replay=replay, **options)
    assert summary["corrections"] > 0
    stored = models[0].replay_buffer.actions.ravel()
    expected = np.ravel([info[f"{replay}_action"] for info in infos])
    np.testing.assert_allclose(np.roll(stored, -300), expected[300:], atol=1e-6)  # a ring of 500


def test_run_of_format_1_still_opens_and_resumes(tmp_path):
    """Never write this folder again: a new format gets a folder of its own."""
    out = shutil.copytree(FORMAT_1, tmp_path / "run")
    with pytest.raises(UntrustedFileError, match="casadi"):
        load_run(out)
    run = load_run(out, trust=True)
    for case in json.loads((FORMAT_1.parent / "format_1_actions.json").read_text()):
        assert run.predict(case["observation"])[0] == pytest.approx(case["proposal"], abs=1e-5)
        result = run.act(case["observation"], case["state"])
        assert result.action == pytest.approx(case["input"], abs=1e-2)
        assert result.status == case["status"]
    before = read(out / "summary.json")
    after = train(out=out, resume=True, trust=True, steps=before["steps"] + 16)
    assert after["steps"] == sum(after["steps_by_status"].values()) == before["steps"] + 16
    assert after.keys() >= before.keys()


@pytest.mark.parametrize(("env_id", "algo"), [("ACC", "ppo"), ("Quadrotor", "sac")])
def test_the_default_algorithm_is_that_of_the_first_preset(env_id, algo):
    assert new_settings({"env_id": f"DRCBF/{env_id}-v0", "algo": None}).algo == algo
    assert new_settings({"env_id": f"DRCBF/{env_id}-v0", "algo": "td3"}).algo == "td3"
