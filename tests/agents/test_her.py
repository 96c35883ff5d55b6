"""Hindsight replay recomputes rewards, which must keep the penalty on corrections."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, SafetyTask, System
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFWrapper

LINE = System(1, lambda x: [0], lambda x: [1], inputs=Bounds([-1], [1]))
SAFETY = SafetyFilter(LINE, KDRCBF(lambda x: x[0], 1), 0.1)
GOALS = ("observation", "achieved_goal", "desired_goal")


class Reach(gym.Env):
    dt = 0.1
    action_space = gym.spaces.Box(-1, 1)
    observation_space = gym.spaces.Dict({name: gym.spaces.Box(-9, 9) for name in GOALS})

    def safety_task(self):
        return SafetyTask(SAFETY)

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -np.abs(achieved_goal - desired_goal).sum(axis=-1).astype(float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.array([0.01]), 0
        return self._observe(), {}

    def step(self, action):
        self.state, self.time = self.state + self.dt * action.astype(float), self.time + 1
        seen = self._observe()
        reward = self.compute_reward(seen["achieved_goal"], seen["desired_goal"], {})
        return seen, float(reward), False, self.time == 10, {}

    def _observe(self):
        return dict(zip(GOALS, np.float32([self.state, self.state, [1]]), strict=True))


WRAPPERS = [
    lambda penalty: DRCBFWrapper(Reach(), penalty=penalty),
    lambda penalty: DRCBFVecEnv(DummyVecEnv([Reach]), penalty=penalty),
]


def filled(env, **options):
    arguments = {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": options}
    return SAC("MultiInputPolicy", env, buffer_size=50, seed=0, **arguments).learn(40).replay_buffer


def assert_penalised(buffer, penalty):
    batch = buffer.sample(200)
    before, after = (
        seen["achieved_goal"].numpy() for seen in (batch.observations, batch.next_observations)
    )
    goals = batch.observations["desired_goal"].numpy()
    corrections = np.abs((after - before) / Reach.dt - batch.actions.numpy())
    assert (corrections[goals != 1] > 0.1).any()  # among the relabelled ones
    expected = -np.abs(after - goals) - penalty * corrections
    np.testing.assert_allclose(batch.rewards.numpy(), expected, atol=1e-3)


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_relabelled_reward_keeps_its_penalty(wrap):
    assert_penalised(filled(wrap(50.0), copy_info_dict=True), 50.0)
    assert_penalised(filled(wrap(0.0)), 0.0)


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_buffer_that_keeps_no_infos_is_refused(wrap):
    with pytest.raises(ValueError, match="copy_info_dict"):
        filled(wrap(50.0)).sample(8)


def test_only_a_goal_env_has_the_method_and_it_agrees_with_the_step():
    assert not gym.make("DRCBF/SafeACC-v0").has_wrapper_attr("compute_reward")
    env = WRAPPERS[0](50.0)
    env.reset(seed=0)
    seen, reward, *_, info = env.step(np.float32([-1]))
    assert env.compute_reward(seen["achieved_goal"], seen["desired_goal"], info) == reward < -40
