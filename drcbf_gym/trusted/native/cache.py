"""Compiled code kept on disk between processes. A fault here costs time, never correctness."""

import contextlib
import hashlib
import os
import re
import sys
import tempfile
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np

_DIGEST_SIZE = hashlib.sha256().digest_size
_MOST_FILES = 4000
_PACKAGE = next(folder for folder in Path(__file__).parents if folder.name == "drcbf_gym")
_IMPORT = re.compile(r"^from drcbf_gym([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def host_cpu() -> tuple[str, str]:
    """The processor's name and its features, as LLVM spells them. Numba's settings override."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # some platforms cannot list their features
            features = ""
    return name or llvm.get_host_cpu_name(), features


def key_for(*parts: object) -> str:
    """A name for code that depends on `parts`, on the libraries and on this processor."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return hashlib.sha256(repr((versions, sys.platform, host_cpu(), parts)).encode()).hexdigest()


@cache
def source_digest(module: Path) -> str:
    """Of a module and all that it imports from this package, directly or not.

    Compiled code holds its callees and their constants, so an edit to any of those outdates it.
    """
    sources, pending = {}, [module]
    while pending:
        if (path := pending.pop()) not in sources and path.is_file():
            sources[path], imported = _source_and_imports(path)
            pending += imported
    return hashlib.sha256("\0".join(sorted(sources.values())).encode()).hexdigest()


@cache
def _source_and_imports(module: Path) -> tuple[str, list[Path]]:
    source, imported = module.read_text(encoding="utf-8"), []
    for dotted, names in _IMPORT.findall(source):
        origin = _PACKAGE.joinpath(*dotted.split("."))
        if not origin.is_dir():
            imported.append(origin.with_suffix(".py"))
            continue
        for name in re.findall(r"\w+", names):
            submodule = origin / f"{name}.py"
            imported.append(submodule if submodule.is_file() else origin / "__init__.py")
    return source, imported


def read(key: str) -> bytes | None:
    try:
        stored = (_private_folder() / key).read_bytes()
    except (OSError, RuntimeError):
        return None
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if digest == _digest(key, content) else None


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        folder = _private_folder()
        handle, scratch = tempfile.mkstemp(dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            Path(scratch).replace(folder / key)  # other processes see all of it or none
        finally:
            Path(scratch).unlink(missing_ok=True)
        if key.endswith("00"):  # now and then
            _prune(folder)


def _prune(folder: Path) -> None:
    ours = [path for path in folder.iterdir() if re.fullmatch("[0-9a-f]{64}", path.name)]
    for path in sorted(ours, key=lambda path: path.stat().st_mtime)[:-_MOST_FILES]:
        path.unlink()


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _private_folder() -> Path:
    """What is read from here is executed, so nobody else may be able to write here."""
    if chosen := os.environ.get("DRCBF_GYM_CACHE"):
        folder = Path(chosen)
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drcbf-gym"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private to this user")
    return folder
