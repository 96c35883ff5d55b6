"""Copying a wrapper, so that the user's functions read the copy's own environment.

A wrapper's attributes are pickled apart from its environment, since they hold lambdas. Where one of
those captures the environment or a part of it, the pickle holds the path to that part instead.
"""

import io
import pickle
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np

from drcbf_gym import storage
from drcbf_gym.filters import Filter, System
from drcbf_gym.trusted.expressions.captures import captured, globals_read, is_environment
from drcbf_gym.trusted.expressions.tracing import Traced

Path = tuple[Any, ...]

DETACHED = (
    "the filter's functions read an environment's attributes, and the filter was copied without "
    "the wrapper, so a change in this environment would go unnoticed. Build the filter beside the "
    "environment that it reads, or declare those values in the System's parameters="
)

_VALUES = (type(None), int, float, complex, str, bytes, np.generic, np.dtype)
_NOT_PARTS = (*_VALUES, ModuleType, type, FunctionType, Filter, System, Traced)
# A copy within this process shares each function that reads nothing of the environment.
_SHARED: WeakValueDictionary[str, FunctionType] = WeakValueDictionary()


class Copyable:
    """For a wrapper that has an `env` and an `_adapter`."""

    def _filters_and_readers(self: Any) -> tuple[list[Filter], list[Any]]:
        adapter = self._adapter
        filters = [adapter.binding.safety, *adapter.binding.peers]
        return filters, [adapter.read_state, adapter.read_parameters]

    def __getstate__(self: Any) -> tuple[Any, bytes]:
        (filters, readers), file = self._filters_and_readers(), io.BytesIO()
        functions = [each.original for safety in filters for each in safety.snapshots.values()]
        links = _links(self, [*functions, *readers])
        links |= {id(self.env): ("env",), id(self.env.unwrapped): _path_to_plant(self)}
        _LinkingPickler(file, links).dump(
            {name: value for name, value in vars(self).items() if name != "env"}
        )
        return self.env, file.getvalue()

    def __setstate__(self, state: tuple[Any, bytes]) -> None:
        vars(self)["env"], pickled = state
        vars(self).update(_LinkingUnpickler(pickled, self).load())


def is_detached(safety: Filter, env: Any = None) -> bool:
    """Whether the filter's functions read an environment that it can no longer check.

    With `env`, whose own filter it is, that goes for any other environment too.
    """
    for snapshot in safety.snapshots.values():
        read = [each for each in captured(snapshot.original) if is_environment(each)] if env else []
        if snapshot.is_detached or (read and all(each.unwrapped is not env for each in read)):
            return True
    return False


class _LinkingPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, links: dict[int, Path]) -> None:
        super().__init__(file)
        self._links = links
        self._twins: list[FunctionType] = []

    def persistent_id(self, value: Any) -> Path | None:
        return self._links.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Traced) and (original := value.original) is not None:
            if isinstance(original, FunctionType) and not self._is_linked(captured(original)):
                return _shared_or_copied, (*_shareable(original), value.written())
            return Traced.read, (value.written(),), {"original": original}
        is_function = isinstance(value, FunctionType) and value not in self._twins
        if is_function and self._is_linked(globals_read(value)):
            # By its name, it would go on reading its module's own environment.
            parts = value.__globals__, value.__name__, value.__defaults__, value.__closure__
            self._twins.append(twin := FunctionType(value.__code__, *parts))
            twin.__kwdefaults__ = value.__kwdefaults__
            return _itself, (twin,)
        return super().reducer_override(value)

    def _is_linked(self, values: Iterable[Any]) -> bool:
        return any(id(each) in self._links for each in values)


def _shareable(function: FunctionType) -> tuple[str, bytes | None]:
    _SHARED[token := uuid.uuid4().hex] = function
    try:
        return token, cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError):  # in another process, it is then a snapshot alone
        return token, None


def _shared_or_copied(token: str, pickled: bytes | None, written: dict[str, Any]) -> Traced:
    traced = Traced.read(written)
    traced.original = _SHARED.get(token) or (storage.loads(pickled) if pickled else None)
    return traced


def _itself(value: Any) -> Any:
    return value


def _links(wrapper: Any, functions: list[Any]) -> dict[int, Path]:
    """The path from the wrapper to each part of its environment that a function can read."""
    if not any(functions):
        return {}
    read = {id(each): each for each in captured(functions)}
    parts = dict(_parts(wrapper))
    links = {id(part): path for path, part in parts.items() if id(part) in read}
    owners = {id(part) for part in parts.values()}
    for key, value in read.items():
        if isinstance(value, np.ndarray) and key not in links and id(value.base) in owners:
            raise TypeError(
                "This wrapper cannot be copied. One of its functions captures a view of an array "
                "of the environment's, which the copy could not follow. Let the function read the "
                "environment's attribute itself, or pass a function that makes the environment."
            )
    return links


def _path_to_plant(wrapper: Any) -> Path:
    if wrapper is wrapper.unwrapped:
        return ()
    name = "aec_env" if "aec_env" in vars(wrapper) else "env"  # the first is PettingZoo's
    return name, *_path_to_plant(getattr(wrapper, name))


def _parts(wrapper: Any) -> Iterator[tuple[Path, Any]]:
    yield (), wrapper
    seen, pending = {id(wrapper)}, deque[tuple[Path, Any]]([(("env",), wrapper.env)])
    while pending:
        path, part = pending.popleft()
        if id(part) in seen or isinstance(part, _NOT_PARTS):
            continue
        seen.add(id(part))
        if not isinstance(part, tuple):  # which may be shared by chance, as () is
            yield path, part
        inside = _contents(part)
        keys = inside if isinstance(inside, dict) else range(len(inside))
        pending += [((*path, key), inside[key]) for key in keys if isinstance(key, str | int)]


def _contents(part: Any) -> Any:
    return part if isinstance(part, dict | list | tuple) else getattr(part, "__dict__", ())


class _LinkingUnpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, wrapper: Any) -> None:
        super().__init__(io.BytesIO(pickled))
        self._wrapper = wrapper

    def persistent_load(self, path: Path) -> Any:
        part = self._wrapper
        try:
            for key in path:
                part = _contents(part)[key]
        except LookupError:
            raise TypeError(
                f"This wrapper cannot be copied. A function reads {'.'.join(map(str, path))}, "
                "which a copy of the environment lacks. Pass a function that makes the environment."
            ) from None
        return part
