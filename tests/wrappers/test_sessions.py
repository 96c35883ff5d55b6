"""A filter with memory, written with the public names alone."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import Filter, FilterResult, Session, Shield, Status
from drcbf_gym.agents import SafetyLayer
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFVecEnv, DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning
from tests.wrappers.test_snapshot import LEFT, LINE, Line


class Retreat(Filter):
    """Near the wall it backs away, and goes on doing so for five steps."""

    def __init__(self):
        super().__init__(LINE, {"wall": lambda x: x[0] - 5}, dt=0.1)

    def start(self, batch_shape=()):
        return RetreatSession(batch_shape)


class RetreatSession(Session):
    def __init__(self, batch_shape):
        super().__init__(batch_shape)
        self.steps_left = np.zeros(batch_shape, int)

    def reset(self, state, mask=None):
        self.steps_left = np.where(True if mask is None else mask, 0, self.steps_left)
        return state[..., 0] >= 5

    def decide(self, state, proposal, mask=None):
        left = np.where(state[..., 0] < 5.15, 5, np.maximum(self.steps_left - 1, 0))
        self.steps_left = np.where(True if mask is None else mask, left, self.steps_left)
        action = np.where(left[..., None] > 0, 1.0, proposal)
        statuses = np.array([Status.UNCHANGED, Status.ESCAPE], object)
        return FilterResult(action, statuses[1 * (left > 0)], state[..., 0] >= 5)

    def observe(self, state, mask=None):
        return np.where(state[..., 0] > 6.5, "it has gone too far", "")[()]


def limited():
    return gym.wrappers.TimeLimit(Line(), 11)


def single():
    return DRCBFWrapper(limited(), safety_filter=Retreat(), state=lambda e: e.unwrapped.state)


FIRST_EPISODE = [-1] * 9 + [1] * 2


def test_it_remembers_within_an_episode_and_starts_afresh_in_the_next():
    env = DRCBFWrapper(Line(), safety_filter=Retreat(), state=lambda e: e.state)
    for steps in (11, 15):
        env.reset()
        infos = [env.step(LEFT)[4] for _ in range(steps)]
        assert [i["applied_action"][0] for i in infos] == ([-1] * 9 + [1] * 5 + [-1])[:steps]
        assert all(info["guaranteed"] for info in infos)


def test_the_vector_wrapper_runs_it():
    batch = gym.vector.SyncVectorEnv([limited] * 2)
    envs = DRCBFVectorWrapper(batch, safety_filter=Retreat(), state=lambda e: e.get_attr("state"))
    envs.reset()
    infos = [envs.step([LEFT, 0 * LEFT])[4] for _ in range(23)]
    del infos[11]  # the step that resets
    assert [info["applied_action"][:, 0].tolist() for info in infos] == [
        [a, 0] for a in FIRST_EPISODE * 2
    ]
    assert all(info["guaranteed"].all() for info in infos)


def test_the_sb3_wrapper_runs_it():
    envs = DRCBFVecEnv(
        DummyVecEnv([limited] * 2), safety_filter=Retreat(), state=lambda e: e.get_attr("state")
    )
    envs.reset()
    infos = [envs.step(np.array([LEFT, 0 * LEFT]))[3][0] for _ in range(22)]
    assert [info["applied_action"][0] for info in infos] == FIRST_EPISODE * 2
    assert all(info["guaranteed"] for info in infos)


def test_evaluate_runs_it_and_its_twin_violates():
    found = evaluate(single(), policy=lambda _: LEFT, methods=["own", "none"], episodes=2)[
        "methods"
    ]
    assert found["own"]["violations"] == 0 < found["none"]["violations"]
    assert found["own"]["steps_by_status"] == {"UNCHANGED": 18, "ESCAPE": 4}


def test_what_it_observes_is_an_alarm():
    shield = Shield(Retreat())
    shield.reset([6.45])
    shield([6.45], [1.0])
    with pytest.warns(SafetyWarning, match="gone too far"):
        assert not shield.check([6.55]).guaranteed


def test_alone_it_answers_as_at_a_start_and_a_layer_refuses_it():
    assert Retreat().contains([6.0]) and Retreat()([5.1], [-1.0]).status == Status.ESCAPE
    with pytest.raises(TypeError, match="what its session remembers"):
        SafetyLayer(Retreat())
