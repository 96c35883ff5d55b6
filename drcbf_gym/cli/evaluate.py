"""`drcbf-gym evaluate`."""

import traceback
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from drcbf_gym.cli import options
from drcbf_gym.cli.options import WRONG_CALL, mistakes_reported

VIOLATED, ALARMED = 1, 3
POLICIES = "adversary, random, nominal, a run folder, an SB3 zip, or module:function."
VecNormalizeFile = Annotated[
    Path | None, Option(metavar="FILE", help="The statistics that an SB3 zip was trained with.")
]


def evaluate(
    env: Annotated[
        str | None,
        Argument(metavar="ENV", help="An id, or module:function. Default: the run's own."),
    ] = None,
    policy: Annotated[str, Option("--policy", metavar="POLICY", help=POLICIES)] = "adversary",
    method: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A filter, such as kdrcbf, or none. Repeat to compare."),
    ] = None,
    episodes: Annotated[int, Option(metavar="N", help="Episodes under each method.")] = 100,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same results.")] = 0,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where to write the report and the data.")
    ] = None,
    lead: options.Lead = None,
    lead_unit: options.LeadUnit = None,
    lead_column: options.LeadColumn = None,
    lead_time_column: options.LeadTimeColumn = None,
    lead_time_unit: options.LeadTimeUnit = None,
    disturbance: options.Disturbance = None,
    env_arg: options.EnvArgs = None,
    max_steps: Annotated[int, Option(metavar="N", help="Cut longer episodes here.")] = 100_000,
    jobs: Annotated[int, Option(metavar="N", help="Local processes to play on.")] = 1,
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="A Ray cluster to play on.")] = None,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
    vec_normalize: VecNormalizeFile = None,
    trust: options.Trust = False,
) -> None:
    """Count a policy's violations under one or more filters.

    Exits with 1 if there is a violation, with 3 if there is none but the monitor raised an alarm,
    and otherwise with 0. A wrong call gives 2. Ctrl-C writes what has finished.
    """
    try:
        with mistakes_reported():
            env_args = options.env_arguments(
                env_arg, lead, lead_unit, lead_column, disturbance, lead_time_column, lead_time_unit
            )

            from drcbf_gym.evaluation import evaluating

            try:
                summary = evaluating.evaluate(
                    env,
                    policy,
                    methods=[name.strip() for text in method or () for name in text.split(",")],
                    episodes=episodes,
                    seed=seed,
                    out=out,
                    env_args=env_args,
                    max_steps=max_steps,
                    jobs=jobs,
                    ray=ray,
                    progress=not quiet,
                    vec_normalize=vec_normalize,
                    trust=trust,
                )
                status = VIOLATED if summary["violations"] else ALARMED if summary["alarms"] else 0
            except evaluating.Interrupted as stop:
                summary, status = stop.summary, 128 + stop.signal
    except typer.Exit:
        raise
    except (Exception, SystemExit):  # a crash must look neither like a violation nor like a pass
        traceback.print_exc()
        raise typer.Exit(WRONG_CALL) from None
    typer.echo(describe(summary, out))
    raise typer.Exit(status)


def describe(summary: dict[str, Any], out: Path | None) -> str:
    from drcbf_gym.evaluation import report

    rows = [["", *map(report.label, summary["methods"])]]
    rows += [[name, *texts] for name, texts in report.comparison(summary).items()]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = ["   ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows]
    lines = [
        report.verdict(summary),
        *report.first_alarms(summary),
        "",
        *table,
        "",
        *report.notes(summary),
    ]
    if out:
        lines.append(f"Open the report: {out / 'report.html'}")
    return "\n".join(lines).rstrip()
