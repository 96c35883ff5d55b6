"""Storing things: files that survive a crash, arguments as readable JSON, and checked pickles."""

import ast
import base64
import io
import json
import math
import opcode
import os
import pickle
import re
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np
from filelock import FileLock, Timeout

from drcbf_gym.errors import StoredFileError

LOCK = ".lock"


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that `path` is the old one or the whole new one, whenever we are killed."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w+b") as file:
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


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if _PICKLE in stored:
        try:
            return loads(base64.b64decode(stored[_PICKLE]), f"The stored argument {stored[_TEXT]}")
        except StoredFileError:
            raise
        except Exception as error:
            raise StoredFileError(
                f"The run's argument {stored[_TEXT]} cannot be restored ({error}). "
                "Make the code that defines it importable."
            ) from error
    if _TEXT in stored:
        return ast.literal_eval(stored[_TEXT])
    return {key: decode(item) for key, item in stored.items()}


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


def loads(pickled: bytes, name: str = "The pickle") -> Any:
    """`pickle.loads`, which refuses a function from another Python. Calling it could abort."""

    def code(*arguments: Any) -> types.CodeType:
        if not _runs_here(next(each for each in arguments if isinstance(each, bytes))):
            raise StoredFileError(
                f"{name} holds a function that was saved by another version of Python, and this "
                f"is {sys.version_info.major}.{sys.version_info.minor}. Open it with the version "
                "that saved it. A function that is imported from a module has no such limit."
            )
        return types.CodeType(*arguments)

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, attribute: str) -> Any:
            found = super().find_class(module, attribute)
            if module.startswith("cloudpickle") and attribute == "_builtin_type":
                return lambda kind: code if kind == "CodeType" else found(kind)
            return found

    return Unpickler(io.BytesIO(pickled)).load()


def _runs_here(bytecode: bytes) -> bool:
    """A pickle does not say which Python wrote it, but each pads its instructions differently."""
    padding, names, place = vars(opcode)["_inline_cache_entries"], set(), 0
    while place < len(bytecode):
        names.add(name := opcode.opname[bytecode[place]])
        count = padding.get(name, 0) if isinstance(padding, dict) else padding[bytecode[place]]
        place += 2 + 2 * count
        if name not in opcode.opmap or any(bytecode[place - 2 * count : place]):
            return False
    return place == len(bytecode) and "RESUME" in names and "CACHE" not in names
