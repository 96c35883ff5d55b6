"""The library beside tools that do things their own way."""

import re
import signal
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import osqp
import pytest
import torch
from sb3_contrib import ARS
from stable_baselines3 import SAC
from typer.testing import CliRunner

from drcbf_gym import SafetyFilter, Status
from drcbf_gym.agents import AppliedActionBuffer, SafetyCallback, SafetyLayer
from drcbf_gym.cli import app
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import CostStep, DRCBFVectorWrapper, DRCBFWrapper, VectorCostStep

CAR, SAFE = "DRCBF/ACC-v0", "DRCBF/SafeACC-v0"
CLOSE = {"state": [30, 22, 20]}


def test_an_env_with_six_values_may_go_inside():
    class Silent(CostStep):
        def step(self, action):
            return *super().step(action)[:5], {}

    costs = {}
    for is_filtered in (True, False):
        env = Silent(gym.make(CAR, lead="constant"))
        env = CostStep(DRCBFWrapper(env)) if is_filtered else env
        env.reset(seed=0, options=CLOSE)
        costs[is_filtered] = sum(env.step(np.float32([1]))[2] for _ in range(40))
    assert costs[True] == 0 < costs[False]


@pytest.mark.parametrize("env_id", [CAR, SAFE])
def test_a_batch_has_its_six_value_step(env_id):
    envs = VectorCostStep(gym.make_vec(env_id, 2))
    envs.reset(seed=0, options=CLOSE)
    costs = np.array([envs.step(np.ones((2, 1)))[2] for _ in range(40)])
    assert costs.shape == (40, 2) and costs.any() == (env_id == CAR)
    with pytest.raises(ValueError, match="no 'cost'"):
        plain = VectorCostStep(gym.make_vec("Pendulum-v1", 2))
        plain.reset(), plain.step(np.ones((2, 1)))


def test_the_autoreset_mode_is_the_envs_own_whatever_its_metadata_says():
    modes = gym.vector.AutoresetMode
    for own, told in ((modes.SAME_STEP, modes.NEXT_STEP), (modes.NEXT_STEP, modes.SAME_STEP)):
        envs = gym.vector.SyncVectorEnv([lambda: gym.make(CAR)], autoreset_mode=own)
        envs.metadata = {"autoreset_mode": told}
        if own == modes.NEXT_STEP:
            assert DRCBFVectorWrapper(envs).safety_filter
        else:
            with pytest.raises(ValueError, match="same step"):
                DRCBFVectorWrapper(envs)


def test_applied_actions_are_stored_beside_dict_observations():
    env = gym.make(SAFE)
    space = gym.spaces.Dict({"seen": env.observation_space})
    env = gym.wrappers.TransformObservation(env, lambda seen: {"seen": seen}, space)
    options = {"buffer_size": 100, "learning_starts": 30, "batch_size": 8, "seed": 0}
    model = SAC("MultiInputPolicy", env, replay_buffer_class=AppliedActionBuffer, **options)
    applied = []
    model.learn(40, lambda names, _: applied.append(names["infos"][0]["applied_action"]) or True)
    assert np.allclose(model.replay_buffer.actions[:40, 0], applied, atol=1e-6)
    assert model.replay_buffer.sample(4).observations["seen"].shape == (4, 4)


def test_ars_is_counted_and_its_model_is_evaluated(tmp_path):
    env, callback = gym.make(SAFE, episode_seconds=2), SafetyCallback()
    model = ARS("LinearPolicy", env, n_delta=2, seed=0)
    inner = model.env
    model.learn(80, callback).save(tmp_path / "ars.zip")
    summary = callback.summary()
    assert (summary["steps"], summary["episodes"], summary["steps_not_guaranteed"]) == (80, 4, 0)
    assert model.env is inner
    assert evaluate(CAR, policy=tmp_path / "ars.zip", episodes=1, max_steps=5)["steps"] == 5


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_layer_cannot_be_frozen_into_a_graph():
    layer, given = (
        SafetyLayer(gym.make(SAFE).safety_filter),
        (torch.tensor([30.0, 22, 20]), torch.ones(1)),
    )
    for record in (torch.jit.trace, torch.export.export):
        with pytest.raises(Exception, match="freeze this one answer"):
            record(layer, given)


def test_an_interrupt_within_osqp_is_passed_on(monkeypatch):
    plain = gym.make(SAFE).safety_filter
    safety = SafetyFilter(plain.system, plain.barriers, plain.dt, "osqp")
    info = SimpleNamespace(status="interrupted", status_val=osqp.SolverStatus.OSQP_SIGINT)
    monkeypatch.setattr(osqp.OSQP, "solve", lambda *_, **__: SimpleNamespace(info=info))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            safety([16, 23, 20], [2.9])
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_command_gives_its_version():
    result = CliRunner().invoke(app, ["--version"])
    assert result.exit_code == 0 and re.fullmatch(r"drcbf-gym \d+\.\d+\S*\n", result.stdout)


def test_a_report_is_green_if_only_the_run_with_no_filter_violates(tmp_path):
    evaluate(CAR, methods=["kdrcbf", "none"], episodes=1, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert '<header class="safe">' in page and "; no filter: " in page
    assert len({*re.findall(r"--out (\S+\.gif)", page)}) == 2


def test_without_pybullet_a_quadrotor_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pybullet", None)
    assert gym.make("DRCBF/UAVPoint-v0").reset()
    for env_id in ("DRCBF/UAV-v0", "DRCBF/Quadrotor-v0"):
        with pytest.raises(gym.error.DependencyNotInstalled, match=r"\[quadrotor\]"):
            gym.make(env_id)


def test_numpy_to_torch_passes_the_status_and_the_alarm_on():
    env = gym.wrappers.NumpyToTorch(gym.make(SAFE))
    env.reset(seed=0, options={"state": torch.tensor(CLOSE["state"])})
    info = [env.step(torch.ones(1))[4] for _ in range(40)][-1]
    assert info["status"] is Status.CORRECTED and info["alarm"] == "" and info["guaranteed"]
    assert isinstance(info["applied_action"], torch.Tensor)


@pytest.mark.parametrize("mode", [None, "sync"])
def test_so_does_numpy_to_torch_on_a_batch(mode):
    envs = gym.wrappers.vector.NumpyToTorch(gym.make_vec(SAFE, 2, mode, episode_seconds=0.2))
    envs.reset(seed=0)
    infos = [envs.step(torch.zeros(2, 1))[4] for _ in range(12)]
    assert (infos[0]["status"] == "UNCHANGED").all() and (infos[0]["alarm"] == "").all()
    assert isinstance(infos[0]["guaranteed"], torch.Tensor) and infos[0]["guaranteed"].all()
    assert any("_guaranteed" not in info or not info["_guaranteed"].any() for info in infos)
