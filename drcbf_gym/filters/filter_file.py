"""Writing a filter as JSON that holds no code, and how two filters differ.

The file holds what the filter was built from. docs/formats.md has the format.
"""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drcbf_gym.filters.observer import ObservedSystem, ObserverCBF
from drcbf_gym.migrations import TUNING_KEYS
from drcbf_gym.storage import replacing
from drcbf_gym.trusted.barrier.barriers import HOCBF, KDRCBF, RDRCBF, Barrier, RoundKDRCBF
from drcbf_gym.trusted.barrier.baselines import ISSfCBF, RobustCBF
from drcbf_gym.trusted.barrier.escape import Escape
from drcbf_gym.trusted.barrier.gains import BrakingCurve
from drcbf_gym.trusted.expressions.tracing import Traced, same_function
from drcbf_gym.trusted.model.moving import Moving
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import System
from drcbf_gym.trusted.shield.filter import Filter

FORMAT = 2
MOST_BYTES = 32 * 2**20

# What a filter is built from, and the arguments of each, which are its attributes too.
_CHAIN = ("b", "gains", "name")
PARTS: dict[Any, tuple[str, ...]] = {
    System: System.ARGUMENTS,
    ObservedSystem: ("plant", "bandwidth", "rates"),
    Escape: ("action", "clearance", "assumptions", "proof"),
    Bounds: ("low", "high"),
    Moving: ("range", "speed", "acceleration", "noise", "rate_noise"),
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
DEFAULTS: dict[str, Any] = {"tight": False, "delay": 0, "substeps": 1, "order": 0, "pieces": 1}
DEFAULTS |= dict.fromkeys(
    ("dynamics", "step", "parameters", "uncertain", "noise", "input_axes", "trim")
)
DEFAULTS |= dict.fromkeys(("valid_where", "typical_parameters"))
DEFAULTS |= {"period": 1, "constraint_order": 0, "allowed": 1.0}


def save_filter(safety: Filter, path: str | os.PathLike[str]) -> None:
    content = to_json(safety)
    with replacing(Path(path).expanduser()) as file:
        file.write(content)


def to_json(safety: Filter) -> bytes:
    values = encoded(safety, safety.system)
    document = {"format": FORMAT, "kind": "filter", "sha256": digest(values), "filter": values}
    content = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    if len(content) > MOST_BYTES:
        raise ValueError(f"The filter takes {too_large()}. Write its model more compactly.")
    return content


def digest(values: Any) -> str:
    """Of the values alone, so that a file may be reindented."""
    return hashlib.sha256(json.dumps(values, separators=(",", ":")).encode()).hexdigest()


def differences(old: Filter | None, new: Filter | None) -> list[str]:
    """A phrase for each thing that has changed. Functions are compared as expressions."""
    if old is None or new is None:
        return [] if old is new else ["it had none" if old is None else "it now has none"]
    return _differences(dict(_parts(old)), dict(_parts(new)))


def is_same_problem(old: Filter, new: Filter) -> bool:
    """Whether they differ at most in what `design` or `tune` chooses, such as kind and gains."""
    pairs = (each.constraint_functions + each.input_constraints for each in (old, new))
    names = [[name for name, _ in each] for each in pairs]
    return names[0] == names[1] and not _differences(dict(_problem(old)), dict(_problem(new)))


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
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


def _problem(safety: Filter) -> Iterator[tuple[str, Any]]:
    yield from safety.snapshots.items()
    for name in ("states", "inputs", "disturbances", "domain", "substeps"):
        yield name, getattr(safety.system, name)
    yield from (("dt", safety.dt), ("noise", safety.noise), ("delay", safety.delay))
    yield "parameters", dict(safety.system.parameters)
    yield "uncertain", dict(safety.system.uncertain)
    yield "valid_where", list(safety.system.valid_where)
    yield "actions", encoded(getattr(safety, "actions", None), safety.system)


def _parts(safety: Filter) -> Iterator[tuple[str, Any]]:
    yield from _problem(safety)
    yield "the filter's class", _name_of(safety) if safety.file_fields else type(safety).__name__
    for name in safety.file_fields:
        value = getattr(safety, name)
        if name == "barriers":
            for i, barrier in enumerate(value):
                kind = _kind_of(barrier, safety.system)
                yield f"the kind of barrier {i}", kind.__name__
                for part in sorted(set(PARTS[kind]) - {"b", "name"}):
                    yield f"{part} of barrier {i}", getattr(barrier, part)
        elif name == "escape":
            yield "the escape's proof", value and value.proof
        elif name == "tuning":
            yield from encoded(value, safety.system).items()
        elif name not in ("system", "constraints", "noise"):
            yield name, encoded(value, safety.system)


def _name_of(safety: Filter) -> str:
    """A user's subclass counts as the class that does its work."""
    return next(kind for kind in type(safety).__mro__ if "file_fields" in vars(kind)).__name__


def too_large() -> str:
    return f"more than {MOST_BYTES // 2**20} MiB, the limit for a filter file"


def _kind_of(value: Any, system: System) -> Any:
    """A user's subclass counts as the class that does its work."""
    if isinstance(value, RoundKDRCBF) and not value.is_round_on(system):
        return KDRCBF
    return next((kind for kind in type(value).__mro__ if kind in PARTS), None)


def encoded(value: Any, system: System) -> Any:
    """A filter or a part of one, as plain values."""
    if isinstance(value, Traced):
        return {"type": "function", **value.written()}
    if isinstance(value, Filter):
        return _object(
            _name_of(value), {name: getattr(value, name) for name in value.file_fields}, system
        )
    if kind := _kind_of(value, system):
        fields = {name: getattr(value, name) for name in PARTS[kind]}
        fields |= value.arguments if kind is System else {}
        if kind is Bounds:  # JSON has no infinity
            fields = {
                k: [e if math.isfinite(e) else str(e) for e in v.tolist()]
                for k, v in fields.items()
            }
        if kind is Barrier:
            fields["margins"] = value.traced_margins
        return _object(kind.__name__, fields, system)
    if dataclasses.is_dataclass(value):  # a backup's tuning
        fields = {TUNING_KEYS.get(name, name): each for name, each in vars(value).items()}
        return _object(type(value).__name__, fields, system)
    if isinstance(value, dict):
        return {"type": "names", "values": {k: encoded(v, system) for k, v in value.items()}}
    if isinstance(value, tuple | list):
        return [encoded(item, system) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _object(kind: str, fields: dict[str, Any], system: System) -> dict[str, Any]:
    written = {k: v for k, v in fields.items() if k not in DEFAULTS or v != DEFAULTS[k]}
    return {"type": kind} | {name: encoded(value, system) for name, value in written.items()}
