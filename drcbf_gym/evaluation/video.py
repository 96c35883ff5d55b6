"""A GIF or MP4 of a saved episode, or of any policy."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drcbf_gym.envs.task import task_of
from drcbf_gym.evaluation.adversary import Adversary, Search
from drcbf_gym.evaluation.environment import EnvUnderTest
from drcbf_gym.evaluation.evaluating import recipe_for
from drcbf_gym.evaluation.frames import Moment, Panel, rendered
from drcbf_gym.evaluation.policies import Policy
from drcbf_gym.evaluation.replays import open_episode
from drcbf_gym.evaluation.runner import Trace, episode_seed, play
from drcbf_gym.evaluation.video_files import video_writer
from drcbf_gym.trusted.checks import positive, whole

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
    vec_normalize: str | os.PathLike[str] | None = None,
    trust: bool = False,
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
        seconds: The longest part of the episode to show. For a saved episode, the video shows the
            part around its least margin.
        speed: How many times faster than life the video runs.
        vec_normalize: As for `evaluate`.
        trust: Let the episode, or the policy's files, run the code that they hold or name.

    Raises:
        UntrustedFileError: Such a file wants to run code, and `trust` is false.
        OSError: The video could not be written whole, as on a full disk. No file is left.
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
    tested: Any
    is_saved = path is not None and path.suffix == ".npz"
    if path and is_saved:
        if env_args or any(each is not None for each in (policy, method, seed, vec_normalize)):
            raise ValueError("A saved episode has its own policy, method, seed and env arguments.")
        tested = open_episode(path, trust=trust, render_mode="rgb_array")
    else:
        if path and path.exists() and policy is None:
            source, policy = None, path
        chosen = Policy("nominal" if policy is None else policy, vec_normalize, trust=trust)
        recipe, default = recipe_for(source, env_args, chosen)
        driven = None if chosen.is_adversary else ()
        tested = EnvUnderTest(recipe, method or default, driven, render_mode="rgb_array")

    with closing(tested.env):
        dt = tested.dt or 1 / (tested.env.metadata.get("render_fps") or _FASTEST)
        steps, first = max(round(seconds / dt), 1), 0
        if is_saved:
            first, steps = _around_the_worst(tested.trace, steps)
            run: Callable[..., Trace] = tested.play
        else:
            run = partial(_played, tested, chosen, whole(seed or 0, "seed", 0), steps)
        stride = math.ceil(speed / dt / _FASTEST - 1e-9) or 1
        shown = range(first, first + steps + 1, stride)
        last, task = first + steps, task_of(tested.env)
        panel = None if task and task.highlight else Panel(steps)
        with video_writer(out, speed / dt / stride, len(shown) + 1) as add:

            def add_frame() -> None:
                frame = rendered(tested.env)
                add(panel.under(frame) if panel else frame)

            def show(step: int) -> None:
                if panel and first < step <= last:
                    panel.add(_recorded(tested.trace, step - 1) if is_saved else _latest(tested))
                if step in shown or step == last:
                    add_frame()

            trace = run(show)
            if first <= (end := len(trace.margins)) < last and end not in shown:
                add_frame()  # the episode's end, which may be a crash
            return trace


def _recorded(trace: Trace, row: int) -> Moment:
    is_corrected = bool(np.any(trace.applied[row] != trace.proposed[row]))
    return Moment(trace.margins[row], is_corrected, trace.violated[row])


def _latest(tested: EnvUnderTest) -> Moment:
    step = tested.tap.latest
    margin, cost = step.outcome.get("margin", math.nan), step.outcome.get("cost", 0)
    return Moment(margin, step.verdict.get("correction", 0) > 0, not cost <= 0)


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
