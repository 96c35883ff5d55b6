"""Noise, delay and parameters through the vector wrappers, training and the adversary."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import DesignError, certify
from drcbf_gym.agents import SafetyLayer, load_run, train
from drcbf_gym.evaluation import evaluate, replay
from drcbf_gym.filters.filter_file import differences
from drcbf_gym.wrappers import (
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
    SafetyWarning,
    estimate_model_error,
)
from scripts.testbed.imperfect import KINDS, NOISE, guarded, plant

RADAR = {"sensor_noise": (0.3, 0.2), "action_delay": 2}

for each in KINDS:
    gym.register(f"Imperfect{each.title()}-v0", partial(plant, each, "all", 80))
gym.register("KnownWall-v0", partial(plant, "barrier", "known", 80))


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_gives_what_single_wrappers_do(kind):
    makers, actions = [partial(plant, kind, "all", n) for n in (50, 70)], -np.ones((2, 1), "f")
    singles = gym.vector.SyncVectorEnv([lambda make=make: DRCBFWrapper(make()) for make in makers])
    batch, venv = DRCBFVectorWrapper(gym.vector.SyncVectorEnv(makers)), DummyVecEnv(makers)
    venv = DRCBFVecEnv(venv, parameters=lambda envs: envs.get_attr("parameters"))
    singles.reset(seed=0), batch.reset(seed=0), venv.reset()
    for _ in range(160):
        expected, found = singles.step(actions)[4], batch.step(actions)[4]
        for key in ("applied_action", "arrived_action", "guaranteed", "margin"):
            assert np.allclose(found[key], expected[key], atol=1e-5)
        assert found["guaranteed"][found["_guaranteed"]].all()
        assert all(info["guaranteed"] and not info["cost"] for info in venv.step(actions)[3])


def test_a_wrapper_needs_a_source_for_the_values():
    options = {"safety_filter": guarded("barrier", "known"), "state": lambda env: [2, 0]}
    with pytest.raises(ValueError, match="Pass parameters="):
        DRCBFWrapper(gym.make("Pendulum-v1"), **options)
    with pytest.raises(TypeError, match="a function of the environment"):
        DRCBFWrapper(gym.make("Pendulum-v1"), **options, parameters={"wall": 0})


@pytest.mark.parametrize("kind", KINDS)
def test_the_adversary_drives_the_noise_and_the_uncertain_mass(kind, tmp_path):
    found = evaluate(
        f"Imperfect{kind.title()}-v0", methods=["designed", "none"], episodes=4, out=tmp_path
    )
    safe, bare = found["methods"].values()
    assert found["adversary_drives"] == ["action", "noise", "hidden"]
    assert safe["violations"] == safe["steps_not_guaranteed"] == 0 < bare["violations"]
    path = tmp_path / safe["worst"][0]["file"]
    moves = np.load(path)["moves"]
    assert (np.abs(moves[:, :2]) <= NOISE.high).all() and (moves[:, :2] == NOISE.high).all(1).any()
    assert {*moves[:, 2]} in ({0.8}, {1.2})
    replay(path)


def test_a_run_keeps_its_filter_and_learns_through_the_layer(tmp_path):
    options = {"steps": 256, "n_envs": 2, "algo_args": {"n_steps": 64}}
    for env_id, layer, safety in (
        ("ImperfectPlan-v0", False, guarded("plan", "all")),
        ("KnownWall-v0", True, guarded("barrier", "known")),
    ):
        summary = train(env_id, out=tmp_path / env_id, layer=layer, **options)
        assert summary["violations"] == summary["steps_not_guaranteed"] == 0
        assert not differences(load_run(tmp_path / env_id).safety_filter, safety)


def test_the_layer_takes_parameters_and_refuses_a_delay():
    u, x = torch.tensor([[-1.0], [-1.0]], requires_grad=True), [[1.0, 0], [1.0, 0]]
    given = {"wall": torch.tensor([0.0, 1.0]), "mass": 1}
    SafetyLayer(guarded("barrier", "known"))(x, u, given).sum().backward()
    assert u.grad[:, 0].tolist() == pytest.approx([1, 0], abs=1e-3)
    with pytest.raises(TypeError, match="on their way to the plant"):
        SafetyLayer(guarded("barrier", "delay"))


def test_the_model_error_is_measured_with_the_parameters():
    env, system = plant("barrier", "known"), guarded("barrier", "known").system
    found = estimate_model_error(
        env, system, lambda e: e.state, steps=200, parameters=lambda e: e.parameters
    )
    assert len(found.seen) == 2 and np.abs([found.seen.low, found.seen.high]).max() < 5e-10


def test_the_car_with_a_radar_and_a_delay_is_proved_and_the_plain_filter_violates():
    found = evaluate("DRCBF/ACC-v0", env_args=RADAR, episodes=4)
    (safe,) = found["methods"].values()
    assert "sensor_noise" in found["adversary_drives"] and safe["least_margin"] < 2
    assert safe["violations"] == safe["steps_not_guaranteed"] == 0
    assert certify(DRCBFWrapper(gym.make("DRCBF/ACC-v0", **RADAR)).safety_filter).machine_checked
    plain = DRCBFWrapper(gym.make("DRCBF/ACC-v0")).safety_filter
    with pytest.warns(SafetyWarning, match="delays each action by 2 steps"):
        env = DRCBFWrapper(gym.make("DRCBF/ACC-v0", **RADAR), safety_filter=plain)
    (unsafe,) = evaluate(env, episodes=4)["methods"].values()
    assert unsafe["violations"] > 0 and unsafe["steps_not_guaranteed"] == unsafe["steps"]
    told = DRCBFWrapper(gym.make("DRCBF/ACC-v0", **RADAR)).safety_filter
    with pytest.warns(SafetyWarning, match="by 0 steps, and the filter expects 2"):
        DRCBFWrapper(gym.make("DRCBF/ACC-v0"), safety_filter=told)
    with pytest.warns(SafetyWarning, match="more noise than the filter allows"):
        DRCBFWrapper(gym.make("DRCBF/ACC-v0", sensor_noise=(0.3, 0)), safety_filter=plain)


def test_queued_braking_does_not_seem_to_reverse_a_stopped_car():
    """It brakes in full at standstill, and then asks for full throttle, again and again."""
    env = gym.make("DRCBF/SafeACC-v0", lead=0.0, disturbance="worst", **RADAR)
    env.reset(seed=0)
    predicted, speeds = env._adapter.shield.safety_filter.qp.estimator, []
    for k in range(590):
        info = env.step(np.float32([1 if k < 300 or k % 6 < 2 else -1]))[4]
        assert info["guaranteed"] and info["margin"] >= 0
        speeds.append(env.unwrapped.state[1])
    assert speeds.count(0) > 50 and info["margin"] < 5
    stops = env.unwrapped.safety_task().saturation
    ahead = predicted.forecast(np.array([[12.0, 0, 0]]), np.full((1, 2, 1), -7.85), stops)
    assert ahead.estimate[0] == pytest.approx([12, 0, 0])


@pytest.mark.parametrize(("env_id", "size"), [("DRCBF/ACC-v0", 1), ("DRCBF/UAVPoint-v0", 3)])
def test_the_shipped_plants_delay_and_measure_alike_alone_and_in_a_batch(env_id, size):
    options, random = RADAR | {"episode_seconds": 1.0}, np.random.default_rng(0)
    native, plain = (
        gym.make_vec(env_id, 2, mode, **options) for mode in ("vector_entry_point", "sync")
    )
    assert (native.reset(seed=0)[0] == plain.reset(seed=0)[0]).all()
    for actions in random.uniform(-1, 1, (60, 2, size)).astype(np.float32):
        assert (native.step(actions)[0] == plain.step(actions)[0]).all()

    late, prompt = gym.make(env_id, **RADAR).unwrapped, gym.make(env_id).unwrapped
    late.reset(seed=0), prompt.reset(seed=0)
    actions, errors = [np.zeros(size)] * 2 + [*random.uniform(-1, 1, (40, size))], []
    for old, new in zip(actions, actions[2:], strict=False):
        assert (late.step(new)[0] != prompt.step(old)[0]).any()
        assert (late.state == prompt.state).all()
        errors.append(np.abs(late.measured_state - late.state))
    shares = np.max(errors, axis=0) / late.safety_task().noise.high
    assert shares.min() > 0.8 and shares.max() <= 1


def test_the_drones_filter_refuses_with_the_reason():
    with pytest.raises(DesignError, match="escape manoeuvre needs an exact state"):
        gym.make("DRCBF/SafeUAVPoint-v0", method="kdrcbf", action_delay=1)
    for wrong, message in (
        ({"sensor_noise": (-1, 0)}, "negative"),
        ({"action_delay": -1}, "whole"),
    ):
        with pytest.raises(ValueError, match=message):
            gym.make("DRCBF/ACC-v0", **wrong)
