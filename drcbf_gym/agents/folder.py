"""The run folder: its names, its format version, and reading and writing its files."""

import io
import json
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import cloudpickle
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from drcbf_gym.agents import normalization
from drcbf_gym.agents.algorithms import ALGORITHMS
from drcbf_gym.agents.files import replacing, write_json
from drcbf_gym.agents.settings import Settings

FORMAT = 1
HEADER = {"format": FORMAT, "kind": "train"}

SETTINGS = "settings.json"
SUMMARY = "summary.json"
MODEL = "model.zip"
CHECKPOINT = "checkpoint.zip"
LOGS = "tensorboard"

# Members that we add to SB3's archive. One file is replaced at once, so they always match it.
SETTINGS_MEMBER = "drcbf/settings.json"
NORMALIZATION_MEMBER = "drcbf/normalization.json"
_PROGRESS_MEMBER = "drcbf/progress.json"
_REPLAY_MEMBER = "drcbf/replay_buffer.pkl"

_NO_CHECKPOINT = (
    "The run cannot be resumed without it: restore it, or start anew in another folder."
)
_PACKAGES = ("drcbf-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "casadi")


def contents(folder: Path) -> list[str]:
    """The names in `folder` that a run writes to."""
    names = (SETTINGS, SUMMARY, MODEL, CHECKPOINT, LOGS)
    return [name for name in names if (folder / name).exists() or (folder / name).is_symlink()]


def discard(folder: Path) -> None:
    """Remove a run that failed before its first checkpoint."""
    shutil.rmtree(folder / LOGS, ignore_errors=True)
    (folder / SETTINGS).unlink(missing_ok=True)


def settings_json(settings: Settings) -> dict[str, Any]:
    return HEADER | settings.to_json() | {"versions": {name: _version(name) for name in _PACKAGES}}


def read_settings(folder: Path) -> dict[str, Any]:
    path = folder / SETTINGS
    if not path.is_file():
        raise ValueError(f"{folder} holds no training run: it has no {SETTINGS}. Check the path.")
    return parse_settings(path.read_bytes(), path)


def parse_settings(text: bytes, path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    version = stored.get("format") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this drcbf-gym reads formats up to {FORMAT}. "
            "Upgrade drcbf-gym."
        )
    if not isinstance(version, int) or stored.get("kind") != "train":
        raise ValueError(f"{path} does not describe a drcbf-gym training run. Check the path.")
    needed = ("env_id", "algo", "method", "steps", "n_envs", "normalize", "penalty", "replay")
    if missing := [name for name in (*needed, "env_args", "algo_args") if name not in stored]:
        raise ValueError(f"{path} is damaged: it lacks {missing[0]!r}. Restore it from a copy.")
    return stored


def save(
    folder: Path,
    model: BaseAlgorithm,
    stored_settings: dict[str, Any],
    filter_members: dict[str, bytes],
    progress: dict[str, Any],
    summary: dict[str, Any],
) -> None:
    """Write the checkpoint, and then the model and the summary, which a resume can write again."""
    archive = io.BytesIO()
    model.save(archive)
    with zipfile.ZipFile(archive, "a", zipfile.ZIP_DEFLATED) as members:
        members.writestr(SETTINGS_MEMBER, json.dumps(stored_settings))
        statistics = normalization.statistics(model.get_vec_normalize_env())
        members.writestr(NORMALIZATION_MEMBER, json.dumps(statistics))
        for name, content in filter_members.items():
            members.writestr(name, content)
    with replacing(folder / CHECKPOINT) as file:
        file.write(archive.getvalue())
        with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as members:
            members.writestr(_PROGRESS_MEMBER, json.dumps(progress))
            if isinstance(model, OffPolicyAlgorithm):
                with members.open(_REPLAY_MEMBER, "w", force_zip64=True) as member:
                    cloudpickle.dump(model.replay_buffer, member, protocol=5)
    with replacing(folder / MODEL) as file:
        file.write(archive.getvalue())
    write_json(folder / SUMMARY, summary)


@contextmanager
def open_archive(path: Path, remedy: str) -> Iterator[tuple[IO[bytes], zipfile.ZipFile]]:
    """The file and its members from one handle, as a trainer may replace the path meanwhile."""
    if not path.is_file():
        raise ValueError(f"{path} is missing. {remedy}")
    with path.open("rb") as file:
        try:
            members = zipfile.ZipFile(file)
            if damaged := members.testzip():
                raise zipfile.BadZipFile(f"its {damaged} fails the checksum")
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). {remedy}") from error
        if SETTINGS_MEMBER not in members.namelist():
            raise ValueError(
                f"{path} was not written by drcbf-gym's training. "
                "Open it with Stable-Baselines3's own load."
            )
        yield file, members


def load_model(file: IO[bytes], algo: str, **options: Any) -> BaseAlgorithm:
    file.seek(0)
    try:
        with warnings.catch_warnings():
            # SB3 takes the n-step buffer that it chose itself for a custom one.
            warnings.filterwarnings("ignore", r"`n_steps=\d+` is ignored.*`NStepReplayBuffer`")
            return ALGORITHMS[algo].load(file, **options)  # type: ignore[arg-type]
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"Cannot load {file.name}: {type(error).__name__}: {error}. It needs the code, the "
            f"environment and the versions that it was trained with; {SETTINGS} lists them."
        ) from error


def checkpoint_members(folder: Path, names: Iterable[str]) -> dict[str, bytes]:
    with open_archive(folder / CHECKPOINT, _NO_CHECKPOINT) as (_, members):
        parse_settings(members.read(SETTINGS_MEMBER), folder / CHECKPOINT)
        return {name: members.read(name) for name in names}


def load_checkpoint(
    folder: Path, settings: Settings, envs: VecEnv
) -> tuple[BaseAlgorithm, dict[str, Any]]:
    """The model with its optimiser, normalisation and replay buffer, and the saved progress."""
    with open_archive(folder / CHECKPOINT, _NO_CHECKPOINT) as (file, members):
        if _PROGRESS_MEMBER not in members.namelist():
            raise ValueError(
                f"{folder / CHECKPOINT} is a model, not a checkpoint. {_NO_CHECKPOINT}"
            )
        device = settings.algo_args.get("device", "cpu")
        model = load_model(file, settings.algo, env=envs, device=device)
        statistics = json.loads(members.read(NORMALIZATION_MEMBER))
        normalization.restore(model.get_vec_normalize_env(), statistics)
        if isinstance(model, OffPolicyAlgorithm):
            with members.open(_REPLAY_MEMBER) as member:
                model.load_replay_buffer(io.BufferedReader(member))  # type: ignore[type-var]
            _end_episodes(model)
        return model, json.loads(members.read(_PROGRESS_MEMBER))


def _end_episodes(model: OffPolicyAlgorithm) -> None:
    """Keep n-step returns from running on into the episodes that start after a resume."""
    buffer = model.replay_buffer
    if buffer is not None and getattr(buffer, "n_steps", 1) > 1:
        cut = buffer.dones[buffer.pos - 1] == 0
        buffer.dones[buffer.pos - 1, cut] = buffer.timeouts[buffer.pos - 1, cut] = 1


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
