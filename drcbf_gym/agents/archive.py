"""The run folder: its names, its format version, and opening its archives. It needs no torch."""

import json
import shlex
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from drcbf_gym import migrations, storage
from drcbf_gym.loading import check_stored_env
from drcbf_gym.trusted.errors import StoredFileError, UntrustedFileError

FORMAT = 2
HEADER = {"format": FORMAT, "kind": "train"}

SETTINGS = "settings.json"
SUMMARY = "summary.json"
MODEL = "model.zip"
CHECKPOINT = "checkpoint.zip"
LOGS = "tensorboard"

SEEDS_HEADER = {"format": 1, "kind": "seeds"}  # of a folder that holds a run for each seed

# Members that we add to SB3's archive. One file is replaced at once, so they always match it.
SETTINGS_MEMBER = "drcbf/settings.json"
NORMALIZATION_MEMBER = "drcbf/normalization.json"
PICKLED_FILTER_MEMBER = "drcbf/filter.pkl"
CURVE_MEMBER = "drcbf/curve.json"


def contents(folder: Path) -> list[str]:
    """The names in `folder` that a run writes to."""
    names = (SETTINGS, SUMMARY, MODEL, CHECKPOINT, LOGS)
    return [name for name in names if (folder / name).exists() or (folder / name).is_symlink()]


def discard(folder: Path) -> None:
    """Remove a run that failed before its first checkpoint."""
    shutil.rmtree(folder / LOGS, ignore_errors=True)
    (folder / SETTINGS).unlink(missing_ok=True)


def holds_seeds(folder: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):  # whoever reads it next will say why
        return json.loads((folder / SETTINGS).read_bytes()).get("kind") == SEEDS_HEADER["kind"]
    return False


def resume_command(folder: Path) -> str:
    """What continues a run that this process has written, with --trust if it will need that."""
    runs = [path.parent for path in folder.glob(f"seed-*/{SETTINGS}")]
    command = f"drcbf-gym train --resume --out {shlex.quote(str(folder))}"
    return command + " --trust" * any(map(_holds_code, runs if holds_seeds(folder) else [folder]))


def _holds_code(folder: Path) -> bool:
    stored = read_settings(folder)
    try:
        check_stored_env(stored["env_id"], storage.decode(stored)["env_args"], "", trust=False)
    except UntrustedFileError:
        return True
    with suppress(FileNotFoundError), zipfile.ZipFile(folder / CHECKPOINT) as members:
        if PICKLED_FILTER_MEMBER in members.namelist():
            return True
    return ":" in stored["env_id"]  # a new process will not have imported the module


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / SETTINGS
    if not path.is_file():
        raise ValueError(f"{folder} holds no training run: it has no {SETTINGS}. Check the path.")
    return parse_settings(path.read_bytes(), path)


def parse_settings(text: str | bytes, path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(text)
    except ValueError as error:
        raise StoredFileError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    version = stored.get("format") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise StoredFileError(
            f"{path} has format {version}, but this drcbf-gym reads formats up to {FORMAT}. "
            "Upgrade drcbf-gym."
        )
    if isinstance(version, int) and stored.get("kind") == SEEDS_HEADER["kind"]:
        raise ValueError(
            f"{path.parent} holds a run for each of several seeds. Give one of its seed-N "
            "folders, or continue them all with `train_seeds` or `drcbf-gym train --resume`."
        )
    if not isinstance(version, int) or stored.get("kind") != "train":
        raise ValueError(f"{path} does not describe a drcbf-gym training run. Check the path.")
    needed = ("env_id", "algo", "method", "steps", "n_envs", "normalize", "penalty", "replay")
    if missing := [name for name in (*needed, "env_args", "algo_args") if name not in stored]:
        raise StoredFileError(
            f"{path} is damaged: it lacks {missing[0]!r}. Restore it from a copy."
        )
    return migrations.run_settings(stored) if version == 1 else stored


@contextmanager
def open_archive(path: Path, remedy: str) -> Iterator[tuple[IO[bytes], zipfile.ZipFile]]:
    """The file and its members from one handle, as a trainer may replace the path meanwhile."""
    if not path.is_file():
        raise StoredFileError(f"{path} is missing. {remedy}")
    with path.open("rb") as file:
        members = members_of(file, path, remedy)
        if SETTINGS_MEMBER not in members.namelist():
            raise ValueError(
                f"{path} was not written by drcbf-gym's training. "
                "Open it with Stable-Baselines3's own load."
            )
        yield file, members


def is_plain(path: Path) -> bool:
    """Whether Stable-Baselines3 alone has written this archive."""
    with path.open("rb") as file:
        return SETTINGS_MEMBER not in members_of(file, path, "Restore it from a copy.").namelist()


def members_of(file: IO[bytes], path: Path, remedy: str) -> zipfile.ZipFile:
    try:
        members = zipfile.ZipFile(file)
        if damaged := members.testzip():
            raise zipfile.BadZipFile(f"its {damaged} fails the checksum")
        # Torch's members are archives too, so what is left of a cut file can pass for one.
        if min((each.header_offset for each in members.infolist()), default=0) > 0:
            raise zipfile.BadZipFile("its table of contents is lost")
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise StoredFileError(f"{path} is truncated or damaged ({error}). {remedy}") from error
    return members
