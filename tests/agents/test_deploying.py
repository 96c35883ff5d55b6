"""`Run.act` drives a plant with the guarantee that the run trained with."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

from drcbf_gym import Bounds, Status
from drcbf_gym.agents import load_run
from drcbf_gym.wrappers import DRCBFWrapper, SafetyWarning
from scripts.testbed.imperfect import KINDS, guarded, plant
from scripts.testbed.simulated import Simulated
from tests.agents.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::drcbf_gym.wrappers.SafetyWarning")


def reckless(folder, env_id, action=-1.0, method="designed", **options):
    """A run whose policy always asks for that action."""
    if not (folder / "model.zip").exists():
        quick(folder, env_id=env_id, method=method, steps=16, n_envs=1, **options)
    run = load_run(folder)
    with torch.no_grad():
        run.model.policy.action_net.weight.zero_()
        run.model.policy.action_net.bias.fill_(action)
    return run


@pytest.fixture
def cart_run(tmp_path, monkeypatch):
    def make(kind, case):
        spec = gym.envs.registration.EnvSpec("Deployed-v0", partial(plant, kind, case))
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return reckless(tmp_path, spec.id)

    return make


def drive(run, env, steps=120):
    """Each step's result and cost. The cart's action is half its input."""
    for _ in range(steps):
        result = run.act(env.measured, env.measured, parameters=env.parameters or None)
        yield result, env.step(result.action / 2)[4]["cost"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_acts_as_the_wrapper_does_under_noise_delay_and_parameters(cart_run, kind):
    run, env, wrapped = cart_run(kind, "all"), plant(kind, "all"), DRCBFWrapper(plant(kind, "all"))
    statuses = set()
    for seed in (0, 1):
        env.reset(seed=seed), wrapped.reset(seed=seed)
        if seed:  # the first episode starts by itself
            assert run.reset(env.measured, parameters=env.parameters)
        for result, cost in drive(run, env):
            info = wrapped.step(np.float32([-1]))[4]
            statuses.add(result.status)
            assert result.guaranteed and not cost
            assert result.action / 2 == pytest.approx(info["applied_action"], abs=2e-3)
    assert Status.CORRECTED in statuses
    env.reset(seed=0)
    assert any(env.step(run.predict(env.measured)[0])[4]["cost"] for _ in range(120))


def test_each_row_of_a_batch_has_its_own_plan_and_its_own_episodes(cart_run):
    run, envs = cart_run("plan", "all"), [plant("plan", "all") for _ in range(2)]

    def read():
        walls = np.array([env.parameters["wall"] for env in envs])
        return np.array([env.measured for env in envs]), {"wall": walls}

    envs[0].reset(seed=0), envs[1].reset(seed=1)
    for step in range(140):
        if step == 60:
            envs[1].reset(seed=2)
            assert run.reset(read()[0], [False, True], read()[1])[1]
        states, parameters = read()
        result = run.act(states, states, parameters=parameters)
        assert result.guaranteed.all()
        assert not any(e.step(u / 2)[4]["cost"] for e, u in zip(envs, result.action, strict=True))


def test_a_plant_that_breaks_its_model_loses_the_guarantee(cart_run):
    run = cart_run("barrier", "exact")
    assert run.act([0, 0], [3, 0]).guaranteed and run.act([0, 0], [1, 0]).guaranteed  # no episode
    assert run.reset([3, 0]) and run.act([0, 0], [3, 0]).guaranteed
    with pytest.warns(SafetyWarning, match="does not hold"):
        assert not run.act([0, 0], [1, 0]).guaranteed
    assert run.shield.alarm and not run.reset([-1, 0])


def test_a_run_that_trained_with_no_guarantee_is_deployed_with_none(tmp_path, monkeypatch):
    def slow():
        env = Simulated(guarded("barrier", "exact"), Bounds([3, 0], [4, 0]))
        env.dt = 0.1  # twice the filter's
        return env

    monkeypatch.setitem(gym.registry, "Slow-v0", gym.envs.registration.EnvSpec("Slow-v0", slow))
    with pytest.warns(SafetyWarning):
        run = reckless(tmp_path, "Slow-v0")
    with pytest.warns(SafetyWarning, match="shorter than the environment's step"):
        assert not run.act([0, 0], [3, 0]).guaranteed


def test_a_car_that_brakes_at_a_standstill_raises_no_alarm(tmp_path):
    run = reckless(tmp_path, "DRCBF/ACC-v0", method="kdrcbf")
    env = run.make_env()
    observation, _ = env.reset(seed=0)
    assert run.reset(env.unwrapped.state)
    for _ in range(120):
        assert run.act(observation, env.unwrapped.state).guaranteed
        observation = env.step(np.float32([-1]))[0]
    assert env.unwrapped.state[1] == 0
