"""One suite over the three wrappers, which must judge every step alike."""

import warnings
from contextlib import nullcontext
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from drcbf_gym import HOCBF, KDRCBF, Bounds, SafetyFilter, SafetyTask
from drcbf_gym.wrappers import (
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
    ModelMismatchError,
    SafetyWarning,
)
from tests.wrappers.boat import MODEL, Boat, quay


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
    kind = DummyVecEnv

    def __init__(self, make, **options):
        self.env = DRCBFVecEnv(self.kind([make]), **options)
        self.env.seed(0)
        self.env.reset()

    def parts(self, transition):
        return transition[1][0], transition[3][0]


class SB3InAnotherProcess(SB3):
    kind = staticmethod(partial(SubprocVecEnv, start_method="fork"))


@pytest.fixture(params=[Single, Vector, InAnotherProcess, SB3, SB3InAnotherProcess])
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
        ({}, gym.wrappers.MaxAndSkipObservation),
        ({}, atari_wrappers.MaxAndSkipEnv),
        ({}, lambda env: gym.wrappers.RepeatAction(env, 2)),
    ],
)
def test_what_voids_the_guarantee_is_said_at_once(wrap, options, around):
    with pytest.warns(SafetyWarning, match="No step will be guaranteed"):
        env = wrap(options, around)
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):  # a repeat's alarm
        assert not env.step(0)[1]["guaranteed"]


@pytest.mark.parametrize("action", [np.nan, np.inf])
def test_a_bad_action_is_refused_and_the_episode_goes_on(wrap, action):
    env = wrap()
    with pytest.raises(ValueError, match="not finite"):
        env.step(action)
    assert env.step(0)[1]["guaranteed"]


def pose(env):
    env = env.unwrapped
    return env.pose if isinstance(env, gym.Env) else env.get_attr("pose")


class Undescribed(Boat):
    safety_task = None


@pytest.mark.parametrize("cost", [0.0, 1.0, np.zeros(2), np.array([0.0, 1.0])])
def test_a_cost_refutes_the_guarantee_of_an_env_with_no_task_too(wrap, cost):
    options = {"safety_filter": quay(KDRCBF), "state": pose}
    env = wrap(options, lambda _: Undescribed(script={"cost": cost}))
    with (
        pytest.warns(SafetyWarning, match="reports a violation") if np.any(cost) else nullcontext()
    ):
        assert env.step(0)[1]["guaranteed"] == (not np.any(cost))


def test_the_last_step_of_an_episode_is_monitored_too(wrap):
    assert wrap(steps=1).step(0)[1]["guaranteed"]
    for arguments, alarm in [({"gale": 2.0}, "speed is"), ({"script": {"leak": "leaks"}}, "leaks")]:
        with pytest.warns(SafetyWarning, match=alarm):
            _, info = wrap(steps=1, **arguments).step(0)
        assert not info["guaranteed"] and alarm in info["alarm"]


class Namesakes(gym.Wrapper):
    """Its attributes have the names of the boat's, and other meanings."""

    pose, dt, leak = np.array([100.0, 0.0]), 7.0, "not the boat's"


def test_the_envs_own_attributes_are_read_and_not_a_wrappers(wrap):
    env = wrap(around=Namesakes)
    infos = [env.step(5)[1] for _ in range(70)]
    assert all(info["guaranteed"] and not info["cost"] for info in infos)
    assert any(info["correction"] for info in infos)


def test_an_env_is_not_taken_for_a_wrapper_because_of_its_attributes(wrap):
    class Recording(Boat):
        action, num_repeats = None, 3

    assert wrap(around=lambda _: Recording()).step(0)[1]["guaranteed"]


class Tidal(Boat):
    """Its barrier captures the shore, which moves in the second step."""

    shore = 0.0

    def safety_task(self):
        def build():
            return SafetyFilter(MODEL, KDRCBF(lambda x: x[0] - self.shore, (1, 20)), self.dt)

        return SafetyTask({"own": build}, state="pose")

    def step(self, action):
        self.shore = -0.1 * self.time
        return super().step(action)


def test_a_captured_value_that_moves_is_noticed_in_whichever_process_it_lives(wrap):
    env = wrap(around=lambda _: Tidal())
    assert env.step(0)[1]["guaranteed"]
    with pytest.warns(SafetyWarning, match="has changed since the filter took its snapshot"):
        assert not env.step(0)[1]["guaranteed"]


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_so_is_one_that_moves_in_only_the_second_env_of_a_batch(kind):
    class Still(Tidal):
        step = Boat.step

    envs = DRCBFVectorWrapper(kind([Still, Tidal]))
    envs.reset(seed=0)
    assert envs.step(np.zeros((2, 1)))[4]["guaranteed"].all()
    with pytest.warns(SafetyWarning, match=r"in environment 1, .* has changed"):
        assert envs.step(np.zeros((2, 1)))[4]["guaranteed"].tolist() == [True, False]
    envs.close()
