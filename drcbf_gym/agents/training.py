"""Train an agent into a run folder."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from drcbf_gym.agents import archive, folder
from drcbf_gym.agents.algorithms import checked_arguments, new_model, refusal
from drcbf_gym.agents.console import Interrupted
from drcbf_gym.agents.environments import build_env, build_vec_env
from drcbf_gym.agents.kept_filter import KeptFilter, filter_members, use_stored_filter
from drcbf_gym.agents.learning import Gate, Learning
from drcbf_gym.agents.normalization import normalized
from drcbf_gym.agents.policies import WithState
from drcbf_gym.agents.settings import Settings, check_total, new_settings, resumed_settings
from drcbf_gym.storage import claim
from drcbf_gym.trusted.errors import warn


def train(
    env_id: str | None = None,
    *,
    out: str | os.PathLike[str],
    steps: int | None = None,
    algo: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    n_envs: int | None = None,
    penalty: float | None = None,
    replay: str | None = None,
    layer: bool | None = None,
    normalize: str | None = None,
    env_args: dict[str, Any] | None = None,
    algo_args: dict[str, Any] | None = None,
    resume: bool = False,
    trust: bool = False,
    checkpoint_every: int | None = None,
    subprocesses: bool | None = None,
    threads: int | None = None,
    callbacks: Sequence[BaseCallback] = (),
    progress: bool = False,
) -> dict[str, Any]:
    """Train an SB3 agent behind the filter, write the run to `out`, and return its summary.

    An argument left at None takes the preset in the env's `SafetyTask` or, on resuming, the run's
    own value.

    Args:
        env_id: A registered environment. It is wrapped unless `method` is "none".
        out: The run folder. One that holds a run is refused, unless `resume` is set.
        steps: The run's total over all envs, rounded up to a multiple of `n_envs`.
        algo: "ppo", "sac" or "td3". By default that of the task's first preset, or else "ppo".
        method: The filter, as for `DRCBFWrapper`, or "none".
        seed: The same seed and settings give the same run.
        n_envs: How many envs step in parallel.
        penalty: The weight of the filter's correction in the reward, as for `DRCBFWrapper`.
        replay: Which action SAC and TD3 store: "proposed" or "applied".
        layer: Train a policy that learns through `SafetyLayer`.
        normalize: "none", "rewards", "observations" or "both".
        env_args: Keyword arguments for the environment.
        algo_args: Keyword arguments for the SB3 algorithm, merged into the preset's. A number as
            `action_noise` is the standard deviation of Gaussian noise.
        resume: Continue from the last checkpoint in `out`, or start if it has no run yet.
        trust: Let the run that is resumed execute the code that it holds or names.
        checkpoint_every: Steps between checkpoints.
        subprocesses: Give each env a process of its own.
        threads: Torch's threads while training.
        callbacks: Further SB3 callbacks.
        progress: Show a progress bar on standard error.

    Raises:
        ValueError: The call is wrong. Nothing was written.
        KeyboardInterrupt: Ctrl-C or SIGTERM. The run was saved first.
    """
    given = {
        "env_id": env_id,
        "steps": steps,
        "algo": algo,
        "method": method,
        "seed": seed,
        "n_envs": n_envs,
        "penalty": penalty,
        "replay": replay,
        "layer": layer,
        "normalize": normalize,
        "env_args": env_args,
        "algo_args": algo_args,
        "checkpoint_every": checkpoint_every,
        "subprocesses": subprocesses,
        "threads": threads,
    }
    out = Path(out).expanduser()
    with claim(out):
        found = archive.contents(out)
        if found and not resume:
            raise ValueError(
                f"{out} already holds {', '.join(found)}. Choose another folder"
                + (", or continue that run with --resume." if archive.SETTINGS in found else ".")
            )
        if resume and not found and env_id is None:
            raise ValueError(f"{out} holds no run to resume. Check the path.")
        stored = archive.read_settings(out) if found else None
        settings = resumed_settings(stored, given, trust=trust) if stored else new_settings(given)
        try:
            return _train(out, settings, callbacks, progress, trust)
        except Exception:
            if not found and archive.CHECKPOINT not in archive.contents(out):
                archive.discard(out)
            raise


def _train(
    out: Path, settings: Settings, callbacks: Sequence[BaseCallback], progress: bool, trust: bool
) -> dict[str, Any]:
    gamma = checked_arguments(settings).get("gamma", 0.99)
    is_resumed = bool(
        {archive.CHECKPOINT, archive.MODEL, archive.SUMMARY} & {*archive.contents(out)}
    )
    kept = folder.kept_filter(out, trust=trust) if is_resumed else None
    # Built here first, as a worker process could not tell us what is wrong with it.
    trial = build_env(settings.env_id, settings.method, settings.penalty, settings.env_args)
    with closing(trial):
        stored = kept.stands_in_for(trial) if kept else None
        if kept and stored:
            warn(
                "The run goes on with its stored filter. Its environment now makes another for the "
                f"same model and constraints: {'; '.join(kept.changes(trial)[:3])}."
            )
            use_stored_filter(trial, stored)
        if kept:
            _check_same_filter(kept, trial)
        members = filter_members(trial)
        layer_kwargs = WithState(trial).policy_kwargs if settings.layer else {}
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        gate = Gate(build_vec_env(settings, stored))
        stack.callback(_close, gate)
        envs = normalized(gate, settings.normalize, gamma)
        if kept:
            model, saved = folder.load_checkpoint(out, settings, envs, kept, trust=trust)
        else:  # new, or killed before its first checkpoint
            model, saved = new_model(settings, envs, layer_kwargs), None
        check_total(model.num_timesteps, settings)
        learning = Learning(out, settings, model, members, saved)
        try:
            stopped_by = learning.learn(gate, callbacks, progress)
        except Exception as error:
            if _raised_by_sb3(error) and not model._n_updates:  # a setting fails at its first use
                raise refusal(settings, error) from error
            raise
    if stopped_by:
        raise Interrupted(stopped_by, learning.saved_summary)
    return learning.saved_summary


def _check_same_filter(kept: KeptFilter, env: gym.Env) -> None:
    """A run's counts are those of one filter, so a resume must find the same one."""
    if found := kept.changes(env):
        raise ValueError(
            f"The run's filter is not the one that its environment has now: {'; '.join(found)}. "
            "Restore the environment's code, or start a new run in another folder."
        )


def _raised_by_sb3(error: Exception) -> bool:
    """Whether it comes from the algorithm itself, rather than an env, a callback or the disk."""
    trace, modules = error.__traceback__, set()
    while trace:
        modules.add(trace.tb_frame.f_globals.get("__name__", ""))
        trace = trace.tb_next
    elsewhere = ("stable_baselines3.common.vec_env", "stable_baselines3.common.callbacks")
    return any(name.startswith("stable_baselines3") for name in modules) and not any(
        name.startswith((*elsewhere, folder.__name__)) for name in modules
    )


def _close(envs: VecEnv) -> None:
    with suppress(EOFError, OSError):  # a worker has died, and that is being reported already
        envs.close()
