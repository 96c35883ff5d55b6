"""Training counts each of the environment's own steps, whatever its wrappers pass on."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RepeatAction
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, SafetyTask, System
from drcbf_gym.agents import SafetyCallback, train
from drcbf_gym.agents.tally import Tally
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFWrapper, SafetyWarning

pytestmark = pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")

LINE = System(1, lambda x: [0], lambda x: [1], inputs=Bounds([-1], [1]))
SMALL = {"n_steps": 8, "batch_size": 8, "n_epochs": 1}


class Jumper(gym.Env):
    """Whatever the action, it is beyond the wall on the second of every four steps.

    Its episodes last 8 steps, and every other start is beyond the wall too.
    """

    dt, wall, resets = 0.1, 0.0, 0
    action_space, observation_space = gym.spaces.Box(-1, 1), gym.spaces.Box(-9, 9)

    def __init__(self, has_cost=True, later_wall=0.0):
        self.has_cost, self.later_wall = has_cost, later_wall

    def safety_task(self):
        def build():
            return SafetyFilter(LINE, KDRCBF(lambda x: x[0] - self.wall, 5), self.dt)

        return SafetyTask({"own": build})

    def reset(self, *, seed=None, options=None):
        self.resets, self.time = self.resets + 1, 0
        self.state = np.array([-1.0 if self.resets % 2 else 3.0])
        return np.float32(self.state), {}

    def step(self, action):
        self.time += 1
        self.wall = self.later_wall if self.time > 1 or self.resets > 2 else 0.0
        self.state = np.array([-0.5 if self.time % 4 == 2 else 2.0])
        info = {"cost": float(self.state[0] < 0), "margin": self.state[0]} if self.has_cost else {}
        return np.float32(self.state), 1.0, False, self.time == 8, info


class Forgetful(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}


class Summing(gym.Wrapper):
    def step(self, action):
        steps = [self.env.step(action) for _ in range(4)]
        return steps[-1][0], 4.0, *steps[-1][2:4], {"cost": sum(s[4]["cost"] for s in steps)}


class RepeatBatch(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        return [self.venv.step(self.actions) for _ in range(4)][-1]


def repeated(is_filtered=True, **arguments):
    env = Jumper(**arguments)
    return RepeatAction(DRCBFWrapper(env) if is_filtered else env, 4)


gym.register("RepeatedJumper-v0", repeated)
gym.register("Jumper-v0", Jumper)


def counted(envs, *more):
    """The summary of 8 of the agent's steps."""
    callback = SafetyCallback()
    PPO("MlpPolicy", envs, device="cpu", **SMALL).learn(8, [callback, *more])
    envs.close()
    return callback.summary()


def assert_whole(summary, is_filtered=True):
    """Those are 32 of the environment's steps, in 4 episodes."""
    assert (summary["steps"], summary["env_steps"], summary["steps_unmeasured"]) == (8, 32, 0)
    assert (summary["violations"], summary["violating_episodes"]) == (8, 4)
    assert (summary["least_margin"], summary["recent_task_return"]) == (-0.5, 8)
    assert summary["redrawn_starts"] == 4 * is_filtered
    assert sum(summary["steps_by_status"].values()) == 32 * is_filtered
    assert summary["alarms"] >= 16 * is_filtered


@pytest.mark.parametrize("has_cost", [True, False])
@pytest.mark.parametrize("is_filtered", [True, False])
@pytest.mark.parametrize("kind", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_each_step_of_an_outer_repeat_is_counted(kind, is_filtered, has_cost):
    assert_whole(counted(kind([partial(repeated, is_filtered, has_cost=has_cost)])), is_filtered)


@pytest.mark.parametrize("wrap", [Summing, lambda env: Forgetful(RepeatAction(env, 4))])
def test_so_is_each_step_of_a_wrapper_that_rewrites_the_info(wrap):
    assert_whole(counted(wrap(DRCBFWrapper(Jumper()))))


@pytest.mark.parametrize("has_cost", [True, False])
def test_so_is_each_step_of_a_repeat_around_a_filtered_batch(has_cost):
    assert_whole(counted(RepeatBatch(DRCBFVecEnv(DummyVecEnv([partial(Jumper, has_cost)])))))


def test_a_repeat_inside_the_filter_does_not_hide_a_violation():
    with pytest.warns(SafetyWarning, match="changes or repeats"):
        summary = counted(DRCBFWrapper(RepeatAction(Jumper(), 4)))
    assert (summary["env_steps"], summary["violations"], summary["least_margin"]) == (8, 8, -0.5)


def test_a_violation_that_only_an_outer_wrapper_reports_counts():
    class Strict(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"cost": 1.0}

    assert counted(Strict(repeated(has_cost=False, later_wall=-9.0)))["violations"] == 8


def test_the_users_own_constraint_measures_and_not_its_snapshot():
    summary = counted(DRCBFWrapper(Jumper(has_cost=False, later_wall=2.5)))
    assert (summary["violations"], summary["least_margin"]) == (7, -3.0)


def test_two_callbacks_both_count_and_leave_the_env_as_it_was():
    env, other = repeated(), SafetyCallback()
    assert counted(env, other) == other.summary()
    assert_whole(other.summary())
    assert "step" not in vars(env.unwrapped)


@pytest.mark.parametrize("subprocesses", [False, True])
def test_train_counts_them_too(tmp_path, subprocesses):
    options = {"method": "none", "n_envs": 1, "subprocesses": subprocesses, "algo_args": SMALL}
    summary = train("RepeatedJumper-v0", out=tmp_path / "run", steps=8, **options)
    assert_whole(summary)
    assert summary["finished"]


@pytest.mark.parametrize("method", ["own", "none"])
def test_train_measures_an_env_with_no_cost_by_its_constraints(tmp_path, method):
    options = {"n_envs": 1, "algo_args": SMALL, "env_args": {"has_cost": False}}
    summary = train("Jumper-v0", out=tmp_path / "run", steps=8, method=method, **options)
    assert (summary["violations"], summary["steps_unmeasured"]) == (2, 0)


def test_a_checkpoint_from_before_these_counts_resumes():
    old, tally = Tally().state() | {"steps": 5}, Tally()
    del old["env_steps"], old["redrawn_starts"]
    tally.restore(old)
    assert (tally.env_steps, tally.redrawn_starts) == (5, 0)


class Itemized(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"task_reward": reward}


@pytest.mark.parametrize(
    "wrap", [lambda env: Itemized(RepeatAction(env, 4)), lambda env: RepeatAction(Itemized(env), 4)]
)
def test_a_wrappers_task_reward_is_not_added_to_the_reward(wrap):
    assert counted(DummyVecEnv([lambda: wrap(Jumper())]))["recent_task_return"] == 8
