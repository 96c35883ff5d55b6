"""Seeing and replacing each step at the filter's own place, whatever wrappers lie outside it."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from drcbf_gym.trusted.errors import ModelMismatchError
from drcbf_gym.wrappers import DRCBFWrapper

ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)

_PLAIN_WRAPPERS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)
_VERDICT = ("guaranteed", "status", "correction", "alarm", "binding_constraint")


class FilterPlace(gym.Wrapper[Any, Any, Any, Any]):
    """Marks where a filter is or would be, and changes nothing. Saved episodes name this class."""

    def refiltered(self, method: str | None) -> DRCBFWrapper:
        """The environment inside, behind today's filter."""
        return DRCBFWrapper(self.env, method=method)


def layers(env: Any) -> Iterator[Any]:
    """The wrappers around an environment, from the outermost inward."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def filter_place_in(env: Any) -> DRCBFWrapper | FilterPlace | None:
    return next((w for w in layers(env) if isinstance(w, DRCBFWrapper | FilterPlace)), None)


def stepped_in(place: gym.Wrapper[Any, Any, Any, Any]) -> gym.Env[Any, Any]:
    """The unwrapped environment if a wrapper inside `place` may repeat an action, or else `place`.

    That is where the steps of an environment that never had a filter are counted.
    """
    plant = place.unwrapped
    is_plain = all(isinstance(each, _PLAIN_WRAPPERS) for each in layers(place.env))
    return place if is_plain or not isinstance(plant.action_space, ARRAY_SPACES) else plant


@dataclass(slots=True)
class Step:
    """One step of the plant. An action repeat makes several of one action of the policy's."""

    proposed: Any
    applied: Any
    reward: float  # before any penalty
    verdict: dict[str, Any]  # the filter's part of the info
    cost: float | None
    margin: float | None  # as the environment reports it
    success: bool | None
    least_constraint: float | None = None  # measured where it reports none
    checksum: int = 0  # of the observation, likewise

    @property
    def outcome(self) -> dict[str, float]:
        """Its cost and its margin, from the best evidence for each that there is."""
        margin = self.least_constraint if self.margin is None else self.margin
        found = {} if margin is None else {"margin": margin, "cost": float(not margin >= 0)}
        return found if self.cost is None else found | {"cost": self.cost}


class Gauge(Protocol):
    """Measures each step by a filter's constraints."""

    def start(self, stepped: Any) -> None:
        """After each reset. `stepped` is the wrapper or the environment whose steps are counted."""

    def begin_step(self) -> None: ...

    def end_step(self, applied: Any) -> None: ...

    def least(self) -> float:
        """The least constraint in the step that has just ended."""

    def broken(self) -> str:
        """The names of those that it has broken, or ""."""


class Tap:
    """Plays one episode, with the `reset` and `step` of the filter's place taken over.

    Args:
        env: The environment, with all its wrappers.
        place: The wrapper among them that is the filter, or stands for it.
        stepped: Where steps are counted: `place`, or the unwrapped environment.
        safety: The wrapper that chooses the start and each action. With None, nothing is filtered.
        redraws: With no filter, how many starts to pass over at each reset of `place`.
        substitute: With no filter, gives the action to apply in place of the proposed one.
        gauge: Measures a step for which the environment reports no margin.
        names_broken: Whether to ask it which constraints a violation has broken.
        on_step: Is called with the number of steps taken, after the reset and after each step.
        watches_plant: Whether a step is as bad as the worst of the plant's own steps within it, of
            which a wrapper inside `place` may take several.

    Attributes:
        redrawn: How many starts were passed over at each reset. An outer wrapper may reset twice.
        count: The steps taken so far.
        latest: The last of those.
    """

    latest: Step

    def __init__(
        self,
        env: gym.Env[Any, Any],
        place: gym.Wrapper[Any, Any, Any, Any],
        stepped: gym.Env[Any, Any],
        *,
        safety: DRCBFWrapper | None = None,
        redraws: Sequence[int] = (),
        substitute: Callable[[], Any] | None = None,
        gauge: Gauge | None = None,
        names_broken: bool = False,
        on_step: Callable[[int], None] | None = None,
        watches_plant: bool = True,
    ) -> None:
        self._env, self._place, self._stepped = env, place, stepped
        self._is_filtered, self._redraws = safety is not None, iter(redraws)
        self._inner_reset = (safety or place.env).reset
        self._inner_step = (safety or (place.env if stepped is place else stepped)).step
        self._substitute, self._gauge, self._on_step = substitute, gauge, on_step
        self._names_broken, self._heard = names_broken, list[Step]()
        self._watched = stepped_in(place) if watches_plant and stepped is place else place
        self._watched_step, self._within = self._watched.step, list[dict[str, Any]]()
        self._is_resetting = self._has_begun = False
        self.redrawn: list[int] = []
        self.count = 0

    @contextmanager
    def episode(self, seed: int) -> Iterator[Any]:
        """Reset, and give the first observation. Afterward the wrappers work as they did."""
        with (
            _overridden(self._place, "reset", self._reset),
            _overridden(self._stepped, "step", self._step),
            _overridden(self._watched, "step", self._watch)
            if self._watched is not self._place
            else nullcontext(),
        ):
            observation = self._env.reset(seed=seed)[0]
            self._has_begun = True
            self._announce()
            yield observation

    def step(self, action: Any) -> tuple[Any, list[Step], bool]:
        """The observation, the plant's steps since the last call, and whether the episode ended."""
        observation, reward, terminated, truncated, info = _five(self._env.step(action.copy()))
        if not self._heard:  # a wrapper answered by itself
            self._hear(action, observation, reward, info)
        steps, self._heard = self._heard, []
        if self._stepped is not self._env:
            _add_outer_evidence(steps, info)
        if self._stepped is not self._place:  # the wrappers are then part of the task
            for step in steps:
                step.reward = 0.0
            steps[-1].reward = float(reward)
        return observation, steps, bool(terminated or truncated)

    def _reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._is_resetting = True
        result = self._inner_reset(seed=seed, options=options)
        count = result[1]["redrawn_starts"] if self._is_filtered else next(self._redraws, 0)
        if not self._is_filtered:
            for _ in range(count):
                result = self._inner_reset(options=options)
        self._is_resetting = False
        self.redrawn.append(count)
        if self._gauge:
            self._gauge.start(self._stepped)
        return result

    def _step(self, action: Any) -> Any:
        if self._is_resetting:  # some environments settle by stepping themselves
            return self._inner_step(action)
        proposed = np.array(action)[()]
        self._within.clear()
        if self._substitute:
            action = self._substitute()
        passed = np.array(action) if self._substitute else proposed  # the plant may change its own
        if self._gauge:
            self._gauge.begin_step()
        try:
            result = self._inner_step(action)
        except ModelMismatchError as error:  # an alarm is a finding, and no reason to stop
            if error.transition is None:
                raise
            result = error.transition
        transition = observation, reward, _, _, info = _five(result)
        if self._gauge:
            self._gauge.end_step(info["applied_action"] if self._is_filtered else passed)
        self._hear(proposed, observation, reward, info)
        return transition if self._stepped is self._place else result

    def _watch(self, action: Any) -> Any:
        result = self._watched_step(action)
        self._within.append(dict(_five(result)[-1]))
        return result

    def _hear(self, action: Any, observation: Any, reward: Any, info: dict[str, Any]) -> None:
        own = info if self._is_filtered else {}
        cost, margin = _evidence(*self._within[:-1], info)
        self._within.clear()
        step = Step(
            own.get("proposed_action", action),
            own.get("applied_action", action),
            float(own.get("task_reward", reward)),
            {key: own[key] for key in _VERDICT if key in own},
            cost,
            margin,
            bool(info["is_success"]) if "is_success" in info else None,
        )
        if step.margin is None:
            step.least_constraint = self._gauge.least() if self._gauge else None
            step.checksum = _checksum(observation)
        if self._gauge and self._names_broken and not step.outcome.get("cost", 0) <= 0:
            step.verdict["broken_constraint"] = self._gauge.broken()
        self._heard.append(step)
        self.count, self.latest = self.count + 1, step
        self._announce()

    def _announce(self) -> None:
        if self._on_step and self._has_begun:  # an outer wrapper may take steps within its reset
            self._on_step(self.count)


def _add_outer_evidence(steps: list[Step], info: dict[str, Any]) -> None:
    """An outer wrapper may measure too. Its cost counts once, and hides none from inside it."""
    last, (cost, margin) = steps[-1], _evidence(info)
    if margin is not None and (last.margin is None or (margin < last.margin and len(steps) == 1)):
        last.margin = margin
    is_counted = any(not step.outcome.get("cost", 0) <= 0 for step in steps[:-1])
    if cost is not None and not is_counted and (last.cost is None or last.cost <= 0):
        last.cost = cost
    if "is_success" in info:
        last.success = bool(info["is_success"])
    if last.outcome:
        for step in steps:
            if not step.outcome:  # the outer measure is the only one, and speaks for them all
                step.cost = 0.0


def _evidence(*infos: dict[str, Any]) -> tuple[float | None, float | None]:
    """The greatest cost and the least margin that they report. Either may be an array, or NaN."""
    costs = [info["cost"] for info in infos if "cost" in info]
    margins = [info["margin"] for info in infos if "margin" in info]
    return _worst(costs, np.max), _worst(margins, np.min)


def _worst(values: list[Any], of: Callable[[Any], Any]) -> float | None:
    if len(values) == 1 and isinstance(values[0], float):  # as usual, and much the quickest
        return float(values[0])
    return float(of([of(np.asarray(each, np.float64)) for each in values])) if values else None


def _five(result: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """A step's result, with the cost in its info if it came as the third of six values."""
    observation, reward, *cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, (info | {"cost": cost[0]} if cost else info)


def _checksum(observation: Any, so_far: int = 0) -> int:
    if isinstance(observation, Mapping | tuple):
        for part in observation.values() if isinstance(observation, Mapping) else observation:
            so_far = _checksum(part, so_far)
        return so_far
    array = np.asarray(observation)
    return so_far if array.dtype.hasobject else zlib.crc32(array.tobytes(), so_far)


@contextmanager
def _overridden(env: Any, name: str, method: Callable[..., Any]) -> Iterator[None]:
    """An instance's attribute hides its class's method, whoever holds a reference to it."""
    own = vars(env)
    before = {name: own[name]} if name in own else {}
    own[name] = method
    try:
        yield
    finally:
        del own[name]
        own.update(before)
