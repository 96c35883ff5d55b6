"""The user's code that the runs in release-2 were trained with. They name it, so keep it here."""

import zipfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, Filter, FilterResult, SafetyTask, Status, System, load_filter

PLANNED = Path(__file__).parent / "release-2" / "backup-plan"
STARTS = Bounds([-0.2, -0.2], [0.2, 0.2])
CART = System(
    ("position", "speed"),
    dynamics=lambda x, u: [x[1], u[0]],
    disturbance_matrix=lambda x: [0, 1],
    inputs=Bounds([-2], [2]),
    disturbances=Bounds([-0.1], [0.1]),
    domain=Bounds([-1, -3], [1, 3]),
)
WALLS = {"walls": lambda x: 1 - abs(x[0])}


@cache
def backup_plan():
    """The run's own, since `design` may find a better one by now."""
    with zipfile.ZipFile(PLANNED / "model.zip") as members, TemporaryDirectory() as scratch:
        return load_filter(members.extract("drcbf/filter.json", scratch))


class Spring(Filter):
    """Pulls the cart back to the middle once it strays. It promises nothing."""

    def __init__(self, reach):
        super().__init__(CART, WALLS, dt=0.05)
        self.reach = reach

    def contains(self, x):
        return np.abs(np.asarray(x)[..., 0]) <= 1

    def __call__(self, x, u):
        ahead = np.sum(x, axis=-1, keepdims=True)
        action = np.where(np.abs(ahead) > self.reach, -2 * np.sign(ahead), u)
        status = np.where((action == u).all(axis=-1), Status.UNCHANGED, Status.CORRECTED)
        promise = np.zeros(status.shape, bool)[()]
        return FilterResult(action, np.frompyfunc(Status, 1, 1)(status), promise)


class Cart(gym.Env):
    dt = 0.05
    action_space, observation_space = gym.spaces.Box(-1, 1), gym.spaces.Box(-9, 9, (2,))

    def __init__(self, starts=STARTS, **kept):
        self.starts, self.kept = starts, kept

    def safety_task(self):
        return SafetyTask({"plan": backup_plan, "spring": lambda: Spring(0.5)}, "state")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(self.starts.low, self.starts.high)
        return self.state.astype(np.float32), {}

    def step(self, action):
        (position, speed), push = self.state, 2 * float(action[0]) + 0.09
        self.state = np.array(
            [position + speed * self.dt + push * self.dt**2 / 2, speed + push * self.dt]
        )
        info = {"cost": float(abs(self.state[0]) > 1)}
        return self.state.astype(np.float32), float(position), False, False, info


gym.register("StoredCart-v0", Cart, max_episode_steps=50, disable_env_checker=True)
