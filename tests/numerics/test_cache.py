import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.native import cache, program
from drcbf_gym.trusted.native.jit import compiled

KEY = cache.key_for("a test")
CHILD = """
import ctypes
from drcbf_gym.trusted.expressions.graph import variables
from drcbf_gym.trusted.native.program import Program

(x,) = variables(1)
callable_at = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
for factor in range(2, 22):
    run = callable_at(address := Program([x], [x * factor]).address)
    result = ctypes.c_double()
    run(ctypes.byref(ctypes.c_double(1.5)), ctypes.byref(result))
    assert result.value == 1.5 * factor
"""
DAMAGE = {
    "empty": lambda stored: b"",
    "cut short": lambda stored: stored[:-50],
    "one bit": lambda stored: stored[:200] + bytes([stored[200] ^ 1]) + stored[201:],
}
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    program._run_one()  # from the usual cache
    monkeypatch.setenv("DRCBF_GYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def plus_one(value):
    return value + 1


def compile_both():
    """Compile a program and a numba function as a new process would. Was the function stored?"""
    (x,) = variables(1)
    function = compiled(plus_one)
    assert program.Program([x], [x * 0.731])(np.ones(1)) == 0.731
    assert function(1) == 2
    return bool(function.stats.cache_hits)


def test_code_is_stored_and_used_again(folder):
    assert not compile_both()
    stored = {path: path.stat().st_ino for path in folder.iterdir()}
    assert len(stored) == 2
    assert compile_both()
    assert stored == {path: path.stat().st_ino for path in folder.iterdir()}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(folder, damage):
    compile_both()
    for path in folder.iterdir():
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not compile_both()
    assert all(cache.read(path.name) for path in folder.iterdir())


def test_a_file_under_another_name_is_not_used(folder):
    cache.write(KEY, b"code")
    (folder / KEY).rename(folder / cache.key_for("another"))
    assert cache.read(cache.key_for("another")) is None


def test_a_read_only_cache_is_still_read(folder, monkeypatch):
    cache.write(KEY, b"code")

    def refuse(**_):  # permission bits would not stop root
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    assert not compile_both()
    assert cache.read(KEY) == b"code"
    assert [path.name for path in folder.iterdir()] == [KEY]


def test_a_cache_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("a file")
    assert [compile_both(), compile_both()] == [False, False]
    assert folder.read_text() == "a file"


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_is_not_used(folder, mode):
    cache.write(KEY, b"code")
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(mode)
    assert cache.read(KEY) is None
    assert not compile_both()
    assert len(list(folder.iterdir())) == 1


@posix
def test_another_users_folder_is_not_used(folder, monkeypatch):
    cache.write(KEY, b"code")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert cache.read(KEY) is None


def test_the_default_folder_follows_xdg(tmp_path, monkeypatch):
    monkeypatch.delenv("DRCBF_GYM_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.write(KEY, b"code")
    assert (tmp_path / "drcbf-gym" / KEY).exists()


def test_pruning_removes_our_oldest_files_and_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_FILES", 2)
    keys = [f"{i:064x}" for i in (1, 2, 256)]
    for age, key in enumerate(keys[:2]):
        cache.write(key, b"code")
        os.utime(folder / key, (age, age))
    (folder / "notes.txt").write_text("mine")
    cache.write(keys[2], b"code")
    assert {path.name for path in folder.iterdir()} == {*keys[1:], "notes.txt"}


def test_processes_fill_one_cache_at_once(folder):
    children = [subprocess.Popen([sys.executable, "-c", CHILD]) for _ in range(3)]
    assert [child.wait(timeout=120) for child in children] == [0, 0, 0]
    assert [bool(cache.read(path.name)) for path in folder.iterdir()] == [True] * 20


def test_code_for_the_processor_that_numba_is_told_of_is_kept_apart(folder):
    for setting in ({}, {"NUMBA_CPU_NAME": "generic"}):
        subprocess.run([sys.executable, "-c", CHILD], env=os.environ | setting, check=True)
    assert len(list(folder.iterdir())) == 40


@pytest.mark.parametrize(
    ("edited", "is_outdated"),
    [("top", True), ("inner/callee", True), ("constants", True), ("unrelated", False)],
)
def test_code_is_outdated_by_an_edit_to_whatever_it_imports(
    tmp_path, monkeypatch, edited, is_outdated
):
    sources = {
        "top": "from drcbf_gym.inner import (\n    callee,\n)\n",
        "inner/callee": "from drcbf_gym.constants import LIMIT\n",
        "constants": "LIMIT = 1\n",
        "unrelated": "",
    }
    digests = []
    for version, addition in (("before", ""), ("after", "OTHER = 2\n")):
        package = tmp_path / version
        (package / "inner").mkdir(parents=True)
        for name, source in sources.items():
            (package / f"{name}.py").write_text(source + addition * (name == edited))
        monkeypatch.setattr(cache, "_PACKAGE", package)
        digests.append(cache.source_digest(package / "top.py"))
    assert (digests[0] != digests[1]) == is_outdated


def test_a_disabled_jit_is_named_as_the_cause():
    command = [sys.executable, "-c", "from drcbf_gym import SafetyFilter"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "cannot run with NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]
