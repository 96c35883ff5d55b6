"""What happened at each of an environment's own steps, whatever its wrappers pass on.

An action repeat hands on only its last step's info, and other wrappers may drop keys.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from drcbf_gym.envs.task import task_of
from drcbf_gym.filters import Filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.parameters import as_read
from drcbf_gym.wrappers import measuring
from drcbf_gym.wrappers.batch_adapter import BatchAdapter
from drcbf_gym.wrappers.single import adapter_in

Step = dict[str, Any]

_LEAST_CONSTRAINT, _WORST_REPEAT = "least_constraint", "worst_repeat"
_COUNTED = {"cost", "margin", "guaranteed", "status", "correction", "task_reward", "alarm"}
_COUNTED |= {"binding_constraint", "broken_constraint"}
_COUNTED |= {"redrawn_starts", _LEAST_CONSTRAINT, _WORST_REPEAT}
# Steps between two readings. It bounds the memory of a log whose reader was interrupted.
_CAPACITY = 100_000


class StepLog:
    """Records the filter's steps, or the plant's if there is no filter, for any number of readers.

    While it has a reader, it stands in for the plant's `step` method. A wrapper would not do, since
    a user's code may expect to find the plant directly inside a wrapper of its own.
    """

    def __init__(self, env: Any) -> None:
        self._plant, (self._wrapper, self._adapter) = env.unwrapped, adapter_in(env)
        self._step, self._had_own_step = self._plant.step, "step" in vars(self._plant)
        self._unread: dict[int, deque[Step]] = {}
        self._within_filtered_step: deque[Step] = deque(maxlen=_CAPACITY)
        self._plant.step = self
        if self._adapter:
            self._listener, self._adapter.listener = self._adapter.listener, self._hear_filter

    @staticmethod
    def open(reader: int, env: Any) -> None:
        log = env.unwrapped.step
        log = log if isinstance(log, StepLog) else StepLog(env)
        log._unread[reader] = deque(maxlen=_CAPACITY)

    @staticmethod
    def read(reader: int, env: Any) -> list[Step]:
        """The steps since the last reading."""
        unread = env.unwrapped.step._unread[reader]
        steps = list(unread)
        unread.clear()
        return steps

    @staticmethod
    def read_in_worker(reader: int, env: Any) -> list[Step]:
        """The same with only the keys that are counted, as the others may not pickle."""
        steps = StepLog.read(reader, env)
        return [{key: step[key] for key in _COUNTED & step.keys()} for step in steps]

    @staticmethod
    def close(reader: int, env: Any) -> None:
        log = env.unwrapped.step
        del log._unread[reader]
        if log._unread:
            return
        del log._plant.step
        if log._had_own_step:
            log._plant.step = log._step
        if log._adapter:
            log._adapter.listener = log._listener

    def __call__(self, action: Any) -> Any:
        result = self._step(action)
        step = {**result[-1], "cost": result[2]} if len(result) == 6 else dict(result[-1])
        if self._adapter:
            self._within_filtered_step.append(step)
        else:
            self._add(step)
        return result

    def _hear_filter(self, info: Step, latency: int) -> None:
        assert self._adapter is not None
        step, inner = dict(info), self._within_filtered_step
        step["redrawn_starts"] = int(self._adapter.redrawn_starts)
        if len(inner) > 1:  # the action was repeated inside the filter
            step[_WORST_REPEAT] = _worst(inner)
        inner.clear()
        self._add(step)
        if self._listener:
            self._listener(info, latency)

    def _add(self, step: Step) -> None:
        if "margin" not in step and (safety := self._safety):
            step[_LEAST_CONSTRAINT] = least_constraint(safety, *self._state(safety)).item()
        for unread in self._unread.values():
            unread.append(step)

    def _state(self, safety: Filter) -> tuple[Array, Any]:
        if self._wrapper and self._adapter:
            env = self._wrapper.env
            return self._adapter.state(env), self._adapter.parameters(env)
        assert self._task is not None
        own = getattr(self._plant, self._task.parameters) if self._task.parameters else {}
        values = {name: own[name] for name in safety.system.parameters if name in own}
        return self._task.state_for(
            safety.system, getattr(self._plant, self._task.state)
        ), values or None

    @cached_property
    def _task(self) -> Any:
        return task_of(self._plant)

    @cached_property
    def _safety(self) -> Filter | None:
        """The filter whose constraints measure a step that has no margin."""
        if self._wrapper:
            return self._wrapper.safety_filter
        try:
            return self._task.filter_for() if self._task else None
        except ValueError:  # a plant that no filter can protect may still be driven without one
            return None


class BatchLog:
    """The same for a `DRCBFVecEnv`, as one of its listeners."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        self._unread = [deque[Step](maxlen=_CAPACITY) for _ in range(envs.num_envs)]

    def __call__(self, adapter: BatchAdapter, infos: Sequence[Step]) -> None:
        steps, safety = list(map(dict, infos)), adapter.binding.safety
        if not all("margin" in step for step in steps):
            least = least_constraint(safety, adapter.states(), adapter.parameters(self._envs.venv))
            for step, value in zip(steps, least.tolist(), strict=True):
                step[_LEAST_CONSTRAINT] = value
        for step, count, unread in zip(steps, adapter.redrawn_starts, self._unread, strict=True):
            unread.append(step | {"redrawn_starts": int(count)})

    def read(self) -> list[list[Step]]:
        steps = list(map(list, self._unread))
        for unread in self._unread:
            unread.clear()
        return steps


def least_constraint(safety: Filter, x: Array, parameters: Any) -> Array:
    """At one state, or at each of a batch."""
    z = np.atleast_2d(as_read(safety.system.measured, np.nan_to_num(x), parameters))
    values = [measuring.least_constraint(safety, row) for row in z]
    return np.where(np.isfinite(x).all(axis=-1), values, np.nan)


def reconciled(steps: Sequence[Step], outer: Step) -> list[Step]:
    """The steps within one of the agent's, with what the outer wrappers say in its info.

    Each gets a margin and a cost, where there is anything to measure them by.
    """
    if len(steps) <= 1:
        return [_measured(steps[0] | outer if steps else outer)]
    # An outer cost may be the last step's, a sum over all of them, or one of the wrapper's own.
    found = [_measured(step) for step in (*steps[:-1], outer | steps[-1])]
    if _violates(outer) and not any(map(_violates, found)):
        found[-1] |= _worst([found[-1], outer])
    return found


def _measured(step: Step) -> Step:
    if _WORST_REPEAT in step:
        step = step | _worst([step, step[_WORST_REPEAT]])
    if "cost" in step and "margin" in step:
        return step
    margin = step.get("margin", step.get(_LEAST_CONSTRAINT))
    return step if margin is None else {"margin": margin, "cost": float(not margin >= 0)} | step


def _violates(step: Step) -> bool:
    return not step.get("cost", 0.0) <= 0


def _worst(steps: Sequence[Step]) -> Step:
    rules: dict[str, Callable[[Any], Any]] = {"cost": np.max, "margin": np.min}  # both keep a NaN
    found = {key: [step[key] for step in steps if key in step] for key in rules}
    return {key: float(rules[key](values)) for key, values in found.items() if values}
