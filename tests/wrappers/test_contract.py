"""One suite over the three wrappers, which must judge every step alike."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import HOCBF, KDRCBF, Bounds
from drcbf_gym.wrappers import (
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
    ModelMismatchError,
    SafetyWarning,
)
from drcbf_gym.wrappers.batch_adapter import MARKS
from tests.wrappers.boat import Boat, quay


class Single:
    def __init__(self, make, **options):
        self.env = DRCBFWrapper(make(), **options)
        self.env.reset(seed=0)

    def step(self, action):
        return self.parts(self.env.step(np.float32([action])))

    def parts(self, transition):
        """The reward and the info."""
        return transition[1], transition[4]


class Vector(Single):
    kind = gym.vector.SyncVectorEnv

    def __init__(self, make, **options):
        self.env = DRCBFVectorWrapper(self.kind([make]), **options)
        self.env.reset(seed=0)

    def step(self, action):
        return self.parts(self.env.step(np.float32([[action]])))

    def parts(self, transition):
        return transition[1][0], {key: values[0] for key, values in transition[4].items()}


class InAnotherProcess(Vector):
    kind = gym.vector.AsyncVectorEnv


class SB3(Vector):
    def __init__(self, make, **options):
        self.env = DRCBFVecEnv(DummyVecEnv([make]), **options)
        self.env.seed(0)
        self.env.reset()

    def parts(self, transition):
        return transition[1][0], transition[3][0]


@pytest.fixture(params=[Single, Vector, InAnotherProcess, SB3])
def wrap(request):
    made = []

    def wrap(options=None, around=lambda env: env, **arguments):
        made.append(request.param(lambda: around(Boat(**arguments)), **options or {}))
        return made[-1]

    with warnings.catch_warnings(action="error", category=SafetyWarning):
        yield wrap
    for each in made:
        each.env.close()


def test_full_throttle_is_corrected_and_charged_for_and_violates_only_without_the_filter(wrap):
    env, bare = wrap({"penalty": 0.5}), Boat()
    steps = [env.step(5) for _ in range(70)]
    assert all(info["guaranteed"] and not info["cost"] for _, info in steps)
    assert {info["status"] for _, info in steps} == {"UNCHANGED", "CORRECTED"}
    for reward, info in steps:
        assert info["correction"] == pytest.approx(5 - info["applied_action"][0])
        assert reward == pytest.approx(info["task_reward"] - 0.5 * info["correction"], abs=1e-6)
    bare.reset(seed=0)
    assert any(bare.step([5])[4]["cost"] for _ in range(70))


@pytest.mark.parametrize("cost", [1.0, np.nan, np.inf, True])
def test_a_cost_refutes_the_guarantee(wrap, cost):
    with pytest.warns(SafetyWarning, match="reports a violation within the step"):
        _, info = wrap(script={"cost": cost}).step(0)
    assert not info["guaranteed"] and info["alarm"]
    with pytest.warns(SafetyWarning, match="do not cover the environment's"):
        _, info = wrap({"safety_filter": quay(KDRCBF)}, script={"cost": cost}).step(0)
    assert not info["guaranteed"] and not info["alarm"]


@pytest.mark.parametrize("script", [{}, {"cost": 0}, {"cost": -1.0}])
def test_no_cost_is_no_evidence(wrap, script):
    assert wrap(script=script).step(0)[1]["guaranteed"]


@pytest.mark.parametrize(
    ("arguments", "alarm"),
    [
        ({"gale": 2.0}, "speed is"),
        ({"script": {"leak": "it leaks"}}, "it leaks"),
        ({"gale": np.nan}, "the state is"),
    ],
)
def test_an_alarm_clears_the_guarantee_and_warns_or_raises(wrap, arguments, alarm):
    with pytest.warns(SafetyWarning, match=alarm):
        _, info = wrap(**arguments).step(0)
    assert not info["guaranteed"] and alarm in info["alarm"]
    env = wrap({"on_alarm": "raise"}, **arguments)
    with pytest.raises(ModelMismatchError, match=alarm) as caught:
        env.step(0)
    assert env.parts(caught.value.transition)[1]["alarm"] == info["alarm"]


def test_a_saturation_that_no_proof_covers_clears_it_without_an_alarm(wrap):
    env = wrap(saturation=Bounds([-np.inf, -0.01], [np.inf, np.inf]))
    with pytest.warns(SafetyWarning, match="state saturation"):
        _, info = env.step(0)
    assert not info["guaranteed"] and not info["alarm"]
    assert env.step(5)[1]["guaranteed"]


def test_a_baseline_is_never_guaranteed_and_needs_no_warning(wrap):
    assert not wrap({"safety_filter": quay(HOCBF)}).step(0)[1]["guaranteed"]


@pytest.mark.parametrize(
    ("options", "around"),
    [
        ({"env_dt": 0.2}, lambda env: env),
        ({}, partial(gym.wrappers.StickyAction, repeat_action_probability=0.0)),
        ({}, lambda env: gym.wrappers.TransformAction(env, lambda a: a, None)),
        ({}, DRCBFWrapper),
    ],
)
def test_what_voids_the_guarantee_is_said_at_once(wrap, options, around):
    with pytest.warns(SafetyWarning, match="No step will be guaranteed"):
        env = wrap(options, around)
    assert not env.step(0)[1]["guaranteed"]


@pytest.mark.parametrize("action", [np.nan, np.inf])
def test_a_bad_action_is_refused_and_the_episode_goes_on(wrap, action):
    env = wrap()
    with pytest.raises(ValueError, match="not finite"):
        env.step(action)
    assert env.step(0)[1]["guaranteed"]


@pytest.mark.parametrize(
    ("kind", "around"),
    [
        ("DRCBFWrapper", DRCBFWrapper),
        ("StickyAction", lambda env: gym.wrappers.StickyAction(env, 0.1)),
        ("MaxAndSkipObservation", gym.wrappers.MaxAndSkipObservation),
        ("MaxAndSkipObservation", atari_wrappers.MaxAndSkipEnv),
        ("RepeatAction", lambda env: gym.wrappers.RepeatAction(env, 2)),
    ],
)
def test_the_marks_of_a_wrapper_in_another_process_are_really_its_own(kind, around):
    assert all(map(around(Boat()).has_wrapper_attr, MARKS[kind]))
    assert not any(map(gym.wrappers.TimeLimit(Boat(), 9).has_wrapper_attr, MARKS[kind]))
