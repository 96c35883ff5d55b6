"""Saved episodes. Each holds its start and its applied actions, so it replays with no filter."""

import json
import os
import sys
import zipfile
import zlib
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any

import gymnasium as gym
import numpy as np

from drcbf_gym import storage
from drcbf_gym.evaluation import migrations
from drcbf_gym.evaluation.environment import NO_FILTER, Copier, Recipe
from drcbf_gym.evaluation.playback import Playback, Recording
from drcbf_gym.evaluation.runner import Episode, Runner, Trace
from drcbf_gym.loading import check_stored_env
from drcbf_gym.trusted.errors import StoredFileError, UntrustedFileError, untrusted

FORMAT = 2

_FIRST_KEYS = {"env", "env_args", "method", "levers", "seed"}
_KEYS = _FIRST_KEYS | {"filtered", "redrawn_starts", "initial_move", "dt"}


def stored_recipe(recipe: Recipe, folder: Path) -> dict[str, Any]:
    """The part of a header that makes the environment, for an episode that is saved in `folder`."""
    source = recipe.source.without_filter() if isinstance(recipe.source, Copier) else recipe.source
    try:
        stored = dict(storage.encode({"env": source, "env_args": recipe.env_args}))
    except ValueError:  # it cannot be pickled, so `replay` will ask for it
        return {"env": None, "env_args": {}}
    spec = gym.registry.get(source) if isinstance(source, str) else None
    if spec and not (spec.namespace == "DRCBF" or str(spec.entry_point).startswith("gymnasium.")):
        with suppress(ValueError):  # another process will not have registered this id
            stored["spec"] = storage.encode(spec)
    if needs_trust(stored):
        stored["import_paths"] = _import_paths(folder.resolve())
    return stored


def _import_paths(folder: Path) -> list[str]:
    """Where the user's own modules may be: beside the script, or in the current directory.

    They are relative to `folder`, so that a project can be moved together with its results.
    """
    main, paths = sys.modules["__main__"], [Path.cwd()]
    if hasattr(main, "__file__") and not main.__spec__:
        paths.insert(0, Path(str(main.__file__)).resolve().parent)
    return [
        os.path.relpath(path, folder) if path.anchor == folder.anchor else str(path)
        for path in dict.fromkeys(paths)
    ]


def _make_importable(header: dict[str, Any], folder: Path) -> None:
    """For a trusted episode: let this process find the environment as the evaluation's did."""
    paths = (str((folder / each).resolve()) for each in header.get("import_paths", ()))
    sys.path += [path for path in paths if path not in sys.path]
    if "spec" in header and header["env"] not in gym.registry:
        gym.registry[header["env"]] = storage.decode(header["spec"], trust=True)


def needs_trust(recipe: dict[str, Any]) -> bool:
    """Whether an episode with this part of a header opens only with trust, in a new process."""
    env = recipe["env"]
    try:
        storage.decode(recipe["env_args"])
    except UntrustedFileError:
        return True
    return "spec" in recipe or not isinstance(env, str) or ":" in env.removeprefix("drcbf_gym:")


def save(
    file: IO[bytes],
    recipe: dict[str, Any],
    runner: Runner,
    method: int,
    number: int,
    episode: Episode,
) -> None:
    plan, tested = runner.plan, runner.tested[method]
    header = {
        "format": FORMAT,
        "kind": "episode",
        **recipe,
        "method": plan.methods[method],
        "filtered": tested.method != NO_FILTER,
        "redrawn_starts": episode.redraws,
        "levers": tested.channels.driven,
        "initial_move": tested.channels.initial,
        "dt": tested.dt,
        "policy": plan.policy.name,
        "episode": number,
        "seed": episode.seed,
    }
    arrays: Any = episode.trace._asdict() | {"checksums": episode.checksums}
    np.savez_compressed(file, header=json.dumps(header), **arrays)


def replay(path: str | os.PathLike[str], env: Any = None, *, trust: bool = False) -> Trace:
    """Apply a saved episode's actions again, and check that every step comes out the same.

    No filter decides anything, so a change to the filter does not spoil an episode.

    Args:
        path: A file from an evaluation's `worst` folder.
        env: The environment, as for `evaluate`, in place of the one that the file names.
        trust: Let the file run code. It needs that if it holds its environment, or names it by
            `module:function` or by an id that is not yet registered, unless you give `env`.

    Returns:
        The recorded arrays, with a row for each step: `actions`, `moves`, `proposed`, `applied`,
        `margins`, `violated` and `guaranteed`.

    Raises:
        UntrustedFileError: The file wants to run code, and `trust` is false.
        ValueError: The file is damaged, or the episode went differently.
    """
    with closing(open_episode(Path(path).expanduser(), env, trust=trust)) as playback:
        return playback.play()


def open_episode(
    path: Path, named: Any = None, *, trust: bool, render_mode: str | None = None
) -> Playback:
    """`named` is the environment that the caller gave, if any."""
    recording = _read(path)
    header, env = recording.header, named
    is_format_1 = header["format"] == 1
    if named is None and header["env"] is None:
        raise ValueError(f"{path} could not hold its environment. Pass it to `replay` as `env`.")
    if trust:
        _make_importable(header, path.resolve().parent)
    elif named is None and "spec" in header and header["env"] not in gym.registry:
        raise untrusted(str(path), f"the environment {header['env']}, which is not registered")
    if named is None and trust and is_format_1:
        env = migrations.stored_env(header["env"])
    elif named is None:
        env = storage.decode(header["env"], trust=trust)
    env_args = storage.decode(header["env_args"], trust=trust)
    env_id = env if isinstance(env, str) else ""
    check_stored_env(env_id, env_args, str(path), trust=trust, named=named)
    kind = migrations.Format1Playback if is_format_1 else Playback
    return kind(recording, Recipe.of(env, env_args), render_mode)


def _read(path: Path) -> Recording:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = json.loads(str(stored["header"]))
            if header["kind"] != "episode":
                raise ValueError(f"its kind is {header['kind']!r:.40}")
            if header["format"] <= FORMAT:
                return _checked(path, header, stored)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise StoredFileError(
            f"{path} is damaged, or is no episode ({error}). Give a file from an evaluation's "
            "worst folder."
        ) from error
    raise StoredFileError(
        f"{path} has format {header['format']}, but this drcbf-gym reads episodes up to "
        f"format {FORMAT}. Upgrade drcbf-gym."
    )


def _checked(path: Path, header: dict[str, Any], stored: Any) -> Recording:
    is_format_1 = header["format"] == 1
    if missing := (_FIRST_KEYS if is_format_1 else _KEYS) - header.keys():
        raise ValueError(f"its header lacks {min(missing)!r}")
    if not isinstance(header["env_args"], dict):
        raise ValueError("its env_args are not given by name")
    trace = Trace(*(stored[name] for name in Trace._fields))
    checksums = np.zeros(len(trace.margins), np.uint32) if is_format_1 else stored["checksums"]
    if len({len(array) for array in (*trace, checksums)}) != 1 or not len(checksums):
        raise ValueError("its arrays are empty, or differ in length")
    return Recording(path, header, trace, checksums)
