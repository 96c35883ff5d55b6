"""Storing things: files that survive a crash, text in any usual encoding, arguments as JSON."""

import ast
import base64
import json
import math
import os
import pickle
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np
from filelock import FileLock, Timeout

from drcbf_gym.trusted.errors import StoredFileError
from drcbf_gym.unpickling import loads as loads
from drcbf_gym.unpickling import unpickle

LOCK = ".drcbf-gym.lock"  # it is emptied and deleted, so no file of the user's may have its name

# Offered every encoding, the detector takes a lone µ in Windows-1252 for another alphabet.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def text_of(content: bytes, name: str) -> str:
    """A file's bytes as text, with no byte-order mark. `name` is what an error calls the file."""
    import charset_normalizer  # a machine that only runs a filter need not have it

    # The default threshold refuses a short file with a few symbols. The matches come best first,
    # but that order puts "Î”v" in Windows-1252 before "Δv" in UTF-8.
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=0.5)
    match = min(matches, key=lambda each: each.encoding != "utf_8", default=None)
    if match is None:
        raise ValueError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    return str(match)


def read_text(path: Path) -> str:
    return text_of(path.read_bytes(), str(path))


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that `path` is the old one or the whole new one, whenever we are killed."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)  # in a folder from elsewhere, it could be a link
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):  # as when the disk is full
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other processes out of it. Left empty, what was made is removed.

    The operating system holds the lock, so a killed process leaves no stale claim.
    """
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    nearest = made[-1].parent if made else folder
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file, not a folder. Choose another output folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        # Unlinked before the release: filelock then turns away whoever had the old file open.
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()


_TEXT, _PICKLE = ":python:", ":pickle:"


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is list:
        return [encode(item) for item in value]
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: encode(item) for key, item in value.items()}
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    if type(value) is tuple and _is_literal(text):
        return {_TEXT: text}
    try:
        return {_TEXT: text, _PICKLE: base64.b64encode(cloudpickle.dumps(value)).decode()}
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"{text} cannot be saved with the run ({error}). Pass a value that can be pickled."
        ) from error


def decode(stored: Any, *, trust: bool = False) -> Any:
    """The value that `encode` was given. Without `trust`, one that holds code is refused."""
    if isinstance(stored, list):
        return [decode(item, trust=trust) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if _TEXT not in stored and _PICKLE not in stored:
        return {key: decode(item, trust=trust) for key, item in stored.items()}
    name = f"The stored argument {stored.get(_TEXT)!r:.200}"
    try:
        if _PICKLE not in stored:
            return ast.literal_eval(stored[_TEXT])
        pickled = base64.b64decode(stored[_PICKLE])
    except (ValueError, SyntaxError, TypeError) as error:
        raise StoredFileError(f"{name} is damaged ({error}). Restore it from a copy.") from error
    return unpickle(pickled, name, trust=trust)


def outline(stored: Any) -> Any:
    """Without the pickles, whose bytes differ between equal values."""
    if isinstance(stored, list):
        return [outline(item) for item in stored]
    if isinstance(stored, dict):
        return stored.get(_TEXT) or {key: outline(item) for key, item in stored.items()}
    return stored


def _is_literal(text: str) -> bool:
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return False
    return True
