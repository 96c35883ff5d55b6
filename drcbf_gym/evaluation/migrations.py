"""What exists only to replay an episode of format 1.

Such an episode has a row for each of the policy's actions, even under an action repeat, and does
not say which redrawn start it used. Its environment may be a pickle with a wrapper in it.
"""

import base64
import copy
import io
import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from drcbf_gym import storage
from drcbf_gym.evaluation.environment import (
    NO_FILTER,
    Constraints,
    Copier,
    channels_of,
    default_method,
    gradients_of,
    step_length,
)
from drcbf_gym.evaluation.playback import Attempt, OnStep, Playback
from drcbf_gym.evaluation.runner import isolated
from drcbf_gym.evaluation.tap import FilterPlace, Step, Tap
from drcbf_gym.trusted.errors import NoSafeStartError, StoredFileError
from drcbf_gym.wrappers import DRCBFWrapper

_MOST_STARTS = 1000  # that a wrapper drew for one reset
# Trying n starts takes n²/2 resets. Once one has agreed for a while, another is very unlikely to.
_MOST_STARTS_AFTER_A_MATCH = 50

# The names below are those that the releases of format 1 stored, wherever the classes are today.
_WRAPPER = "drcbf_gym.wrappers.single:DRCBFWrapper"
_WORKINGS = tuple(
    f"drcbf_gym.{name}"
    for name in ("safety.", "kernel.", "wrappers.", "envs.task:", "envs.plant:", "envs.action_map:")
)
_MODEL = ("Ball", "Bounds", "ObservedSystem", "System", "Traced", "Traced.read")


class Format1Playback(Playback):
    _repeats = False  # whether an action was seen to be repeated
    _has_matched = False  # whether some start has given two different margins as they were recorded

    def _complete_header(self) -> None:
        header, place = self._header, self._place
        method = header["method"] or self._comes_wrapped or default_method(self._task)
        header["filtered"], header["initial_move"] = method != NO_FILTER, {}
        header["dt"] = step_length(place) or getattr(place, "stored_dt", None)
        if header["levers"]:
            gradients = gradients_of(self._constraints)
            header["initial_move"] = channels_of(self._task, header["levers"], gradients).initial

    def _attempts(self) -> Iterator[Attempt]:
        """Each start in turn. The recorded margins tell which it was."""
        yield Attempt([0], self._constraints)
        # Of a repeat, only the last applied action was recorded. The filter must supply the rest.
        if self._repeats and (refiltered := self._refiltered()):
            yield refiltered
        if self._comes_wrapped or self._header["filtered"]:
            for redraws in range(1, _MOST_STARTS):
                if self._has_matched and redraws >= _MOST_STARTS_AFTER_A_MATCH:
                    return
                yield Attempt([redraws], self._constraints)

    def _agreement(self, attempt: Attempt, on_step: OnStep | None = None) -> int:
        rows, row, done, seed = len(self.trace.margins), 0, False, self._header["seed"]
        # With no filter, `applied` is the action as it was outside the wrappers.
        is_recorded = self._header["filtered"] and not attempt.safety
        substitute = (lambda: self._applied(row)) if is_recorded else None
        tap = Tap(
            self.env,
            self._place,
            self._place,
            substitute=substitute,
            watches_plant=False,
            **attempt._asdict(),
        )
        with suppress(NoSafeStartError), isolated(seed), tap.episode(seed):
            while True:
                if on_step:
                    on_step(row)
                if row == rows or done:
                    break
                steps, done = self._step(tap, row)
                self._repeats |= len(steps) > 1
                if not self._agrees(_worst_of(steps), row):
                    break
                row += 1
        self._has_matched |= len(np.unique(self.trace.margins[:row])) > 1
        return row

    def _agrees(self, step: Step, row: int) -> bool:
        if step.margin is not None or step.least_constraint is not None:
            return super()._agrees(step, row)
        # With no checksums, the cost is all that is left to compare.
        return super()._agrees(replace(step, margin=np.nan), row)

    @cached_property
    def _constraints(self) -> Constraints | None:
        found = self._stored_constraints()
        return found and replace(found, by_snapshots=True)

    def _stored_constraints(self) -> Constraints | None:
        place = self._place
        if not isinstance(place, StoredWrapper):
            return Constraints.of(place, self._task)
        given = place.arguments
        if given.get("safety_filter") is None:
            safety = self._task.filter_for(given.get("method")) if self._task else None
        else:
            safety = _model_of(given["safety_filter"])
        readers = given.get("state"), given.get("parameters"), self._task
        return Constraints.read_by(safety, place.env, *readers) if safety else None


def _worst_of(steps: list[Step]) -> Step:
    def least(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return float(np.min(known)) if known else None

    costs = [step.cost for step in steps if step.cost is not None]
    return replace(
        steps[-1],
        cost=float(np.max(costs)) if costs else None,
        margin=least([step.margin for step in steps]),
        least_constraint=least([step.least_constraint for step in steps]),
    )


def stored_env(stored: Any) -> Any:
    """A trusted header's `env`, with a `StoredWrapper` in the place of each `DRCBFWrapper`."""
    if not (isinstance(stored, dict) and ":pickle:" in stored):
        return stored
    source = _load_env(base64.b64decode(stored[":pickle:"]))
    return partial(_load_env, vars(source)["_pickled"]) if isinstance(source, Copier) else source


class StoredWrapper(FilterPlace):
    """A `DRCBFWrapper` of an earlier release, as no more than the arguments that it was given."""

    def __init__(self, env: Any, *positional: Any, **named: Any) -> None:
        super().__init__(env)
        names = ("method", "safety_filter", "state", "penalty")
        self.arguments = dict(zip(names, positional, strict=False)) | named

    def __setstate__(self, state: tuple[Any, bytes]) -> None:
        env, own = state
        StoredWrapper.__init__(self, env, **_load(own, _WORKINGS)["_saved_kwargs"])

    @property
    def stored_dt(self) -> float | None:
        safety = self.arguments.get("safety_filter")
        dt: float | None = self.arguments.get("env_dt") or (safety and _model_of(safety).dt)
        return dt

    def refiltered(self, method: str | None) -> DRCBFWrapper:
        return DRCBFWrapper(self.env, **copy.deepcopy(self.arguments))


class _Unbuilt:
    """The arguments and attributes of a stored object. A deep copy builds it with today's class."""

    stored_name: tuple[str, str]
    arguments: tuple[Any, ...]
    options: dict[str, Any] | None = None  # None if it was pickled by its attributes
    attributes: Any = None

    def __new__(cls, *arguments: Any, **options: Any) -> "_Unbuilt":
        self = super().__new__(cls)
        self.arguments = arguments
        return self

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.options = options

    def __setstate__(self, attributes: Any) -> None:
        self.attributes = attributes

    def __reduce__(self) -> tuple[Any, ...]:
        return _built, (self.stored_name, self.arguments, self.options), self.attributes


def _built(name: tuple[str, str], arguments: tuple[Any, ...], options: Any) -> Any:
    kind = _found(*name)
    return kind.__new__(kind, *arguments) if options is None else kind(*arguments, **options)


def _model_of(safety: Any) -> Any:
    """What measuring needs of a stored filter, without building it."""
    if isinstance(safety, _Unbuilt) and safety.arguments:
        system, kept, dt, *more = safety.arguments
        if isinstance(kept, dict):  # a backup filter, whose noise is its seventh argument
            functions, noise = list(kept.items()), more[3]
        else:
            barriers = [_attributes(each) for each in kept]
            functions = [(each["name"], each["b"]) for each in barriers]
            noise = (safety.options or {}).get("noise")
    else:
        own = _attributes(safety)
        system, functions, dt = own["_system"], own["_constraint_functions"], own["_dt"]
        noise = own.get("_noise")
    return SimpleNamespace(
        system=system, constraint_functions=functions, input_constraints=(), dt=dt, noise=noise
    )


def _attributes(thing: Any) -> Any:
    return thing.attributes if isinstance(thing, _Unbuilt) else vars(thing)


def _load_env(pickled: bytes) -> Any:
    try:  # the environment itself may use a filter, in its `safety_task` say
        return _load(pickled, ())
    except StoredFileError:  # or the filter may only be listed in a wrapper's spec
        return _load(pickled, ("drcbf_gym.safety.",))


def _load(pickled: bytes, unbuilt: tuple[str, ...]) -> Any:
    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if f"{module}:{name}" == _WRAPPER:
                return StoredWrapper
            if f"{module}:{name}".startswith(unbuilt) and name not in _MODEL:
                return type(name, (_Unbuilt,), {"stored_name": (module, name)})
            return _found(module, name)

    try:
        return Unpickler(io.BytesIO(pickled)).load()
    except StoredFileError:
        raise
    except Exception as error:  # unpickling can raise anything
        raise StoredFileError(
            f"The episode's environment cannot be restored ({type(error).__name__}: {error}). Make "
            "the code that defines it importable, or pass it as `env`."
        ) from error


def _found(module: str, name: str) -> Any:
    """Today's object for a stored name, by a pickle that holds that name alone."""
    alone = pickle.PROTO + b"\x04" + pickle.GLOBAL + f"{module}\n{name}\n".encode() + pickle.STOP
    return storage.loads(alone, "The episode's environment")
