"""`drcbf-gym train`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from drcbf_gym.cli import options
from drcbf_gym.cli.options import mistakes_reported
from drcbf_gym.loading import allow_local_imports


def _text(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help)


def train(
    out: Annotated[Path, _text("FOLDER", "The run folder to write.")],
    env_id: Annotated[
        str | None, Argument(metavar="ENV_ID", help="An environment, such as DRCBF/ACC-v0.")
    ] = None,
    steps: Annotated[int | None, _text("N", "The run's total steps, over all envs.")] = None,
    algo: Annotated[
        str | None, _text("NAME", "ppo, sac or td3. By default the env's choice, or ppo.")
    ] = None,
    method: Annotated[
        str | None,
        _text("NAME", "The filter, such as kdrcbf or hocbf, or none. Default: the env's first."),
    ] = None,
    seed: Annotated[int | None, _text("N", "The same seed gives the same run. Default: 0.")] = None,
    seeds: Annotated[
        int | None, _text("N", "Train N runs, from --seed upward, and plot their curves.")
    ] = None,
    jobs: Annotated[int, _text("N", "Local processes that train the seeds.")] = 1,
    ray: Annotated[str | None, _text("ADDRESS", "A Ray cluster to train the seeds on.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    lead: options.Lead = None,
    lead_unit: options.LeadUnit = None,
    lead_column: options.LeadColumn = None,
    lead_time_column: options.LeadTimeColumn = None,
    lead_time_unit: options.LeadTimeUnit = None,
    disturbance: options.Disturbance = None,
    env_arg: options.EnvArgs = None,
    algo_arg: Annotated[
        list[str] | None, _text("KEY=VALUE", "Any SB3 setting, as in gamma=0.98. Repeat for more.")
    ] = None,
    penalty: Annotated[
        float | None, _text("WEIGHT", "Reward lost per unit of the filter's correction.")
    ] = None,
    replay: Annotated[
        str | None, _text("ACTION", "The action that SAC and TD3 store: proposed or applied.")
    ] = None,
    layer: Annotated[
        bool | None, Option("--layer/--no-layer", help="Learn through the filter's gradient.")
    ] = None,
    normalize: Annotated[str | None, _text("WHAT", "none, rewards, observations or both.")] = None,
    n_envs: Annotated[int | None, _text("N", "How many envs step in parallel.")] = None,
    subprocesses: Annotated[
        bool | None, Option("--subprocesses/--no-subprocesses", help="A process for each env.")
    ] = None,
    threads: Annotated[int | None, _text("N", "Torch's threads. Default: 1.")] = None,
    checkpoint_every: Annotated[
        int | None, _text("N", "Steps between checkpoints. Default: 10000.")
    ] = None,
    config: Annotated[
        Path | None, _text("FILE", "Options in JSON or TOML, or a run's settings.json.")
    ] = None,
    trust: options.Trust = False,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Train an agent behind the safety filter.

    Options that you leave out take the environment's preset or, with --resume, the run's own
    values. Ctrl-C saves the run.
    """
    with mistakes_reported():
        env_args = options.env_arguments(
            env_arg, lead, lead_unit, lead_column, disturbance, lead_time_column, lead_time_unit
        )
        algo_args = options.parse_pairs(algo_arg, "--algo-arg")
        # Only if asked: the current directory may be a stranger's run folder.
        if trust or ":" in (env_id or ""):
            allow_local_imports()

        from drcbf_gym.agents import archive, settings, train_seeds, training
        from drcbf_gym.trusted.checks import whole

        given: dict[str, Any] = {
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
        if config is not None:
            given = settings.with_config(config, given, trust=trust)
        out, run, describe = out.expanduser(), partial(training.train), describe_run
        if seeds is not None or (resume and archive.holds_seeds(out)):
            first = whole(given.pop("seed", None) or 0, "seed", 0)
            if seeds is None and seed is not None:
                raise ValueError(f"{out} holds several seeds. To add to them, give --seeds too.")
            chosen = None if seeds is None else range(first, first + whole(seeds, "seeds", 1))
            run, describe = partial(train_seeds, seeds=chosen, jobs=jobs, ray=ray), describe_seeds
        elif jobs != 1 or ray is not None:
            raise ValueError("--jobs and --ray share out the runs of several seeds. Add --seeds N.")
        try:
            summary = run(**given, out=out, resume=resume, trust=trust, progress=not quiet)
        except training.Interrupted as stop:
            typer.echo(describe(stop.summary, out))
            if not stop.summary["finished"]:
                typer.echo(f"Continue with: {archive.resume_command(out)}")
            raise typer.Exit(128 + stop.signal) from None
    if steps is not None and summary.get("runs", [summary])[0]["planned_steps"] != steps:
        typer.echo(f"{steps:,} steps were rounded up to a multiple of the number of envs.")
    typer.echo(describe(summary, out))


def describe_seeds(summary: dict[str, Any], out: Path) -> str:
    from drcbf_gym.agents.seeds import PLOT

    rows = {
        "Violations": _violations(summary),
        "Not guaranteed": f"{summary['steps_not_guaranteed']:,} steps",
    }
    if summary["alarms"]:
        rows["Alarms"] = f"{summary['alarms']:,} steps"
    if spread := summary["recent_task_return"]:
        rows["Recent return"] = "{mean:.5g} on average, from {least:.5g} to {most:.5g}".format(
            **spread
        )
    for run in summary["runs"]:
        parts = [f"{run['steps']:,} steps", f"violations {_violations(run).partition(':')[0]}"]
        if run["recent_task_return"] is not None:
            parts.append(f"recent return {run['recent_task_return']:.5g}")
        rows[f"Seed {run['seed']}"] = ", ".join(parts)
    rows["Saved in"] = str(out)
    if summary["finished"]:
        rows["Plot"] = str(out / PLOT)
    count = len(summary["seeds"])
    return _described(summary, f"over {count} seed{'s' * (count > 1)}", rows)


def describe_run(summary: dict[str, Any], out: Path) -> str:
    rows = {"Violations": _violations(summary)}
    if summary["least_margin"] is not None:
        rows["Least margin"] = f"{summary['least_margin']:.4g}"
    rows["Not guaranteed"] = f"{summary['steps_not_guaranteed']:,} steps"
    if statuses := summary["steps_by_status"]:
        rows["Statuses"] = ", ".join(f"{n:,} {status.lower()}" for status, n in statuses.items())
    for label, key in (("Corrected for", "corrections"), ("Broken", "violations")):
        if commonest := [*summary[f"{key}_by_constraint"].items()][:3]:
            rows[label] = ", ".join(f"{name} ({steps:,} steps)" for name, steps in commonest)
    if summary["alarms"]:
        rows["Alarms"] = f"{summary['alarms']:,} steps; the first: {summary['first_alarm']}"
    if summary["env_steps"] != summary["steps"]:
        rows["Env steps"] = f"{summary['env_steps']:,}, which the counts above are of"
    if summary["redrawn_starts"]:
        rows["Redrawn starts"] = f"{summary['redrawn_starts']:,} were outside the safe set"
    if summary["recent_task_return"] is not None:
        rows["Recent return"] = f"{summary['recent_task_return']:.5g}"
    if summary["recent_success_rate"] is not None:
        rows["Recent success"] = f"{summary['recent_success_rate']:.0%}"
    rows["Saved in"] = str(out)
    return _described(summary, f"in {summary['seconds']:.0f} s", rows)


def _violations(summary: dict[str, Any]) -> str:
    violations, unmeasured = f"{summary['violations']:,}", summary["steps_unmeasured"]
    if not unmeasured:
        return violations
    known = "not measured" if unmeasured == summary["env_steps"] else f"at least {violations}"
    return f"{known}: {unmeasured:,} steps had no cost and could not be measured"


def _described(summary: dict[str, Any], ending: str, rows: dict[str, str]) -> str:
    planned = "" if summary["finished"] else f" of {summary['planned_steps']:,}"
    title = (
        f"Trained {summary['algo'].upper()} on {summary['env_id']} (method {summary['method']}) "
        f"for {summary['steps']:,}{planned} steps {ending}."
    )
    return "\n".join([title, *(f"  {name:<16}{value}" for name, value in rows.items())])
