import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, SAC, TD3

from drcbf_gym.agents import AppliedActionBuffer
from drcbf_gym.wrappers import DRCBFWrapper
from tests.agents.ledge import STEPS, Ledge
from tests.safety.designs import simulated


def fill(algo, env, buffer):
    STEPS.clear()
    model = algo("MlpPolicy", env, buffer_size=40, replay_buffer_class=buffer, seed=0).learn(40)
    return model.policy.unscale_action(model.replay_buffer.actions[:, 0])


@pytest.mark.parametrize("algo", [SAC, TD3])
def test_applied_action_is_stored_where_sb3_stores_the_proposal(algo):
    assert fill(algo, Ledge(limit=1), None).max() > 2
    stored = fill(algo, Ledge(limit=1), AppliedActionBuffer)
    np.testing.assert_allclose(stored, [step["applied_action"] for step in STEPS], atol=1e-6)


def test_unwrapped_env_is_refused():
    with pytest.raises(ValueError, match="Wrap the environment"):
        fill(SAC, gym.make("Pendulum-v1"), AppliedActionBuffer)


def test_action_changed_outside_the_filter_is_refused():
    env = gym.wrappers.RescaleAction(Ledge(), np.float32(-1), np.float32(1))
    with pytest.raises(ValueError, match="outside DRCBFWrapper"):
        fill(SAC, env, AppliedActionBuffer)


def test_dqn_stores_the_discrete_action_that_was_applied():
    infos = []
    options = {"buffer_size": 300, "learning_starts": 300, "seed": 0}
    env = DRCBFWrapper(simulated("discrete"))
    model = DQN("MlpPolicy", env, replay_buffer_class=AppliedActionBuffer, **options)
    model.learn(300, callback=lambda found, _: infos.extend(found["infos"]) or True)
    assert model.replay_buffer.actions.ravel().tolist() == [i["applied_action"] for i in infos]
    assert any(info["correction"] for info in infos)
