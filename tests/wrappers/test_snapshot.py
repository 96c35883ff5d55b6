"""A filter holds a snapshot of its functions. The wrappers notice when the functions move on."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from drcbf_gym import KDRCBF, Bounds, SafetyFilter, System, certify, tune
from drcbf_gym.wrappers import (
    DRCBFVecEnv,
    DRCBFVectorWrapper,
    DRCBFWrapper,
    ModelMismatchError,
    SafetyWarning,
)

LEFT = np.float32([-1])
LINE = System(1, lambda x: [0], lambda x: [1], inputs=Bounds([-1], [1]), domain=Bounds([-9], [20]))


class Line(gym.Env):
    dt = 0.1
    action_space, observation_space = gym.spaces.Box(-1, 1), gym.spaces.Box(-99, 99)

    def __init__(self, walls=()):
        self.walls, self.wall = iter(walls), 0.0

    def reset(self, *, seed=None, options=None):
        self.state, self.wall = np.array([6.0]), next(self.walls, self.wall)
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.state + self.dt * action
        return self.state.astype(np.float32), 0.0, False, False, {}


def wrapped(b, env=None, system=LINE, **options):
    safety = SafetyFilter(system, KDRCBF(b, 5, name="wall"), 0.1)
    return DRCBFWrapper(env or Line(), safety_filter=safety, state=lambda e: e.state, **options)


def infos(env, steps):
    return [env.step(LEFT)[4] for _ in range(steps)]


def test_a_wall_that_moves_within_an_episode_is_reported_at_once():
    wall = [0.0]
    env = wrapped(lambda x: x[0] - wall[0])
    env.reset()
    assert all(info["guaranteed"] for info in infos(env, 3))
    wall[0] = 5
    with pytest.warns(SafetyWarning, match="'wall' has changed since the filter took its snapshot"):
        later = infos(env, 30)
    assert env.unwrapped.state[0] < 5
    assert not any(info["guaranteed"] for info in later) and all(info["alarm"] for info in later)
    assert env.safety_filter([1.0], [0.0]).guaranteed  # a direct call uses the snapshot
    with pytest.warns(SafetyWarning, match="snapshot alone"):
        certify(env.safety_filter)


def test_one_that_each_reset_moves_is_reported_for_those_episodes_alone():
    line = Line([0.0, 3.0, 0.0])
    # At the start the other wall is nearer, so the value there has not changed.
    env, shares = wrapped(lambda x: np.minimum(x[0] - line.wall, 7 - x[0]), line), []
    with pytest.warns(SafetyWarning, match="the System's parameters="):
        for _ in range(3):
            env.reset()
            shares.append(np.mean([info["guaranteed"] for info in infos(env, 100)]))
    assert shares == [1, 0, 1]


def test_it_can_raise():
    line = Line([2.0])
    env = wrapped(lambda x: x[0] - line.wall, line, on_alarm="raise")
    with pytest.warns(SafetyWarning):
        env.reset()
    with pytest.raises(ModelMismatchError, match="has changed"):
        env.step(LEFT)


def test_a_model_is_watched_through_replace_tune_and_another_snapshot():
    gain = [1.0]
    inner = LINE.replace(input_matrix=lambda x: [gain[0]])
    system = LINE.replace(input_matrix=lambda x: inner.input_matrix(x)).replace(states=["x"])
    safety = tune(system, KDRCBF(lambda x: x[0]), 0.1)
    env = DRCBFWrapper(Line(), safety_filter=safety, state=lambda env: env.state)
    gain[0] = 1.0001
    with pytest.warns(SafetyWarning, match="input_matrix has changed"):
        env.reset()
    assert not infos(env, 1)[0]["guaranteed"]


@pytest.mark.parametrize(
    "b",
    [
        lambda x: x[0] - 4 * isinstance(x[0], float) * np.exp(-1e3 * (x[0] - 5.5) ** 2),
        lambda x: x[0] + 0 * np.sqrt(x[0] - 5.7),
    ],
    ids=["a test of the type", "undefined"],
)
def test_a_function_that_differs_from_its_trace_at_the_real_state_is_reported(b):
    with np.errstate(invalid="ignore"):
        env = wrapped(b)
    env.reset()
    with pytest.warns(SafetyWarning, match="but the filter's snapshot of it gives"):
        flags = [info["guaranteed"] for info in infos(env, 8)]
    assert flags[0] and not any(flags[4:])


def test_rounding_alone_raises_no_alarm():
    def b(x):
        return (
            1e6 * (np.linalg.solve(np.block([[3 + x[0], 1], [1, 2.0]]), [5 + 2 * x[0], 0])[0] - 2)
            + x[0]
        )

    env = wrapped(b, system=LINE.replace(inputs=Bounds([-1], [1])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A step is")
        env.reset()
        assert not any(info["alarm"] for info in infos(env, 20))


@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
def test_the_vector_wrappers_report_it_too(kind):
    wall = [0.0]
    barriers = [KDRCBF(lambda x, i=i: x[0] + i, 5) for i in range(1, 10)]
    safety = SafetyFilter(LINE, [*barriers, KDRCBF(lambda x: x[0] - wall[0], 5)], 0.1)
    if kind == "sb3":
        envs = DRCBFVecEnv(
            DummyVecEnv([Line] * 3), safety_filter=safety, state=lambda e: e.get_attr("state")
        )
    else:
        envs = DRCBFVectorWrapper(
            gym.vector.SyncVectorEnv([Line] * 3),
            safety_filter=safety,
            state=lambda e: e.get_attr("state"),
        )

    def flags():
        info = envs.step(np.tile(LEFT, (3, 1)))[-1]
        return [each["guaranteed"] for each in info] if kind == "sb3" else info["guaranteed"]

    envs.reset()
    assert all(flags())
    wall[0] = 1
    with pytest.warns(SafetyWarning, match="barrier 9' has changed"):
        assert not any([flags(), flags()][-1])  # ten constraints take two steps to go round
