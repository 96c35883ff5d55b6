"""Environments and policies of a user's own, and filters with planted faults."""

import csv
import json
import os
import signal
from pathlib import Path

import gymnasium as gym
import numpy as np

from drcbf_gym import HOCBF, KDRCBF, Bounds, SafetyFilter, System
from drcbf_gym.envs import SafetyTask
from drcbf_gym.wrappers import DRCBFWrapper

CAR = "DRCBF/ACC-v0"
SHORT = {"episode_seconds": 3}
HERE = "tests.evaluation.subjects"


class Puck(gym.Env):
    """x' = v, v' = u + wind, with a wall at x = 1. Its info is empty."""

    dt = 0.1

    def __init__(self):
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = np.array([self.np_random.uniform(-1, 0), 0]), 0
        return self.x.copy(), {}

    def step(self, action):
        push = 2 * float(action[0]) + 0.4
        self.x = self.x + self.dt * np.array([self.x[1] + push * self.dt / 2, push])
        self.steps += 1
        return self.x.copy(), 1.0, False, self.steps >= 60, {}


def puck(kind=KDRCBF, bound=0.4, env=None, b=None, **options):
    system = System(
        states=("x", "v"),
        drift=lambda x: [x[1], 0],
        input_matrix=lambda x: [[0], [1]],
        disturbance_matrix=lambda x: [[0], [1]],
        inputs=Bounds([-2], [2]),
        disturbances=Bounds([-bound], [bound]),
    )
    safety = SafetyFilter(system, [kind(b or (lambda x: 1 - x[0]), (0.5, 4.0))], Puck.dt)
    return DRCBFWrapper(env or Puck(), safety_filter=safety, state=_puck_state, **options)


def _puck_state(env):
    return env.unwrapped.x


def puck_by_method(method="kdrcbf"):
    return puck(HOCBF if method == "hocbf" else KDRCBF)


class FarOrNear(Puck):
    """Has a task, and starts beyond the wall two times in three."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[0] = self.np_random.uniform(0, 3)
        return self.x.copy(), {}

    def safety_task(self):
        return SafetyTask(puck().safety_filter, state="x")


def misjudged():
    """The wind is stronger than the filter's model says, but no match for its caution."""
    return puck(bound=0.39)


class Trap:
    """Makes a file when it is unpickled."""

    def __init__(self, mark):
        self.mark = mark

    def __reduce__(self):
        return Path.touch, (self.mark,)


class Scripted(Puck):
    """Reports the given margins, one a step, whatever is done."""

    def __init__(self, margins, **extra):
        super().__init__()
        self.margins, self.extra = margins, extra

    def step(self, action):
        self.steps += 1
        info = {"margin": self.margins[self.steps - 1], **self.extra}
        return self.x.copy(), 0.5, False, self.steps == len(self.margins), info


def with_fault(env_id, understated=0.0, continuous=False, **arguments):
    """A shipped environment's filter with no escape, and with the faults asked for."""
    env = gym.make(env_id, **arguments)
    sound = env.unwrapped.safety_task().filter_for("kdrcbf")
    bound, share = sound.system.disturbances, 1 - understated
    system = sound.system.replace(disturbances=Bounds(share * bound.low, share * bound.high))
    dt = None if continuous else sound.dt
    return DRCBFWrapper(env, safety_filter=SafetyFilter(system, sound.barriers, dt))


def full_throttle(observation):
    return [1.0]


def dice(observation):
    return np.random.uniform(-1, 1, 1)  # noqa: NPY002


class At:
    """Full throttle, but does something at the start of the given episode of its process."""

    def __init__(self, episode, deed):
        self.left, self.deed = episode, deed

    def reset(self):
        self.left -= 1
        if self.left == -1:
            self.deed()

    def __call__(self, observation):
        return [1.0]


def die_once(mark):
    try:
        Path(mark).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def rows(folder):
    with (folder / "episodes.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def saved_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def untimed(summary):
    methods = {name: each | {"latency_us": None} for name, each in summary["methods"].items()}
    return summary | {"seconds": None, "methods": methods}
