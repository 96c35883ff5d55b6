"""`drcbf-gym video`."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from drcbf_gym.cli import options
from drcbf_gym.cli.evaluate import POLICIES, VecNormalizeFile
from drcbf_gym.cli.options import mistakes_reported


def video(
    source: Annotated[
        str,
        Argument(metavar="SOURCE", help="A saved episode, a run folder, an id or module:function."),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="A new .gif or .mp4.")],
    policy: Annotated[
        str | None,
        Option("--policy", metavar="POLICY", help=f"{POLICIES} Default: the run's, or nominal."),
    ] = None,
    method: Annotated[str | None, Option(metavar="NAME", help="The filter, or none.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Which episode. Default: 0.")] = None,
    seconds: Annotated[float, Option(metavar="S", help="The most of the episode to show.")] = 60,
    speed: Annotated[float, Option(metavar="FACTOR", help="Run this much faster than life.")] = 1,
    lead: options.Lead = None,
    lead_unit: options.LeadUnit = None,
    lead_column: options.LeadColumn = None,
    lead_time_column: options.LeadTimeColumn = None,
    lead_time_unit: options.LeadTimeUnit = None,
    disturbance: options.Disturbance = None,
    env_arg: options.EnvArgs = None,
    vec_normalize: VecNormalizeFile = None,
    trust: options.Trust = False,
) -> None:
    """Record a saved episode, or any policy."""
    with mistakes_reported():
        env_args = options.env_arguments(
            env_arg, lead, lead_unit, lead_column, disturbance, lead_time_column, lead_time_unit
        )

        from drcbf_gym.evaluation import record_video

        trace = record_video(
            source,
            out,
            policy=policy,
            method=method,
            seed=seed,
            env_args=env_args,
            seconds=seconds,
            speed=speed,
            vec_normalize=vec_normalize,
            trust=trust,
        )
    violated, steps = trace.violated.sum(), len(trace.violated)
    is_measured = violated or not all(map(math.isnan, trace.margins))
    count = f" Violating steps: {violated:,} of {steps:,}." if is_measured else ""
    typer.echo(f"Wrote {out}.{count}")
