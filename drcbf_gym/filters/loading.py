"""Reading a filter file.

The filter is built again through the usual constructors, so a file gets every check that a call
does.
"""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from drcbf_gym.filters.backup_filter import BackupFilter, Tuning
from drcbf_gym.filters.filter_file import DEFAULTS, FORMAT, MOST_BYTES, PARTS, digest, too_large
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.migrations import tuning_fields
from drcbf_gym.trusted.barrier.barriers import Barrier
from drcbf_gym.trusted.errors import StoredFileError
from drcbf_gym.trusted.expressions.tracing import Traced
from drcbf_gym.trusted.model.limits import MOST_STATES
from drcbf_gym.trusted.model.system import System
from drcbf_gym.trusted.shield.filter import Filter

# All that a file can build, and the arguments of each.
_KINDS = PARTS | {kind: kind.file_fields for kind in (SafetyFilter, BackupFilter)}
_KINDS[Tuning] = tuple(Tuning.__annotations__)
_BY_NAME = {kind.__name__: kind for kind in _KINDS}


def load_filter(path: str | os.PathLike[str]) -> Any:
    """Read what a filter's `save` wrote. Nothing in the file is run as code.

    Raises:
        StoredFileError: The file is damaged, is of a newer format, or is larger than 32 MiB.
    """
    with Path(path).expanduser().open("rb") as file:
        return from_json(file.read(MOST_BYTES + 1), str(path))


def from_json(content: bytes, name: str) -> Filter:
    """`name` is what errors call the file."""
    if len(content) > MOST_BYTES:
        raise StoredFileError(f"{name} takes {too_large()}. Check the path.")
    try:
        document = json.loads(content)
        if not isinstance(document, dict) or document.get("kind") != "filter":
            raise StoredFileError(f"{name} is not a filter file. Give one that filter.save wrote.")
        if type(document["format"]) is int and document["format"] > FORMAT:
            raise StoredFileError(
                f"{name} has format {document['format']}, but this drcbf-gym reads filters up to "
                f"format {FORMAT}. Upgrade drcbf-gym."
            )
        if document["format"] not in range(1, FORMAT + 1) or document["sha256"] != digest(
            document["filter"]
        ):
            raise ValueError("it fails its checksum")
        if not isinstance(safety := _decoded(document["filter"]), Filter):
            raise ValueError("it holds no filter")
    except StoredFileError:
        raise
    except Exception as error:  # the constructors were not written for arbitrary JSON
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
        raise StoredFileError(
            f"{name} is damaged ({cause.rstrip('.')}). Restore it, or save the filter again."
        ) from error
    return safety


def with_functions_of(
    stored: Any, system: System, constraints: Iterable[tuple[str, Traced]]
) -> Filter:
    """A stored filter on snapshots that equal its own, and that have originals to compare with."""
    fields: dict[str, Any] = {name: getattr(stored, name) for name in stored.file_fields}
    fields["system"] = system
    if isinstance(stored, BackupFilter):
        fields["constraints"] = dict(constraints)
        return BackupFilter(**fields)
    pairs = zip(stored.barriers, constraints, strict=True)
    fields["barriers"] = [each.changed(b=b) for each, (_, b) in pairs]
    return SafetyFilter(**fields)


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
    given = tuning_fields(value) if kind is Tuning else value
    built: Any = kind(**{name: _decoded((DEFAULTS | given)[name]) for name in _KINDS[kind]})
    if kind is Barrier:
        return built.changed(_traced_margins=tuple(_decoded(value["margins"])))
    return built
