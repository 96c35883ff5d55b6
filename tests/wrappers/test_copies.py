"""A copy of a wrapped environment checks the filter's snapshot against its own environment."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

from drcbf_gym import KDRCBF, SafetyFilter, SafetyTask
from drcbf_gym.evaluation import evaluate
from drcbf_gym.wrappers import DRCBFVectorWrapper, DRCBFWrapper, SafetyWarning
from tests.wrappers.test_snapshot import LEFT, LINE, Line, wrapped

COPIES = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]
GLOBAL_LINE = Line()


class Advancing(Line):
    """Its wall jumps forward on the tenth step."""

    def __init__(self):
        self.wall, self.parts = 0.0, {"walls": [np.zeros(1)]}

    def reset(self, *, seed=None, options=None):
        self.state, self.steps = np.array([6.0]), 0
        self.wall = self.parts["walls"][0][0] = 0.0
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.steps += 1
        self.wall = self.parts["walls"][0][0] = 4.0 * (self.steps >= 10)
        return super().step(action)


def by_attribute():
    line = Advancing()
    return wrapped(lambda x: x[0] - line.wall, line)


def by_part():
    line = Advancing()
    wall = line.parts["walls"][0]
    return wrapped(lambda x: x[0] - wall[0], line)


def by_the_wrapper():
    env = Advancing()
    env = wrapped(lambda x: x[0] - env.unwrapped.wall, env)
    return env


def from_the_global_line(x):
    return x[0] - GLOBAL_LINE.wall


def guarantees(env, steps=20):
    env.reset()
    return [env.step(LEFT)[4]["guaranteed"] for _ in range(steps)]


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("make", [by_attribute, by_part, by_the_wrapper])
def test_a_copy_notices_its_own_wall(make, copied):
    with pytest.warns(SafetyWarning, match="has changed"):
        assert guarantees(copied(copied(make()))) == [True] * 9 + [False] * 11


def test_so_does_one_in_another_process():
    script = (
        "import pickle, sys; from tests.wrappers.test_copies import guarantees;"
        "print(sum(guarantees(pickle.load(sys.stdin.buffer))))"
    )
    sent = cloudpickle.dumps(by_attribute())
    found = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert found.stdout.strip() == b"9", found.stderr


def test_a_function_of_a_module_is_pointed_at_the_copy_too():
    env = copy.deepcopy(wrapped(from_the_global_line, GLOBAL_LINE))
    assert all(guarantees(env, 3))
    env.unwrapped.wall = 1.0
    with pytest.warns(SafetyWarning, match="has changed"):
        assert not env.step(LEFT)[4]["guaranteed"]


def test_a_value_that_the_environment_does_not_hold_is_still_shared():
    wall = [0.0]
    env = copy.deepcopy(wrapped(lambda x: x[0] - wall[0]))
    assert all(guarantees(env, 3))
    wall[0] = 1.0
    with pytest.warns(SafetyWarning, match="has changed"):
        assert not env.step(LEFT)[4]["guaranteed"]


def test_a_state_reader_that_captures_the_environment_reads_the_copy():
    line, safety = Line(), SafetyFilter(LINE, KDRCBF(lambda x: x[0], 5), 0.1)
    env = copy.deepcopy(DRCBFWrapper(line, safety_filter=safety, state=lambda _: line.state))
    assert all(guarantees(env, 100)) and 0 <= env.unwrapped.state[0] < 0.01


def test_a_vector_wrapper_keeps_the_check():
    line = Advancing()
    safety = SafetyFilter(LINE, KDRCBF(lambda x: x[0] - line.wall, 5), 0.1)
    batch = gym.vector.SyncVectorEnv([lambda: line])
    envs = DRCBFVectorWrapper(batch, safety_filter=safety, state=lambda e: e.get_attr("state"))
    envs = copy.deepcopy(envs)
    envs.reset()
    with pytest.warns(SafetyWarning, match="has changed"):
        assert sum(envs.step([LEFT])[4]["guaranteed"][0] for _ in range(20)) == 9


def test_a_view_that_a_copy_could_not_follow_is_refused():
    line = Advancing()
    view = line.parts["walls"][0][:1]
    with pytest.raises(TypeError, match="a view of an array"):
        copy.deepcopy(wrapped(lambda x: x[0] - view[0], line))


class Described(Advancing):
    def __init__(self):
        super().__init__()
        self.safety = SafetyFilter(LINE, KDRCBF(lambda x: x[0] - self.wall, 5), 0.1)

    def safety_task(self):
        return SafetyTask(self.safety)


@pytest.mark.parametrize("copied", COPIES)
def test_a_filter_that_was_copied_without_its_wrapper_guarantees_nothing(copied):
    assert all(guarantees(DRCBFWrapper(Described()), 5))
    with pytest.warns(SafetyWarning, match="copied without"):
        assert not any(guarantees(DRCBFWrapper(copied(Described())), 5))


def test_nor_does_a_pickle_of_one_that_reads_an_environment():
    safety = pickle.loads(pickle.dumps(by_attribute().safety_filter))
    with pytest.warns(SafetyWarning, match="copied without"):
        env = DRCBFWrapper(Advancing(), safety_filter=safety, state=lambda e: e.state)
    assert not any(guarantees(env, 5))


@pytest.mark.filterwarnings("ignore::drcbf_gym.wrappers.SafetyWarning")
def test_evaluate_measures_against_the_copys_wall():
    found = evaluate(by_attribute(), policy=lambda _: LEFT, episodes=1, max_steps=60)
    # The wall passes the plant on step 10, and the filter then steers back over it.
    (method,) = found["methods"].values()
    assert found["violations"] > 35 and method["alarms"] == 51
