"""A GIF or MP4 of a saved episode, or of any policy."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drcbf_gym.evaluation.adversary import Adversary, Search
from drcbf_gym.evaluation.environment import EnvUnderTest
from drcbf_gym.evaluation.evaluating import recipe_for
from drcbf_gym.evaluation.policies import Policy
from drcbf_gym.evaluation.replays import Recording
from drcbf_gym.evaluation.runner import Trace, episode_seed, play
from drcbf_gym.safety.checks import positive, whole

_SPEEDS = 0.01, 1e6
_FASTEST = 25  # frames a second; viewers slow down a GIF that asks for many more


def record_video(
    source: Any,
    out: str | os.PathLike[str],
    *,
    policy: Any = None,
    method: str | None = None,
    seed: int | None = None,
    env_args: dict[str, Any] | None = None,
    seconds: float = 60.0,
    speed: float = 1.0,
) -> Trace:
    """Record one episode, and return it as `replay` does.

    Args:
        source: A saved episode, a run folder, or an environment as for `evaluate`. A function
            must take `render_mode`.
        out: A new file, ending in .gif or .mp4.
        policy: As for `evaluate`. By default a run's own, and otherwise "nominal".
        method: The filter, or "none".
        seed: The episode is the first that `evaluate` plays with this seed.
        env_args: Keyword arguments for the environment.
        seconds: The most of the episode to show. Of a saved one, the part around its least margin.
        speed: How many times faster than life the video runs.
    """
    out = Path(out).expanduser()
    seconds, speed = positive(seconds, "seconds"), positive(speed, "speed")
    if not _SPEEDS[0] <= speed <= _SPEEDS[1]:
        raise ValueError(f"speed is {speed:g}. Give one from {_SPEEDS[0]:g} to {_SPEEDS[1]:g}.")
    if out.suffix.lower() not in (".gif", ".mp4"):
        raise ValueError(f"{out} must end in .gif or .mp4.")
    if os.path.lexists(out):
        raise ValueError(f"{out} exists already. Choose another name, or delete it.")
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    recording = None
    if path and path.suffix == ".npz":
        if env_args or any(each is not None for each in (policy, method, seed)):
            raise ValueError("A saved episode has its own policy, method, seed and env arguments.")
        recording = Recording(path)
        tested = recording.env_under_test(render_mode="rgb_array")
    else:
        if path and path.exists() and policy is None:
            source, policy = None, path
        chosen = Policy("nominal" if policy is None else policy)
        recipe, default = recipe_for(source, env_args, chosen)
        driven = None if chosen.is_adversary else ()
        tested = EnvUnderTest(recipe, method or default, driven, render_mode="rgb_array")

    with closing(tested.env):
        dt = tested.dt or 1 / (tested.env.metadata.get("render_fps") or _FASTEST)
        steps, first = max(round(seconds / dt), 1), 0
        if recording:
            first, steps = _around_the_worst(recording.trace, steps)
            run: Callable[..., Trace] = partial(recording.play, tested)
        else:
            run = partial(_played, tested, chosen, whole(seed or 0, "seed", 0), steps)
        stride = math.ceil(speed / dt / _FASTEST - 1e-9) or 1
        shown = range(first, first + steps + 1, stride)
        with video_writer(out, speed / dt / stride, len(shown) + 1) as add:
            last = first + steps

            def show(step: int) -> None:
                if step in shown or step == last:
                    add(_frame(tested))

            trace = run(show)
            if first <= (end := len(trace.margins)) < last and end not in shown:
                add(_frame(tested))  # the episode's end, which may be a crash
            return trace


def _played(
    tested: EnvUnderTest, policy: Policy, seed: int, steps: int, on_step: Callable[[int], None]
) -> Trace:
    player = policy.player(tested)
    genes = Search(player.size, seed, 0).ask()[0] if isinstance(player, Adversary) else None
    return play(tested, player, episode_seed(seed, 0), genes, steps, on_step).trace


def _around_the_worst(trace: Trace, steps: int) -> tuple[int, int]:
    """The first step to show, and how many: mostly what leads up to the worst."""
    steps = min(steps, len(trace.margins))
    worst = np.lexsort((trace.margins, ~trace.violated))[0]
    return int(np.clip(worst - 3 * steps // 4, 0, len(trace.margins) - steps)), steps


def _frame(tested: EnvUnderTest) -> np.ndarray:
    try:
        frame = tested.env.render()
    except NotImplementedError:
        frame = None
    if not (isinstance(frame, np.ndarray) and frame.ndim == 3 and frame.shape[2] == 3):
        raise ValueError('The environment draws no frames. It needs render_mode="rgb_array".')
    return np.ascontiguousarray(frame, np.uint8)


_MOST_GIF_FRAMES = 3000  # a GIF is put together in memory
_LAST_FRAME = 1000  # ms, so that an ending is seen before the loop starts again

Frames = Callable[[np.ndarray], Any]


@contextmanager
def video_writer(out: Path, rate: float, count: int) -> Iterator[Frames]:
    """`out` appears only once it is whole."""
    is_gif = out.suffix.lower() == ".gif"
    if is_gif and count > _MOST_GIF_FRAMES:
        raise ValueError(
            f"A GIF holds at most {_MOST_GIF_FRAMES:,} frames, not {count:,}. "
            "Show fewer seconds, raise the speed, or write an MP4."
        )
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".video-", dir=out.parent) as scratch:
        draft = Path(scratch, "draft" + out.suffix.lower())
        with (_gif if is_gif else _mp4)(draft, rate) as add:
            yield add
        draft.replace(out)


@contextmanager
def _gif(path: Path, rate: float) -> Iterator[Frames]:
    from PIL import Image

    frames: list[Any] = []
    method = Image.Quantize.FASTOCTREE
    yield lambda frame: frames.append(Image.fromarray(frame).quantize(method=method))
    durations = [*[1000 / rate] * (len(frames) - 1), max(1000 / rate, _LAST_FRAME)]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)


@contextmanager
def _mp4(path: Path, rate: float) -> Iterator[Frames]:
    from imageio_ffmpeg import write_frames

    writers: list[Any] = []

    def add(frame: np.ndarray) -> None:
        if not writers:  # the size is known only now
            writers.append(
                write_frames(str(path), frame.shape[1::-1], fps=rate, macro_block_size=2)
            )
            writers[0].send(None)
        writers[0].send(frame)

    try:
        yield add
    finally:
        for writer in writers:
            writer.close()
    if not path.is_file() or not path.stat().st_size:
        raise OSError("ffmpeg wrote no video. Check the disk's space, or write a GIF.")
