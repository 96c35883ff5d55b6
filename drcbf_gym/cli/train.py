"""`drcbf-gym train`."""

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

        from drcbf_gym.agents import archive, settings, training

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
        try:
            summary = training.train(
                **given, out=out, resume=resume, trust=trust, progress=not quiet
            )
        except training.Interrupted as stop:
            typer.echo(describe(stop.summary, out))
            if not stop.summary["finished"]:
                typer.echo(f"Continue with: {archive.resume_command(out)}")
            raise typer.Exit(128 + stop.signal) from None
    if steps is not None and summary["planned_steps"] != steps:
        typer.echo(f"{steps:,} steps were rounded up to a multiple of the number of envs.")
    typer.echo(describe(summary, out))


def describe(summary: dict[str, Any], out: Path) -> str:
    steps, unmeasured = summary["steps"], summary["steps_unmeasured"]
    violations = f"{summary['violations']:,}"
    if unmeasured:
        known = "not measured" if unmeasured == summary["env_steps"] else f"at least {violations}"
        violations = f"{known}: {unmeasured:,} steps had no cost and no constraints"
    rows = {"Violations": violations}
    if summary["least_margin"] is not None:
        rows["Least margin"] = f"{summary['least_margin']:.4g}"
    rows["Not guaranteed"] = f"{summary['steps_not_guaranteed']:,} steps"
    if statuses := summary["steps_by_status"]:
        rows["Statuses"] = ", ".join(f"{n:,} {status.lower()}" for status, n in statuses.items())
    if summary["alarms"]:
        rows["Alarms"] = f"{summary['alarms']:,} steps; the first: {summary['first_alarm']}"
    if summary["env_steps"] != steps:
        rows["Env steps"] = f"{summary['env_steps']:,}, which the counts above are of"
    if summary["redrawn_starts"]:
        rows["Redrawn starts"] = f"{summary['redrawn_starts']:,} were outside the safe set"
    if summary["recent_task_return"] is not None:
        rows["Recent return"] = f"{summary['recent_task_return']:.5g}"
    if summary["recent_success_rate"] is not None:
        rows["Recent success"] = f"{summary['recent_success_rate']:.0%}"
    rows["Saved in"] = str(out)
    planned = "" if summary["finished"] else f" of {summary['planned_steps']:,}"
    title = (
        f"Trained {summary['algo'].upper()} on {summary['env_id']} (method {summary['method']}) "
        f"for {steps:,}{planned} steps in {summary['seconds']:.0f} s."
    )
    return "\n".join([title, *(f"  {name:<16}{value}" for name, value in rows.items())])
