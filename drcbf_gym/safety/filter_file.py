"""A filter as JSON that holds no code, and how two filters differ. docs/formats.md has the format.

The file holds what the filter was built from, and loading builds it again through the usual
constructors, so a file gets every check that a call does.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drcbf_gym.errors import StoredFileError
from drcbf_gym.kernel.tracing import Traced, same_function
from drcbf_gym.safety.backup.escape import Escape
from drcbf_gym.safety.backup.filter import BackupFilter, Tuning
from drcbf_gym.safety.barriers import HOCBF, KDRCBF, RDRCBF, Barrier, RoundKDRCBF
from drcbf_gym.safety.baselines.barriers import ISSfCBF, RobustCBF
from drcbf_gym.safety.baselines.observer import ObservedSystem, ObserverCBF
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.gains import BrakingCurve
from drcbf_gym.safety.interface import Filter
from drcbf_gym.safety.limits import MOST_STATES
from drcbf_gym.safety.sets import Ball, Bounds
from drcbf_gym.safety.snapshot import recorded_functions
from drcbf_gym.safety.system import System
from drcbf_gym.storage import replacing

FORMAT = 1
MOST_BYTES = 32 * 2**20

# All that a file can build, and the arguments of each, which are its attributes too.
_CHAIN = ("b", "gains", "name")
_KINDS: dict[Any, tuple[str, ...]] = {
    SafetyFilter: ("system", "barriers", "dt", "solver", "escape", "tight", "noise", "delay"),
    BackupFilter: ("system", "constraints", "dt", "tuning", "actions", "horizon", "noise", "delay"),
    Tuning: tuple(Tuning.__annotations__),
    System: System._ARGUMENTS,
    ObservedSystem: ("plant", "bandwidth", "rates"),
    Escape: ("action", "clearance", "assumptions", "proof"),
    Bounds: ("low", "high"),
    Ball: ("radius",),
    BrakingCurve: ("deceleration", "slope"),
    Barrier: _CHAIN,
    HOCBF: _CHAIN,
    RobustCBF: _CHAIN,
    ObserverCBF: _CHAIN,
    KDRCBF: (*_CHAIN, "k"),
    RoundKDRCBF: (*_CHAIN, "speed"),
    RDRCBF: (*_CHAIN, "k", "r"),
    ISSfCBF: (*_CHAIN, "epsilon", "fade"),
}
# Which a file leaves out.
_DEFAULTS: dict[str, Any] = {"tight": False, "delay": 0}
_DEFAULTS |= dict.fromkeys(("dynamics", "step", "parameters", "uncertain", "noise"))
STORABLE = SafetyFilter, BackupFilter
_BY_NAME = {kind.__name__: kind for kind in _KINDS}


def save_filter(safety: Filter, path: str | os.PathLike[str]) -> None:
    content = to_json(safety)
    with replacing(Path(path).expanduser()) as file:
        file.write(content)


def load_filter(path: str | os.PathLike[str]) -> Any:
    """Read what a filter's `save` wrote. Nothing in the file is run as code.

    Raises:
        StoredFileError: The file is damaged, is of a newer format, or is larger than 32 MiB.
    """
    with Path(path).expanduser().open("rb") as file:
        return from_json(file.read(MOST_BYTES + 1), str(path))


def to_json(safety: Filter) -> bytes:
    if not isinstance(safety, STORABLE):
        raise TypeError(
            f"A {type(safety).__name__} is code, which a filter file does not hold. Give the class "
            "a save method of its own."
        )
    encoded = _encoded(safety, safety.system)
    document = {"format": FORMAT, "kind": "filter", "sha256": digest(encoded), "filter": encoded}
    content = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    if len(content) > MOST_BYTES:
        raise ValueError(f"The filter takes {_too_large()}. Write its model more compactly.")
    return content


def from_json(content: bytes, name: str) -> SafetyFilter | BackupFilter:
    """`name` is what errors call the file."""
    if len(content) > MOST_BYTES:
        raise StoredFileError(f"{name} takes {_too_large()}. Check the path.")
    try:
        document = json.loads(content)
        if not isinstance(document, dict) or document.get("kind") != "filter":
            raise StoredFileError(f"{name} is not a filter file. Give one that filter.save wrote.")
        if type(document["format"]) is int and document["format"] > FORMAT:
            raise StoredFileError(
                f"{name} has format {document['format']}, but this drcbf-gym reads filters up to "
                f"format {FORMAT}. Upgrade drcbf-gym."
            )
        if document["format"] != FORMAT or document["sha256"] != digest(document["filter"]):
            raise ValueError("it fails its checksum")
        if not isinstance(safety := _decoded(document["filter"]), STORABLE):
            raise ValueError("it holds no filter")
    except StoredFileError:
        raise
    except Exception as error:  # the constructors were not written for arbitrary JSON
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        raise StoredFileError(
            f"{name} is damaged ({cause.rstrip('.')}). Restore it, or save the filter again."
        ) from error
    return safety


def digest(encoded: Any) -> str:
    """Of the values alone, so that a file may be reindented."""
    return hashlib.sha256(json.dumps(encoded, separators=(",", ":")).encode()).hexdigest()


def differences(old: Filter | None, new: Filter | None) -> list[str]:
    """A phrase for each thing that has changed. Functions are compared as expressions."""
    if old is None or new is None:
        return [] if old is new else ["it had none" if old is None else "it now has none"]
    before, after = dict(_parts(old)), dict(_parts(new))
    found = []
    for name in before | after:
        was, now = before.get(name), after.get(name)
        if isinstance(was, Traced) or isinstance(now, Traced):
            if not same_function(was, now):
                found.append(
                    f"{name} {'is new' if not was else 'has changed' if now else 'is gone'}"
                )
        elif was != now and (name in before) == (name in after):
            found.append(f"{name} was {was!r} and is now {now!r}")
    return found


def _parts(safety: Filter) -> Iterator[tuple[str, Any]]:
    yield from recorded_functions(safety).items()
    for name in ("states", "inputs", "disturbances", "domain"):
        yield name, getattr(safety.system, name)
    yield from (("dt", safety.dt), ("noise", safety.noise), ("delay", safety.delay))
    yield "parameters", dict(safety.system.parameters)
    yield "uncertain", dict(safety.system.uncertain)
    if isinstance(safety, BackupFilter):
        yield from _encoded(safety.tuning, safety.system).items()
        yield from (
            ("actions", _encoded(safety.actions, safety.system)),
            ("horizon", safety.horizon),
        )
    if not isinstance(safety, SafetyFilter):
        yield "the filter's class", type(safety).__name__
        return
    yield "the filter's class", "SafetyFilter"
    yield "solver", safety.solver
    yield "tight", safety.tight
    yield "the escape's proof", safety.escape and safety.escape.proof
    for i, barrier in enumerate(safety.barriers):
        kind = _kind_of(barrier, safety.system)
        yield f"the kind of barrier {i}", kind.__name__
        for name in _KINDS[kind]:
            if name not in ("b", "name"):
                yield f"{name} of barrier {i}", getattr(barrier, name)


def _too_large() -> str:
    return f"more than {MOST_BYTES // 2**20} MiB, the limit for a filter file"


def _kind_of(value: Any, system: System) -> Any:
    """A user's subclass counts as the class that does its work."""
    if isinstance(value, RoundKDRCBF) and not value._is_round_on(system):
        return KDRCBF
    return next((kind for kind in type(value).__mro__ if kind in _KINDS), None)


def _encoded(value: Any, system: System) -> Any:
    if isinstance(value, Traced):
        return {"type": "function", **value.written()}
    if kind := _kind_of(value, system):
        fields = {name: getattr(value, name) for name in _KINDS[kind]}
        fields |= value._arguments if kind is System else {}
        fields = {k: v for k, v in fields.items() if k not in _DEFAULTS or v != _DEFAULTS[k]}
        if kind is Bounds:  # JSON has no infinity
            fields = {
                k: [e if math.isfinite(e) else str(e) for e in v.tolist()]
                for k, v in fields.items()
            }
        if kind is Barrier:
            fields["margins"] = value._traced_margins
        return {"type": kind.__name__} | {k: _encoded(v, system) for k, v in fields.items()}
    if isinstance(value, dict):
        return {"type": "names", "values": {k: _encoded(v, system) for k, v in value.items()}}
    if isinstance(value, tuple | list):
        return [_encoded(item, system) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] == "function":
        if not 0 < value["states"] <= MOST_STATES:
            raise ValueError(f"a function reads {value['states']} states")
        return Traced.read(value)
    if value["type"] == "names":
        return {name: _decoded(item) for name, item in value["values"].items()}
    if (kind := _BY_NAME.get(value["type"])) is None:
        raise ValueError(f"there is no type {value['type']!r:.40}")
    if kind is System and not isinstance(value["states"], list):  # a count could be any size
        raise ValueError("the states have no names")
    built = kind(**{name: _decoded((_DEFAULTS | value)[name]) for name in _KINDS[kind]})
    if kind is Barrier:
        return built._with(_traced_margins=tuple(_decoded(value["margins"])))
    return built
