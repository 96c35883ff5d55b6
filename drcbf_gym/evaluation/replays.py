"""Saved episodes. Each holds every action and move, so it replays without its policy."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np

from drcbf_gym import storage
from drcbf_gym.errors import StoredFileError
from drcbf_gym.evaluation.adversary import Channels
from drcbf_gym.evaluation.environment import EnvUnderTest, Recipe
from drcbf_gym.evaluation.runner import Episode, Runner, Trace, play
from drcbf_gym.kernel.arrays import Array

FORMAT = 1


def save(file: IO[bytes], runner: Runner, method: int, number: int, episode: Episode) -> None:
    plan = runner.plan
    try:
        recipe = storage.encode({"env": plan.recipe.source, "env_args": plan.recipe.env_args})
    except ValueError:  # it cannot be pickled, so `replay` will ask for it
        recipe = {"env": None, "env_args": {}}
    header = {
        "format": FORMAT,
        "kind": "episode",
        **recipe,
        "method": plan.methods[method],
        "levers": runner.tested[method].channels.driven,
        "policy": plan.policy.name,
        "episode": number,
        "seed": episode.seed,
    }
    np.savez_compressed(file, header=json.dumps(header), **episode.trace._asdict())


def replay(path: str | os.PathLike[str], env: Any = None) -> Trace:
    """Play a saved episode again, and check that every step comes out the same, bit for bit.

    The file names the code that makes its environment, and may hold it: replay only files that
    you trust.

    Args:
        path: A file from an evaluation's `worst` folder.
        env: The environment, as for `evaluate`, in place of the one that the file names.

    Returns:
        Arrays with a row for each step: `actions`, `moves`, `proposed`, `applied`, `margins`,
        `violated` and `guaranteed`.

    Raises:
        ValueError: The file is damaged, or the episode went differently.
    """
    recording = Recording(Path(path).expanduser())
    tested = recording.env_under_test(env)
    with closing(tested.env):
        return recording.play(tested)


class Recording:
    def __init__(self, path: Path) -> None:
        self._path = path
        remedy = "Give a file from an evaluation's worst folder."
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                self.header = header = json.loads(str(stored["header"]))
                is_known = header["kind"] == "episode" and header["format"] <= FORMAT
                if is_known:
                    self.trace = Trace(*(stored[name] for name in Trace._fields))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise StoredFileError(
                f"{path} is damaged, or is no episode ({error}). {remedy}"
            ) from error
        if not is_known:
            raise StoredFileError(
                f"{path} has format {header['format']}, but this drcbf-gym reads episodes up to "
                f"format {FORMAT}. Upgrade drcbf-gym."
            )

    def env_under_test(self, env: Any = None, render_mode: str | None = None) -> EnvUnderTest:
        header = self.header
        if env is None and header["env"] is None:
            raise ValueError(f"{self._path} could not hold its environment. Pass it as `env`.")
        env = storage.decode(header["env"]) if env is None else env
        recipe = Recipe.of(env, storage.decode(header["env_args"]))
        return EnvUnderTest(recipe, header["method"], header["levers"], render_mode)

    def play(self, tested: EnvUnderTest, on_step: Callable[[int], None] | None = None) -> Trace:
        saved, steps = self.trace, len(self.trace.margins)
        trace = play(
            tested, _Tape(saved, tested.channels), self.header["seed"], None, steps, on_step
        ).trace
        if all(np.array_equal(*pair, equal_nan=True) for pair in zip(saved, trace, strict=True)):
            return trace
        for step in range(steps):
            if step == len(trace.margins) or not all(
                np.array_equal(before[step], now[step], equal_nan=True)
                for before, now in zip(saved, trace, strict=True)
            ):
                break
        raise ValueError(
            f"{self._path} went differently from step {step} on. The environment or its filter "
            "has changed, or it draws random numbers that reset(seed=) does not fix."
        )


class _Tape:
    def __init__(self, trace: Trace, channels: Channels) -> None:
        self._steps, self._channels = zip(trace.actions, trace.moves, strict=True), channels

    def start(self, seed: int, genes: Array | None) -> None:
        pass

    def __call__(self, observation: Any) -> Any:
        action, move = next(self._steps)
        self._channels.make(move.tolist())
        return action
