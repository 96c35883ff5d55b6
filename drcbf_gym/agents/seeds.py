"""Train the same agent on several seeds, in this process or on workers."""

import copy
import json
import os
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import unwrap_vec_wrapper

from drcbf_gym.agents import archive, curves
from drcbf_gym.agents.console import Interrupted, Interrupts, progress_bar
from drcbf_gym.agents.learning import Gate
from drcbf_gym.agents.pools import ATTEMPTS, LocalCores, Parcel, Pool, RayCluster, check_one_kind
from drcbf_gym.agents.settings import Settings, check_total, new_settings, resumed_settings
from drcbf_gym.agents.training import train
from drcbf_gym.storage import claim, replacing, write_json
from drcbf_gym.trusted.checks import whole
from drcbf_gym.trusted.errors import StoredFileError

PLOT, TABLE = "curves.png", "curves.csv"

_OPTIONS = [each.name for each in fields(Settings) if each.name not in ("files", "seed")]
_TOTALS = ("steps", "env_steps", "violations", "steps_unmeasured", "steps_not_guaranteed", "alarms")
_POLL_SECONDS = 0.25
_PARENT = os.getppid()


def train_seeds(
    env_id: str | None = None,
    *,
    out: str | os.PathLike[str],
    seeds: int | Iterable[int] | None = None,
    jobs: int = 1,
    ray: str | None = None,
    resume: bool = False,
    trust: bool = False,
    callbacks: Sequence[BaseCallback] = (),
    progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Train a run for each seed into `out/seed-N`, plot their curves, and return their summary.

    Each run is the one that `train` gives with that seed, whatever the workers.

    Args:
        env_id: As for `train`.
        out: The folder. One that holds runs is refused, unless `resume` is set.
        seeds: The seeds, or a number n for the seeds 0 to n − 1. On resuming, they are added to
            those that the folder has.
        jobs: How many local processes train at once.
        ray: The address of a Ray cluster to train on instead. Each node must see `out` at the
            same path.
        resume: Continue each run from its last checkpoint, or start it if it has none.
        trust: Let the runs that are resumed execute the code that they hold or name.
        callbacks: Further SB3 callbacks. Each run gets copies of its own.
        progress: Show a progress bar on standard error.
        **options: The other arguments of `train`, except `seed`.

    Raises:
        ValueError: The call is wrong.
        KeyboardInterrupt: Ctrl-C or SIGTERM. The runs that were under way were saved first.
    """
    if unknown := options.keys() - _OPTIONS:
        raise TypeError(f"train_seeds has no {min(unknown)!r}. It has {', '.join(_OPTIONS)}.")
    asked, jobs = _checked_seeds(seeds), whole(jobs, "jobs", 1)
    check_one_kind(jobs, ray)
    out = Path(out).expanduser()
    with claim(out):
        is_new = not (archive.contents(out) or _other_contents(out))
        settings, earlier = _settings_for(out, options | {"env_id": env_id}, resume, trust)
        if not (chosen := sorted({*earlier, *asked})):
            raise ValueError("Give seeds: how many, or a list of them.")
        for run in _summaries(out, chosen):
            check_total(run["steps"], settings)
        plan = _Plan(
            out=out.absolute(),
            settings=settings,
            spec=gym.registry.get(settings.env_id),
            callbacks=tuple(callbacks),
            trust=trust or is_new,  # a worker that died has left a checkpoint of this very call
            permit=out.absolute() / f".running-{uuid.uuid4().hex}",
        )
        stored = {"seeds": chosen, "run": archive.HEADER | settings.to_json()}
        interrupts = Interrupts()
        try:
            with interrupts.deferred():
                write_json(out / archive.SETTINGS, archive.SEEDS_HEADER | stored)
                _train_all(plan, chosen, jobs, ray, interrupts, progress)
                summary = _write_results(out, settings, chosen)
        except Exception:
            if is_new and not _other_contents(out):
                archive.discard(out)
            raise
    if interrupts.signal:
        raise Interrupted(interrupts.signal, summary)
    return summary


def run_folder(out: Path, seed: int) -> Path:
    return out / f"seed-{seed}"


def _checked_seeds(seeds: Any) -> list[int]:
    if seeds is None:
        return []
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        seeds = range(whole(seeds, "seeds", 1))
    checked = [whole(seed, "seed", 0) for seed in seeds]
    if max(checked, default=0) >= 2**32:
        raise ValueError(f"Each seed must be below 2**32, not {max(checked)}.")
    return checked


def _other_contents(out: Path) -> list[str]:
    """The names that this module writes to, besides those that one run has too."""
    return sorted(path.name for name in ("seed-*", PLOT, TABLE) for path in out.glob(name))


def _settings_for(
    out: Path, given: dict[str, Any], resume: bool, trust: bool
) -> tuple[Settings, list[int]]:
    """The settings that the runs share, and the seeds that the folder has already."""
    is_ours = archive.holds_seeds(out)
    if (found := archive.contents(out) + _other_contents(out)) and not (resume and is_ours):
        raise ValueError(
            f"{out} already holds {', '.join(found)}. Choose another folder"
            + (", or continue those runs with --resume." if is_ours else ".")
        )
    if not is_ours:
        if resume and given["env_id"] is None:
            raise ValueError(f"{out} holds no runs to resume. Check the path.")
        return new_settings(given), []
    stored = json.loads((path := out / archive.SETTINGS).read_bytes())
    if stored.get("format") != archive.SEEDS_HEADER["format"] or not stored.get("seeds"):
        raise StoredFileError(
            f"{path} is of a newer format, or is damaged. Upgrade drcbf-gym, or restore the file."
        )
    run = archive.parse_settings(json.dumps(stored.get("run")), path)
    return resumed_settings(run, given, trust=trust), _checked_seeds(stored["seeds"])


@dataclass(frozen=True)
class _Plan:
    """`permit` is a file. A worker, on whatever machine, trains only while that exists."""

    out: Path
    settings: Settings
    spec: EnvSpec | None
    callbacks: tuple[BaseCallback, ...]
    trust: bool
    permit: Path

    def train(self, seed: int, watcher: BaseCallback) -> int | None:
        """Returns the signal that stopped the run, if one did."""
        try:
            train(
                **{name: getattr(self.settings, name) for name in _OPTIONS},
                out=run_folder(self.out, seed),
                seed=seed,
                resume=True,
                trust=self.trust,
                callbacks=[*copy.deepcopy(self.callbacks), watcher],
            )
        except Interrupted as stop:
            return stop.signal
        return None


class _Watcher(BaseCallback):
    """Asks a few times a second whether to stop, and then ends the run as a signal would."""

    def __init__(self, should_stop: Callable[[], Any]) -> None:
        super().__init__()
        self._should_stop, self._next = should_stop, 0.0

    def _on_step(self) -> bool:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _POLL_SECONDS
            if self._should_stop():
                gate: Any = unwrap_vec_wrapper(self.training_env, Gate)
                gate.is_shut = lambda: True
        return True


def _train_all(
    plan: _Plan,
    seeds: list[int],
    jobs: int,
    ray: str | None,
    interrupts: Interrupts,
    is_shown: bool,
) -> None:
    def counts() -> tuple[int, int | None]:
        totals = _totals(_summaries(plan.out, seeds))
        is_measured = totals["steps_unmeasured"] < totals["env_steps"]
        return totals["steps"], totals["violations"] if is_measured else None

    total, jobs = plan.settings.steps * len(seeds), min(jobs, len(seeds))
    with progress_bar(total, "steps saved", is_shown, counts()[0]) as show:
        if ray is None and jobs == 1:
            for seed in seeds:
                if not interrupts.signal:
                    watcher = _Watcher(lambda: show(*counts()) or interrupts.signal)
                    interrupts.signal = plan.train(seed, watcher) or interrupts.signal
        else:
            parcel = Parcel.of(plan, "An argument or a callback")
            pool = (
                LocalCores(_train_in_worker, parcel, jobs)
                if ray is None
                else RayCluster(_train_in_worker, parcel, ray)
            )
            with closing(pool):
                _train_on(pool, plan, seeds, interrupts, lambda: show(*counts()))
        show(*counts())


def _train_on(
    pool: Pool, plan: _Plan, seeds: list[int], interrupts: Interrupts, show: Callable[[], None]
) -> None:
    """After a signal or an error, it waits until the runs that are under way have been saved."""
    failure: BaseException | None = None
    losses: Counter[int] = Counter()
    plan.permit.touch()
    try:
        running = {pool.submit(seed): seed for seed in seeds}
        while running:
            for future in wait(running, _POLL_SECONDS).done:
                seed, error = running.pop(future), future.exception()
                if error is None:
                    interrupts.signal = interrupts.signal or future.result()
                elif not isinstance(error, BrokenExecutor):
                    failure = failure or getattr(error, "cause", error)  # Ray wraps it
                elif losses[seed] + 1 < ATTEMPTS:
                    losses[seed] += 1
                    running[pool.submit(seed)] = seed
                else:
                    failure = failure or RuntimeError(
                        f"Workers died {ATTEMPTS} times. Resume with one job to see why."
                    )
            if failure or interrupts.signal:
                plan.permit.unlink(missing_ok=True)
            show()
    finally:
        plan.permit.unlink(missing_ok=True)
    if failure:
        raise failure


def _train_in_worker(parcel: Parcel, seed: int) -> int | None:
    plan: _Plan = parcel.opened()
    if not (plan.out / archive.SETTINGS).is_file():
        raise ValueError(
            f"A worker cannot see {plan.out}. Train into a folder that every node has at the "
            "same path, as on a shared file system."
        )
    if plan.spec:  # a worker knows only the ids that its imports register
        gym.registry.setdefault(plan.spec.id, plan.spec)

    def should_stop() -> bool:
        if os.getppid() != _PARENT:  # it was killed, and so could not withdraw the permit
            plan.permit.unlink(missing_ok=True)
        return not plan.permit.exists()

    return None if should_stop() else plan.train(seed, _Watcher(should_stop))


def _summaries(out: Path, seeds: list[int]) -> list[dict[str, Any]]:
    """Of each run that has been saved."""
    found = []
    for seed in seeds:
        with suppress(FileNotFoundError):
            found.append(json.loads((run_folder(out, seed) / archive.SUMMARY).read_bytes()))
    return found


def _totals(runs: list[dict[str, Any]]) -> dict[str, int]:
    return {name: sum(run[name] for run in runs) for name in _TOTALS}


def _write_results(out: Path, settings: Settings, seeds: list[int]) -> dict[str, Any]:
    runs = _summaries(out, seeds)
    returns = [value for run in runs if (value := run["recent_task_return"]) is not None]
    spread = returns and {"mean": fmean(returns), "least": min(returns), "most": max(returns)}
    summary: dict[str, Any] = archive.SEEDS_HEADER | {
        "env_id": settings.env_id,
        "algo": settings.algo,
        "method": settings.method,
        "seeds": seeds,
        "finished": sum(run["steps"] >= settings.steps for run in runs) == len(seeds),
        "planned_steps": settings.steps * len(seeds),
        **_totals(runs),
        "recent_task_return": spread or None,
        "runs": runs,
    }
    write_json(out / archive.SUMMARY, summary)
    if summary["finished"]:
        found = {seed: curves.read_curve(run_folder(out, seed)) for seed in seeds}
        rows: list[tuple[Any, ...]] = [("seed", *curves.COLUMNS)]
        rows += [(seed, *point) for seed, curve in found.items() for point in curve]
        with replacing(out / TABLE) as file:
            file.write("".join(",".join(map(str, row)) + "\n" for row in rows).encode())
        title = f"{settings.algo.upper()} on {settings.env_id} (method {settings.method})"
        with replacing(out / PLOT) as file:
            curves.plot_curves(file, [*found.values()], title, not summary["steps_unmeasured"])
    return summary
