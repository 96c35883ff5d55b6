"""What happened at each of an environment's own steps, whatever its wrappers pass on.

An action repeat hands on only its last step's info, and other wrappers may drop keys.
"""

from collections import deque
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from drcbf_gym.envs.task import task_of
from drcbf_gym.filters import Filter
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.parameters import as_read
from drcbf_gym.wrappers import measuring
from drcbf_gym.wrappers.batch_adapter import BatchAdapter
from drcbf_gym.wrappers.input_meter import InputMeter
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
        self._plant.step, self._unfiltered = self, _Unfiltered(self._plant)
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
        log._unfiltered.close()
        if log._adapter:
            log._adapter.listener = log._listener

    def __call__(self, action: Any) -> Any:
        if not self._adapter:
            self._unfiltered.begin_step(action)
        result = self._step(action)
        step = {**result[-1], "cost": result[2]} if len(result) == 6 else dict(result[-1])
        if self._adapter:
            self._within_filtered_step.append(step)
        else:
            self._add(step | self._unfiltered.end_step("margin" in step))
        return result

    def _hear_filter(self, info: Step, latency: int) -> None:
        assert self._wrapper and self._adapter
        step, inner = dict(info), self._within_filtered_step
        step["redrawn_starts"] = int(self._adapter.redrawn_starts)
        if len(inner) > 1:  # the action was repeated inside the filter
            step[_WORST_REPEAT] = _worst(inner)
        inner.clear()
        if "margin" not in step:
            step |= _measures(
                self._adapter.binding.safety,
                self._adapter.state(self._wrapper.env),
                self._adapter.parameters(self._wrapper.env),
                self._adapter.meter,
            )[0]
        self._add(step)
        if self._listener:
            self._listener(info, latency)

    def _add(self, step: Step) -> None:
        for unread in self._unread.values():
            unread.append(step)


class _Unfiltered:
    """Measures a plant that has no filter, by the constraints of its task's default one.

    That filter may be slow to build, so it is asked for only once a step has had no margin.
    """

    def __init__(self, plant: Any) -> None:
        self._plant, self._is_first = plant, True
        self._meter: InputMeter | None = None
        self._begun: tuple[Any, Any, Any] | None = None  # a state, its parameters and an action
        self._unknown_inputs = 0  # those that were on their way before the meter began
        self._reset, self._had_own_reset = plant.reset, "reset" in vars(plant)

    def begin_step(self, action: Any) -> None:
        task = self._is_first and self._task  # only then is it unknown whether a meter is needed
        is_needed = self._meter or (task and hasattr(self._plant, task.state))
        self._begun = deepcopy((*self._reading(), action)) if is_needed else None
        self._is_first = False

    def end_step(self, has_margin: bool) -> Step:
        if (has_margin and not self._meter) or not (safety := self._safety):
            return {}
        meter = self._meter if self._begun else None
        if meter and self._begun:
            *reading, action = self._begun
            meter.record(_extended(safety, *self._for_filter(safety, *reading)), action)
            if self._unknown_inputs:
                meter, self._unknown_inputs = None, self._unknown_inputs - 1
        if has_margin:
            return {}
        return _measures(safety, *self._for_filter(safety, *self._reading()), meter)[0]

    def close(self) -> None:
        if self._meter:
            del self._plant.reset
            if self._had_own_reset:
                self._plant.reset = self._reset

    def _hear_reset(self, **arguments: Any) -> Any:
        assert self._meter is not None
        result, self._unknown_inputs = self._reset(**arguments), 0
        self._meter.reset()
        return result

    def _reading(self) -> tuple[Any, Any]:
        task, plant = self._task, self._plant
        return getattr(plant, task.state), getattr(plant, task.parameters or "", {})

    def _for_filter(self, safety: Filter, state: Any, own: Any) -> tuple[Array, Any]:
        values = {name: own[name] for name in safety.system.parameters if name in own}
        return self._task.state_for(safety.system, state), values or None

    @cached_property
    def _task(self) -> Any:
        return task_of(self._plant)

    @cached_property
    def _safety(self) -> Filter | None:
        try:
            safety: Filter | None = self._task.filter_for() if self._task else None
        except ValueError:  # a plant that no filter can protect may still be driven without one
            return None
        if safety and (meter := measuring.meter_for(self._plant, safety)[0]):
            self._meter, self._unknown_inputs = meter, meter.delay
            self._plant.reset = self._hear_reset
        return safety


class BatchLog:
    """The same for a `DRCBFVecEnv`, as one of its listeners."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        self._unread = [deque[Step](maxlen=_CAPACITY) for _ in range(envs.num_envs)]

    def __call__(self, adapter: BatchAdapter, infos: Sequence[Step]) -> None:
        steps, safety = list(map(dict, infos)), adapter.binding.safety
        if not all("margin" in step for step in steps):
            x, values = adapter.states(), adapter.parameters(self._envs.venv)
            for step, found in zip(steps, _measures(safety, x, values, adapter.meter), strict=True):
                step |= found
        for step, count, unread in zip(steps, adapter.redrawn_starts, self._unread, strict=True):
            unread.append(step | {"redrawn_starts": int(count)})

    def read(self) -> list[list[Step]]:
        steps = list(map(list, self._unread))
        for unread in self._unread:
            unread.clear()
        return steps


def _measures(safety: Filter, x: Array, parameters: Any, meter: InputMeter | None) -> list[Step]:
    """The least constraint in the step that has ended at one state, or at each of a batch.

    Without the meter that a constraint needs, a step is unmeasured unless it breaks another.
    """
    z = _extended(safety, x, parameters)
    points: Any = meter.points(z) if meter else [()] * len(z)
    values = [measuring.least_constraint(safety, *row) for row in zip(z, points, strict=True)]
    least = np.where(np.isfinite(x).all(axis=-1), values, np.nan).tolist()
    is_partial = safety.input_constraints and not meter
    return [{} if is_partial and each >= 0 else {_LEAST_CONSTRAINT: each} for each in least]


def _extended(safety: Filter, x: Array, parameters: Any) -> Array:
    return np.atleast_2d(as_read(safety.system.measured, np.nan_to_num(x), parameters))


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
