"""Learning curves: what a run has counted as it went, and their spread over seeds."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from drcbf_gym.agents import archive
from drcbf_gym.agents.tally import Tally
from drcbf_gym.trusted.arrays import Array

# A curve has a row for each of its points, and each entry is a total since the run's start.
COLUMNS = ("steps", "violations", "episodes", "total_return")

Line = tuple[Array, Array]  # steps, and a value at each

_STRETCHES = 20
_COLOUR = "#0072b2"


def point_of(tally: Tally) -> list[float]:
    return [getattr(tally, name) for name in COLUMNS]


def read_curve(run: Path) -> list[list[float]]:
    with archive.open_archive(run / archive.MODEL, "Resume the run.") as (_, members):
        return json.loads(members.read(archive.CURVE_MEMBER))


def returns(curve: Any, stretches: int = _STRETCHES) -> Line:
    """The mean return of the episodes that ended in each stretch of steps, where any did."""
    points = np.array(curve, float)
    ends = np.linspace(0, points[-1, 0], stretches + 1)
    steps, _, episodes, total = points[np.searchsorted(points[:, 0], ends)].T
    has_ended = np.diff(episodes) > 0
    return steps[1:][has_ended], np.diff(total)[has_ended] / np.diff(episodes)[has_ended]


def violations(curve: Any) -> Line:
    steps, counts, *_ = np.array(curve, float).T
    return steps, counts


def draw_spread(axes: Any, lines: Sequence[Line], **style: Any) -> None:
    """The mean of the lines, in a band from the least to the most, once all of them have begun.

    A line that ends before the others keeps its last value.
    """
    if not all(len(steps) for steps, _ in lines):
        return
    steps = np.unique(np.concatenate([steps for steps, _ in lines]))
    heights = np.array([np.interp(steps, *line, left=np.nan) for line in lines])
    marker = "o" if np.isfinite(heights).all(axis=0).sum() == 1 else None
    (mean,) = axes.plot(steps, heights.mean(axis=0), marker=marker, **style)
    band = heights.min(axis=0), heights.max(axis=0)
    axes.fill_between(steps, *band, color=mean.get_color(), alpha=0.2, lw=0)


def plot_curves(file: IO[bytes], curves: Sequence[Any], title: str, is_measured: bool) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    figure = Figure(figsize=(7, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    panels = [
        (top, "Return while exploring", list(map(returns, curves)), "No episode has ended."),
        (
            bottom,
            "Violating steps so far",
            list(map(violations, curves)) if is_measured else [],
            "Violations were not measured at every step.",
        ),
    ]
    for axes, label, lines, why_empty in panels:
        for steps, values in lines:
            marker = "o" if len(steps) == 1 else None
            axes.plot(steps, values, color=_COLOUR, lw=0.6, alpha=0.45, marker=marker)
        if any(len(steps) for steps, _ in lines):
            draw_spread(axes, lines, color=_COLOUR, lw=2)
        else:
            axes.text(0.5, 0.5, why_empty, ha="center", transform=axes.transAxes)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    most = max(bottom.get_ylim()[1], 1)
    bottom.set(xlabel="Training steps", xlim=(0, curves[0][-1][0]), ylim=(-0.04 * most, most))
    bottom.locator_params(axis="y", integer=True)
    bottom.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.suptitle(title, parse_math=False)
    top.set_title(
        "Thin lines are the seeds, the thick line is their mean, and the band is their range.",
        fontsize=9,
    )
    figure.savefig(file, format="png", dpi=130)
