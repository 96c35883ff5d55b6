"""The report's figures, as SVG."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from drcbf_gym.evaluation.runner import Trace
from drcbf_gym.trusted.arrays import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")
STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a name may hold dollar signs
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}

_WIDTH = 9.0  # inches
_MOST_POINTS = 1500
_MOST_INPUTS = 6
_RED = "#c62828"


def floors_figure(floors: list[tuple[str, str, Array]], dt: float | None) -> str:
    """For each method's name and colour, the least margin of any episode at each step."""
    with matplotlib.rc_context(STYLE):
        figure = Figure((_WIDTH, 3.2), layout="constrained")
        axes, lines = figure.subplots(), []
        for _, colour, floor in floors:
            lines += axes.plot(*_thinned(floor, dt), color=colour, lw=1.3)
        _margin_axis(axes, np.concatenate([floor for *_, floor in floors]))
        axes.set_xlabel("time (s)" if dt else "step")
        figure.legend(
            lines,
            [name for name, *_ in floors],
            loc="outside upper right",
            ncols=min(len(lines), 7),
        )
        return _svg(figure)


def episode_figure(trace: Trace, dt: float | None, colour: str) -> str:
    steps = len(trace.margins)
    proposed, applied = (each.reshape(steps, -1).T for each in (trace.proposed, trace.applied))
    inputs = min(len(applied), _MOST_INPUTS)
    with matplotlib.rc_context(STYLE):
        figure = Figure((_WIDTH, 2.5 + 1.2 * inputs), layout="constrained")
        top, *rest = figure.subplots(1 + inputs, sharex=True, height_ratios=[1.7] + [1] * inputs)
        top.plot(*_thinned(trace.margins, dt), color=colour, lw=1.3)
        _margin_axis(top, trace.margins)
        for i, axes in enumerate(rest):
            lines = axes.plot(*_thinned(proposed[i], dt), color="#b5bcc6", lw=2.4)
            lines += axes.plot(*_thinned(applied[i], dt), color=colour, lw=1)
            axes.set_ylabel(f"action {i + 1} of {len(applied)}" if len(applied) > 1 else "action")
        _no_zoom_on_noise(rest)
        names = ["proposed", "applied"]
        if trace.violated.any():
            times, violated = _thinned(trace.violated, dt)
            shade = {"color": _RED, "alpha": 0.15, "transform": top.get_xaxis_transform()}
            lines.append(top.fill_between(times, 0, 1, where=violated > 0, **shade))
            names.append("violation")
        rest[-1].set_xlabel("time (s)" if dt else "step")
        figure.legend(lines, names, loc="outside upper right", ncols=3)
        return _svg(figure)


def _no_zoom_on_noise(panels: list[Any]) -> None:
    """An input that hardly moves should look flat beside the others."""
    least = max(np.ptp(axes.get_ylim()) for axes in panels) / 4
    for axes in panels:
        if np.ptp(axes.get_ylim()) < least:
            axes.set_ylim(np.mean(axes.get_ylim()) + np.array([-least, least]) / 2)


def _margin_axis(axes: Any, margins: Array) -> None:
    """Logarithmic on both sides of zero, or a centimetre would vanish beside a hundred metres."""
    axes.axhline(0, color=_RED, lw=0.8, ls="--")
    axes.set_ylabel("margin")
    sizes = np.abs(margins[np.isfinite(margins) & (margins != 0)])
    if sizes.size:
        linear = 10 ** np.ceil(np.log10(max(np.quantile(sizes, 0.05), sizes.max() / 1e4)))
        if sizes.max() > 10 * linear:
            axes.set_yscale("symlog", linthresh=linear)
            axes.set_ylabel(f"margin (log scale beyond ±{linear:g})")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.autoscale_view()


def _thinned(values: np.ndarray, dt: float | None) -> tuple[Array, Array]:
    """A long series as the least and the most of each stretch, so that no dip is lost."""
    values, steps = values.astype(float), np.arange(len(values))
    if len(values) > _MOST_POINTS:
        starts = np.linspace(0, len(values), _MOST_POINTS // 2, endpoint=False).astype(int)
        ends = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
        values, steps = np.column_stack(ends).ravel(), starts.repeat(2)
    return (steps + 1.0) * (dt or 1), values


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]
