"""Evaluate a policy under one or more methods, and write the evaluation folder."""

import io
import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any

from drcbf_gym import storage
from drcbf_gym.agents.console import Interrupted, Interrupts, progress_bar
from drcbf_gym.agents.pools import LocalCores, Parcel, Pool, RayCluster, check_one_kind
from drcbf_gym.agents.settings import stored_env_args
from drcbf_gym.evaluation import replays
from drcbf_gym.evaluation.environment import NO_FILTER, Recipe
from drcbf_gym.evaluation.policies import ADVERSARY, Policy
from drcbf_gym.evaluation.report import report
from drcbf_gym.evaluation.results import CONFIDENCE, Results
from drcbf_gym.evaluation.runner import MAX_STEPS, Plan, Runner
from drcbf_gym.evaluation.workers import ThisProcess, play_in_worker, played
from drcbf_gym.storage import claim, replacing, write_json
from drcbf_gym.trusted.checks import whole
from drcbf_gym.version import __version__


def evaluate(
    env: Any = None,
    policy: Any = ADVERSARY,
    *,
    methods: str | Sequence[str] | None = None,
    episodes: int = 100,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    env_args: dict[str, Any] | None = None,
    max_steps: int = MAX_STEPS,
    jobs: int = 1,
    ray: str | None = None,
    progress: bool = False,
    vec_normalize: str | os.PathLike[str] | None = None,
    trust: bool = False,
) -> dict[str, Any]:
    """Play the same seeds under each method, and return the contents of `summary.json`.

    Args:
        env: An id, "module:function", a function that returns an environment, or an environment,
            which is copied. With a run as the policy, None means the run's own.
        policy: "adversary", "random", "nominal", a run folder, a Stable-Baselines3 zip,
            "module:function", a function of the observation, or an object with `predict`.
        methods: The filters to compare, as for `DRCBFWrapper`, or "none". By default, the
            environment's own.
        episodes: How many to play under each method.
        seed: The same seed gives the same results, with any number of workers.
        out: A folder for the summary, the table of episodes, the report and the worst episodes.
        env_args: Keyword arguments for the environment. The adversary leaves these alone.
        max_steps: Where to cut an episode that has not ended.
        jobs: How many local processes play.
        ray: The address of a Ray cluster to play on instead.
        progress: Show a progress bar on standard error.
        vec_normalize: For a Stable-Baselines3 model that was trained under `VecNormalize`, the
            file that `VecNormalize.save` wrote. A run brings its own statistics.
        trust: Let the policy's files run the code that they hold or name.

    Raises:
        UntrustedFileError: Such a file wants to run code, and `trust` is false.
        ValueError: The call is wrong.
        KeyboardInterrupt: Ctrl-C or SIGTERM. What had finished was written first, marked partial,
            as it is after any other error.
    """
    episodes, jobs = whole(episodes, "episodes", 1), whole(jobs, "jobs", 1)
    seed, max_steps = whole(seed, "seed", 0), whole(max_steps, "max_steps", 1)
    check_one_kind(jobs, ray)
    folder = None if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        if folder:
            stack.enter_context(claim(folder))
            refuse_used(folder)
        player = Policy(policy, vec_normalize, trust=trust)
        recipe, default_method = recipe_for(env, env_args, player)
        asked = (methods,) if isinstance(methods, str) else tuple(methods or [default_method])
        plan = Plan(recipe, player, tuple(dict.fromkeys(asked)), episodes, seed, max_steps)
        runner = stack.enter_context(closing(Runner(plan)))
        interrupts = Interrupts()
        pool = stack.enter_context(closing(_pool(runner, jobs, ray, interrupts)))
        with interrupts.deferred():
            return _run(runner, pool, interrupts, folder, progress)


def recipe_for(
    env: Any, env_args: dict[str, Any] | None, policy: Policy
) -> tuple[Recipe, str | None]:
    """The environment and its default method. With none given, they are the policy's own."""
    if env is not None:
        return Recipe.of(env, env_args), None
    if not isinstance(policy.settings, dict):
        raise ValueError(
            "Give an environment, by its id or as module:function. Only a run knows its own."
        )
    arguments = stored_env_args(policy.settings, env_args or {}, policy.name, trust=policy.trust)
    return Recipe.of(policy.settings["env_id"], arguments), policy.settings["method"]


def _pool(runner: Runner, jobs: int, ray: str | None, interrupts: Interrupts) -> Pool:
    jobs = min(jobs, runner.plan.episodes * len(runner.tested))
    if ray is None and jobs == 1:
        return ThisProcess(runner, interrupts)
    parcel = Parcel.of(runner.plan, "The policy or the environment")
    if ray is None:
        return LocalCores(play_in_worker, parcel, jobs)
    return RayCluster(play_in_worker, parcel, ray)


def _run(
    runner: Runner, pool: Pool, interrupts: Interrupts, folder: Path | None, progress: bool
) -> dict[str, Any]:
    plan, began = runner.plan, time.monotonic()
    methods = [tested.method for tested in runner.tested]
    failure: Exception | None = None
    with (
        _table(folder) as table,
        progress_bar(plan.episodes * len(methods), "episodes", progress) as show,
    ):
        results = Results(plan.recipe.name, plan.policy.name, methods, table)
        try:
            for job, episode in played(runner, pool, interrupts):
                if unmeasured := episode.counts["steps_unmeasured"]:
                    raise ValueError(
                        f"{plan.recipe.name} gave no cost or margin in the info of {unmeasured:,} "
                        "steps, and has no filter to measure by. Add either, or wrap it."
                    )
                results.add(job, episode)
                show(results.episodes, results.violations)
        except KeyboardInterrupt:
            interrupts.signal = interrupts.signal or signal.SIGINT
        except Exception as error:
            if not results.episodes:
                raise
            failure = error
        results.close()
    if interrupts.signal:
        stopped_by = signal.Signals(interrupts.signal).name
    else:
        stopped_by = f"{type(failure).__name__}: {failure}"
    summary = summary_of(runner, results, stopped_by, time.monotonic() - began)
    if folder:
        write(folder, summary, runner, results)
    if interrupts.signal:
        raise Interrupted(interrupts.signal, summary)
    if failure:
        raise failure
    return summary


@contextmanager
def _table(folder: Path | None) -> Iterator[IO[str] | None]:
    if folder is None:
        yield None
        return
    with replacing(folder / EPISODES) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="", write_through=True)
        try:
            yield text
        finally:
            text.detach()


FORMAT = 1

SUMMARY, EPISODES, REPORT, WORST = "summary.json", "episodes.csv", "report.html", "worst"
_TOTALS = ("steps", "violations", "alarms", "episodes", "violating_episodes")
_TRAINING = ("settings.json", "model.zip", "checkpoint.zip")


def refuse_used(folder: Path) -> None:
    names = (SUMMARY, EPISODES, REPORT, WORST, *_TRAINING)
    if found := [name for name in names if os.path.lexists(folder / name)]:
        raise ValueError(f"{folder} already holds {', '.join(found)}. Choose another folder.")


def summary_of(runner: Runner, results: Results, stopped_by: str, seconds: float) -> dict[str, Any]:
    plan, methods = runner.plan, {}
    for tested, (method, measures) in zip(runner.tested, results.measures.items(), strict=True):
        chooser = runner.first_filter if method == NO_FILTER else tested
        methods[method] = measures.summary() | {
            "starts_of": chooser and chooser.method,
            "cautions": tested.cautions,
            "worst": [],
        }
    is_partial = results.episodes < plan.episodes * len(methods)
    return {
        "format": FORMAT,
        "kind": "evaluate",
        "partial": is_partial,
        "stopped_by": stopped_by if is_partial else None,
        **{name: sum(each[name] for each in methods.values()) for name in _TOTALS},
        "env": plan.recipe.name,
        "env_args": {name: _shown(value) for name, value in plan.recipe.env_args.items()},
        "policy": plan.policy.name,
        "adversary_drives": ["action", *runner.tested[0].channels.driven]
        if plan.policy.is_adversary
        else [],
        "seed": plan.seed,
        "planned_episodes": plan.episodes,
        "max_steps": plan.max_steps,
        "dt": runner.tested[0].dt,
        "confidence": CONFIDENCE,
        "methods": methods,
        "seconds": round(seconds, 3),
        "version": __version__,
    }


def write(folder: Path, summary: dict[str, Any], runner: Runner, results: Results) -> None:
    """Also lists the worst episodes' files in the summary."""
    (folder / WORST).mkdir()
    recipe = replays.stored_recipe(runner.plan.recipe, folder / WORST)
    for place, (method, measures) in enumerate(results.measures.items()):
        stem = method if method.isascii() and method.isidentifier() else f"method-{place + 1}"
        for rank, (number, episode) in enumerate(measures.worst, 1):
            name = f"{WORST}/{stem}-{rank}.npz"
            with replacing(folder / name) as file:
                replays.save(file, recipe, runner, place, number, episode)
            summary["methods"][method]["worst"].append({"episode": number, "file": name})
    write_json(folder / SUMMARY, summary)
    with replacing(folder / REPORT) as file:
        page = report(summary, results.measures, replays.needs_trust(recipe))
        file.write(page.encode("utf-8", "backslashreplace"))


def _shown(value: Any) -> Any:
    try:
        return storage.outline(storage.encode(value))
    except ValueError:  # it cannot be pickled
        return repr(value)
