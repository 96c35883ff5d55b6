"""A designed filter, through each wrapper and the tools around them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import Status
from drcbf_gym.agents import load_run, train
from drcbf_gym.evaluation import evaluate, replay
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFVectorWrapper, DRCBFWrapper, estimate_model_error
from tests.safety.designs import PLANTS, designed, simulated

KINDS = {"cart": np.float32([1]), "discrete": 2}

for kind in ("cart", "discrete", "update"):
    gym.register(f"Designed{kind.title()}-v0", partial(simulated, kind, 60))


@pytest.mark.parametrize("name", KINDS)
def test_both_vector_wrappers_keep_a_plan_for_each_env(name):
    makers, actions = [partial(simulated, name, n) for n in (30, 45)], np.array([KINDS[name]] * 2)
    envs, venv = (
        DRCBFVectorWrapper(gym.vector.SyncVectorEnv(makers)),
        DRCBFVecEnv(DummyVecEnv(makers)),
    )
    envs.reset(seed=0)
    venv.reset()
    corrected = 0
    for _ in range(100):
        info = envs.step(actions)[4]
        assert info["guaranteed"][info["_guaranteed"]].all() and not info["cost"].any()
        for each in venv.step(actions)[3]:
            assert each["guaranteed"] and not each["cost"]
            corrected += each["correction"] > 0
    assert corrected > 20


def test_asking_for_the_action_changes_nothing():
    asked, plain = (DRCBFWrapper(simulated()) for _ in range(2))
    asked.reset(seed=0), plain.reset(seed=0)
    for _ in range(60):
        asked.action(np.float32([-1]))
        expected = asked.action(np.float32([1]))
        for env in (asked, plain):
            assert env.step(np.float32([1]))[4]["applied_action"] == expected


def test_discrete_actions_may_start_anywhere_and_are_checked():
    class Shifted(gym.Wrapper):
        action_space = gym.spaces.Discrete(3, start=5)

        def step(self, action):
            return self.env.step({5: 0, 6: 1, 7: 2}[action])

    env = DRCBFWrapper(Shifted(simulated("discrete")))
    env.reset(seed=0)
    infos = [env.step(7)[4] for _ in range(60)]
    assert all(info["guaranteed"] for info in infos) and {i["correction"] for i in infos} == {0, 1}
    assert all((i["applied_action"] == 7) == (i["status"] == Status.UNCHANGED) for i in infos)
    for wrong in (0, 8, 5.5, "left", [5]):
        with pytest.raises(ValueError, match=r"from 5 to 7|has shape"):
            env.step(wrong)


def test_a_discrete_space_needs_a_row_for_each_action():
    options = {"state": lambda env: env.unwrapped.state[:2]}
    with pytest.raises(ValueError, match="has 3 rows"):
        DRCBFWrapper(gym.make("CartPole-v1"), safety_filter=designed("discrete"), **options)
    with pytest.raises(ValueError, match="pass actions= to `design`"):
        DRCBFWrapper(gym.make("CartPole-v1"), safety_filter=designed("cart"), **options)


@pytest.mark.parametrize(("name", "bound"), [("discrete", 0.1), ("update", 0.01)])
def test_the_models_error_is_measured_in_each_form(name, bound):
    system, _, options = PLANTS[name]
    error = estimate_model_error(simulated(name), system, lambda e: e.state, steps=500, **options)
    assert error.seen.high[1] == pytest.approx(bound)


@pytest.mark.parametrize("name", ["Cart", "Discrete", "Update"])
def test_the_adversary_breaks_only_the_unfiltered_plant_and_replays(name, tmp_path):
    found = evaluate(f"Designed{name}-v0", methods=["designed", "none"], episodes=4, out=tmp_path)
    safe, unsafe = (found["methods"][each] for each in ("designed", "none"))
    assert safe["violations"] == safe["steps_not_guaranteed"] == 0 < unsafe["violations"]
    path = min(tmp_path.glob("worst/designed*"))
    assert replay(path).guaranteed.all()


@pytest.mark.parametrize("name", ["Cart", "Discrete"])
def test_training_keeps_the_filter_with_the_run(name, tmp_path):
    options = {"n_envs": 2, "algo_args": {"n_steps": 64}, "subprocesses": False}
    summary = train(f"Designed{name}-v0", out=tmp_path / "run", steps=128, **options)
    assert summary["violations"] == 0
    train(out=tmp_path / "run", steps=256, resume=True)
    run = load_run(tmp_path / "run")
    assert repr(run.safety_filter) == repr(designed(name.lower()))
    assert run.act(np.zeros(2), [0, 0]).guaranteed
