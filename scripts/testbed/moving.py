"""A cart behind something that moves, with each kind of filter, and an exact simulation of both."""

from dataclasses import dataclass
from functools import cache

import gymnasium as gym
import numpy as np

from drcbf_gym import (
    KDRCBF,
    Bounds,
    BrakingCurve,
    Moving,
    SafetyFilter,
    SafetyTask,
    System,
    unless_at_rest,
)
from drcbf_gym.envs import Channel
from drcbf_gym.filters.backup_filter import BackupFilter, Tuning

ROAD, FORCE, SUBSTEPS = Bounds([-50], [1000]), 4.0, 8
LEAD = Moving(ROAD, speed=Bounds([0], [5]), acceleration=Bounds([-2], [1]))
WALKER = Moving(ROAD, speed=0.5)


class Mover:
    """The true value of a `Moving`, and of its rate if that is measured."""

    def __init__(self, declared, value, rate=0.0):
        self.declared, self.value = declared, np.array(value, float, ndmin=1)
        self.rate = np.clip(rate, declared.speed.low, declared.speed.high)

    def extreme(self, sign):
        """The rate or the acceleration that is farthest that way."""
        bounds = self.declared.acceleration or self.declared.speed
        return np.where(np.greater(sign, 0), bounds.high, bounds.low)

    def advance(self, drive, seconds):
        declared, before = self.declared, self.rate
        if declared.acceleration is None:
            travel = seconds * drive
        else:
            self.rate = np.clip(before + seconds * drive, declared.speed.low, declared.speed.high)
            ramp = np.divide(self.rate - before, drive, out=0 * before, where=drive != 0)
            travel = ramp * (before + self.rate) / 2 + (seconds - ramp) * self.rate
        self.value = np.clip(self.value + travel, declared.low, declared.high)

    def reading(self, name, signs=(0, 0)):
        """With its errors at these shares of their bounds."""
        found = {name: self.value + signs[0] * self.declared.noise_bound}
        if rate := self.declared.rate:
            found[f"{name}_rate"] = self.rate + signs[1] * rate.noise_bound
        return found


@dataclass(frozen=True)
class World:
    """The cart must stay behind the lead or, if it `is_passive`, be at rest."""

    lead: Bounds = LEAD
    kind: str = "plan"
    dt: float = 0.1
    noise: Bounds | None = None
    delay: int = 0
    is_passive: bool = False
    substeps: int = 0  # of a model that is given by its step
    pieces: int = 1
    drags_cart: bool = False  # whether the dynamics read the lead too
    is_taped: bool = False  # whether the constraint is so long that it is bounded on its tape

    def acceleration(self, u, lead):
        return u + (lead - 500) / 2000 * self.drags_cart

    def gap(self, x, p):
        gap = p.lead[0] - x[0]
        for _ in range(250 * self.is_taped):
            gap = (gap + 1) * 0.5 * 2 - 1
        return gap

    def system(self):
        def rate(x, u, p):
            return np.array([x[1], self.acceleration(u[0], p.lead[0])])

        def step(x, u, p):
            return x + self.dt / self.substeps * rate(x, u, p)

        return System(
            ("position", "speed"),
            **({"step": step, "substeps": self.substeps} if self.substeps else {"dynamics": rate}),
            inputs=Bounds([-FORCE], [FORCE]),
            domain=Bounds([-60, -6], [1000, 6]),
            parameters={"lead": self.lead},
        )


@cache
def guard(world):
    options = {"noise": world.noise, "delay": world.delay}
    if world.kind == "barrier":
        barrier = KDRCBF(world.gap, (BrakingCurve(1.2, 2.0), 3 / world.dt), name="lead")
        return SafetyFilter(world.system(), barrier, world.dt, **options)
    b = unless_at_rest(world.gap, lambda x: x[1], 0.1) if world.is_passive else world.gap
    steps, weights = round(2.5 / world.dt) + world.delay, [30, 100, 1]
    tuning = Tuning(steps, 128, 0, [2, 4, FORCE, 2], weights, [[-55, 0, 0]], pieces=world.pieces)
    return BackupFilter(world.system(), {"lead": b}, world.dt, tuning, **options)


class Following(gym.Env):
    """The action is the cart's force. Unless it is driven, the lead comes as near as it can."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, world=World(), length=100, truth=None):
        self.world, self.dt, self._length, self._truth = (
            world,
            world.dt,
            length,
            truth or world.lead,
        )
        self._drive = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self._steps, self._pending = np.zeros(2), 0, [0.0] * self.world.delay
        self.lead = Mover(self._truth, self.np_random.uniform(3, 6), self.np_random.uniform(0, 4))
        return self._measure(), {}

    def step(self, action):
        world, margin = self.world, np.inf
        force, *self._pending = *self._pending, FORCE * float(action[0])
        drive = self.lead.extreme(-1) if self._drive is None else np.array(self._drive)
        h = self.dt / (count := world.substeps or SUBSTEPS)
        for _ in range(count):
            acceleration = world.acceleration(force, self.lead.value[0])
            self.x = self.x + h * np.array([self.x[1], acceleration])
            self.x[0] += 0 if world.substeps else h * h / 2 * acceleration
            self.lead.advance(drive, h)
            rest = 0.1 - abs(self.x[1]) if world.is_passive else -np.inf
            margin = min(margin, max(self.lead.value[0] - self.x[0], rest))
        self._steps += 1
        info = {"cost": float(margin < 0), "margin": margin}
        return self._measure(), self.x[1], False, self._steps >= self._length, info

    def _measure(self):
        signs, noise = self.np_random.choice([-1, 1], 4), self.world.noise
        self.state = self.x + (np.where(signs[:2] > 0, noise.high, noise.low) if noise else 0)
        self.parameters = self.lead.reading("lead", signs[2:])
        return np.array([self.lead.value[0] - self.x[0], self.x[1]])

    def drive(self, values):
        self._drive = values

    def safety_task(self):
        channels = {"lead": Channel(self.drive, kind="moving")}
        return SafetyTask(guard(self.world), parameters="parameters", channels=channels)
