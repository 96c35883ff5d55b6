"""What lies between a shipped plant and its agent: noisy sensors, and late actuators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from drcbf_gym.envs.task import Channel, SafetyTask
from drcbf_gym.filters import Bounds
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.checks import real_array
from drcbf_gym.trusted.model.estimate import checked_delay

ARGUMENTS = {"sensor_noise": None, "action_delay": 0}


class Link:
    """For `count` plants. Until the first action arrives, each gets the action 0.

    Attributes:
        errors: For each plant, its measured state less its true one.
    """

    def __init__(self, noise: Bounds | None, delay: int, count: int, inputs: int) -> None:
        self.noise, self.delay = noise, delay
        self.errors = np.zeros((count, len(noise) if noise else 1))
        self._queue = np.zeros((count, delay, inputs))
        self._driven: Array | None = None

    @classmethod
    def of(
        cls, arguments: dict[str, Any], is_speed: Sequence[bool], count: int, inputs: int
    ) -> "Link | None":
        """Takes its own arguments out of the dict. None if they ask for nothing."""
        given, steps = (arguments.pop(name, default) for name, default in ARGUMENTS.items())
        noise, delay = None, checked_delay(steps, "action_delay")
        if given is not None:
            name = "sensor_noise, the greatest errors in (m, m/s) or in each state,"
            sizes = real_array(given, name, (2,), (len(is_speed),), finite=True)
            if (sizes < 0).any():
                raise ValueError(f"{name} must not be negative, but is {sizes.tolist()}.")
            sizes = np.where(is_speed, sizes[1], sizes[0]) if len(sizes) == 2 else sizes
            noise = Bounds(0.0 - sizes, sizes) if sizes.any() else None
        return cls(noise, delay, count, inputs) if noise or delay else None

    def arriving(self, actions: Array) -> Array:
        """The actions that reach the plants in this step, if these are sent."""
        return self._queue[:, 0].copy() if self.delay else actions

    def after_step(self, actions: Array, generators: Mapping[int, np.random.Generator]) -> None:
        """For the plants that have a generator here."""
        rows = list(generators)
        self._queue[rows] = np.concatenate([self._queue, actions[:, None]], axis=1)[rows, 1:]
        self._measure(generators, self._driven)

    def after_reset(self, generators: Mapping[int, np.random.Generator]) -> None:
        self._queue[list(generators)] = 0
        # An adversary's last choice must not reach into the next episode.
        self._measure(generators, None if self._driven is None else 0 * self._driven)

    def declared(self, task: SafetyTask, is_single: bool) -> SafetyTask:
        channels = dict(task.channels)
        if self.noise and is_single:
            channels["sensor_noise"] = Channel(self._drive, kind="noise")
        known = {"noise": self.noise, "delay": self.delay}
        return replace(task, state="measured_state", channels=channels, **known)  # type: ignore[arg-type]

    def _drive(self, values: list[float]) -> None:
        self._driven = np.array(values)

    def _measure(self, generators: Mapping[int, np.random.Generator], given: Array | None) -> None:
        if self.noise:
            for row, random in generators.items():
                # Drawn even if it is not used, so that the generator's later draws stay the same.
                drawn = (2 * random.random(len(self.noise)) - 1) * self.noise.high
                self.errors[row] = drawn if given is None else given


class Linked:
    """For an environment with a `state`."""

    _link: Link | None = None

    @property
    def measured_state(self) -> Array:
        """`state` as the sensors give it, which is what the agent and the filter see."""
        state: Array = self.state  # type: ignore[attr-defined]
        if self._link is None:
            return state
        return state + (self._link.errors if state.ndim == 2 else self._link.errors[0])
