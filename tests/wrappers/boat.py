"""An environment from outside the package, which describes itself through `SafetyTask` alone."""

from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np

from drcbf_gym import HOCBF, KDRCBF, Bounds, BrakingCurve, SafetyFilter, SafetyTask, System
from drcbf_gym.envs import Channel

BOAT = "tests.wrappers.boat:Boat-v0"
MODEL = System(
    states=("distance", "speed"),
    drift=lambda x: [-x[1], -0.1 * x[1]],
    input_matrix=lambda x: [[0], [1]],
    disturbance_matrix=lambda x: [[-1, 0], [0, 1]],  # a current, and wind
    inputs=Bounds([-2], [2]),
    disturbances=Bounds([-0.1, -0.4], [0.1, 0.4]),
    domain=Bounds([0, -25], [500, 25]),
)


@cache
def quay(kind):
    return SafetyFilter(MODEL, kind(lambda x: x[0], (BrakingCurve(0.8), 20), name="quay"), Boat.dt)


class Boat(gym.Env):
    """It is rewarded for its speed toward a quay. `script` puts values in the steps' info."""

    dt = 0.1

    def __init__(self, start=None, script=None, steps=80, gale=0.0, saturation=None):
        self.action_space = gym.spaces.Box(-5, 5, (1,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
        self._start = float(Path(start).read_text()) if start else 4.0
        self._script, self._steps, self._saturation = script, steps, saturation
        self.current, self.wind, self.gale, self.leak = 0.0, 0.0, gale, ""

    def safety_task(self):
        return SafetyTask(
            filters={"robust": lambda: quay(KDRCBF), "naive": lambda: quay(HOCBF)},
            state="pose",
            channels={
                "current": Channel(lambda d: setattr(self, "current", d[0]), size=1),
                "wind": Channel(lambda d: setattr(self, "wind", d[0]), size=1),
            },
            presets={
                "ppo": {"steps": 64, "n_envs": 2, "penalty": 0.25, "algo_args": {"n_steps": 16}}
            },
            file_arguments={"start": []},
            saturation=self._saturation,
            alarm="leak",
            notes=["The quay is straight."],
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pose, self.time = np.array([self._start * self.np_random.uniform(-1, 1), 0]), 0
        return self.pose.astype(np.float32), {}

    def step(self, action):
        (distance, speed), margin = self.pose, np.inf
        push = 0.4 * float(action[0]) + self.wind + self.gale
        for _ in range(20):
            change = self.dt / 20 * (push - 0.1 * speed)
            distance -= self.dt / 20 * (speed + change / 2 + self.current)
            speed, margin = speed + change, min(margin, distance)
        self.pose, self.time = np.array([distance, speed]), self.time + 1
        info = (
            {"cost": float(margin < 0), "margin": margin}
            if self._script is None
            else dict(self._script)
        )
        self.leak = info.pop("leak", "")
        return self.pose.astype(np.float32), speed, False, self.time >= self._steps, info


gym.register("Boat-v0", Boat)
