"""A cart with a limit on its motor's power, which keeps its own record of that limit."""

from functools import cache

import gymnasium as gym
import numpy as np

from drcbf_gym import Bounds, Filter, FilterResult, SafetyTask, Status, System, design

DT, FORCE, POWER = 0.1, 4.0, 6.0
GEARS = [-4.0, -1.0, 0.0, 1.0, 4.0]
RANGES = {"inputs": Bounds([-FORCE], [FORCE]), "domain": Bounds([-50, -4], [50, 4])}
CART = System(("position", "speed"), dynamics=lambda x, u: [x[1], u[0]], **RANGES)
LIMIT = {"power": lambda x, u: POWER - abs(x[1] * u[0])}
WALL = {"wall": lambda x: 50 - x[0]}


def advanced(x, u):
    return np.array([x[0] + DT * x[1] + DT**2 / 2 * u[0], x[1] + DT * u[0]])


UPDATE = System(("position", "speed"), step=advanced, **RANGES)
CASES = {
    "plain": (CART, WALL | LIMIT, {}),
    "alone": (CART, LIMIT, {}),
    "delayed": (CART, WALL | LIMIT, {"delay": 2}),
    "discrete": (CART, WALL | LIMIT, {"actions": GEARS}),
    "update": (UPDATE, WALL | LIMIT, {}),
}


@cache
def designed(case):
    system, constraints, options = CASES[case]
    return design(system, constraints, DT, **options)


class Motor(gym.Env):
    """It reports no cost and no margin. `spare` has the least power to spare in each step."""

    def __init__(self, case="plain", length=20):
        self.case, self.length, self.dt, self.spare = case, length, DT, []
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
        if case == "discrete":
            self.action_space = gym.spaces.Discrete(len(GEARS))

    def safety_task(self):
        return SafetyTask({"backup": lambda: designed(self.case)})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.array([0.0, 1.0]), 0
        self.queue = [0.0] * 2 * (self.case == "delayed")
        return self.state.copy(), {}

    def step(self, action):
        sent = GEARS[action] if self.case == "discrete" else FORCE * np.clip(action[0], -1, 1)
        force, *self.queue = *self.queue, float(sent)
        speeds, self.state = [self.state[1]], advanced(self.state, [force])
        speeds += [self.state[1]] * (self.case != "update")
        self.spare.append(POWER - np.abs(speeds).max() * abs(force))
        self.steps += 1
        return self.state.copy(), 0.0, False, self.steps >= self.length, {}


class Bystander(Filter):
    """It knows the constraints, passes each proposal on, and guarantees nothing."""

    def __init__(self, system=CART, constraints=WALL | LIMIT):
        super().__init__(system, constraints, DT)

    def contains(self, x, parameters=None):
        return np.ones(np.shape(x)[:-1], bool)[()]

    def __call__(self, x, u, parameters=None):
        rows = np.shape(x)[:-1]
        statuses = np.array([Status.UNCHANGED], object)[np.zeros(rows, int)]
        return FilterResult(np.array(u), statuses, np.zeros(rows, bool)[()])


class Surging:
    """Far beyond the action space for ten steps, and then gently back, over and over."""

    def __init__(self, case="plain"):
        self.actions = [4, 1] if case == "discrete" else np.float32([[3], [-0.3]])
        self.steps = 0

    def __call__(self, _):
        self.steps += 1
        return self.actions[(self.steps - 1) // 10 % 2]
