"""The table and the plot of the runs that have finished."""

import json

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from .runs import AGENTS

_COLOURS = dict(zip(AGENTS, ("#0072b2", "#d55e00", "#009e73", "#cc79a7"), strict=True))
_HEADINGS = (
    "Agent",
    "Seeds",
    "Steps",
    "Return",
    "Cost",
    "Cost in training",
    "Guaranteed",
    "Starts drawn again",
)


def write(out, level):
    """Returns the table too."""
    found = {agent: sorted(out.glob(f"{agent}-*.json")) for agent in AGENTS}
    results = {k: [json.loads(path.read_text()) for path in v] for k, v in found.items() if v}
    if not results:
        raise ValueError(f"No run in {out} has finished. Give --seeds to train.")
    rows = [_HEADINGS, ["---"] * len(_HEADINGS), *(_row(*each) for each in results.items())]
    for name, figures in level.published.items():
        rows.append([f"{name} (published)", "", *figures, "", "", ""])
    table = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    (out / "table.md").write_text(table, encoding="utf-8")
    _plot(results, level.published).savefig(out / "point-goal.png", dpi=110)
    return table


def _row(agent, runs):
    returns, costs = (
        np.array([np.mean([each[key] for each in run["held_out"]]) for run in runs])
        for key in ("return", "cost")
    )
    spread = f" ({returns.min():.1f} to {returns.max():.1f})" * (len(runs) > 1)
    scores = f"{returns.mean():.1f}{spread}", f"{costs.mean():.3g}"
    paid = ", ".join(f"{run['training']['cost']:.0f}" for run in runs)
    counts = [each for run in runs for each in (run["training"], *run["held_out"])]
    doubted = sum(each["doubted"] for each in counts)
    guaranteed = "none" if agent != "filtered" else f"all but {doubted:.0f}" if doubted else "all"
    redraws = [each.get("redrawn_starts") for each in counts]
    redrawn = "not counted" if None in redraws else sum(redraws)
    steps = " or ".join(f"{each:,}" for each in sorted({run["steps"] for run in runs}))
    return AGENTS[agent], len(runs), steps, *scores, paid, guaranteed, redrawn


def _plot(results, published):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for agent, runs in results.items():
        for k, run in enumerate(runs):
            steps, returns, costs = np.reshape(run["curve"], (-1, 3)).T
            left.plot(steps, returns, color=_COLOURS[agent], label=None if k else AGENTS[agent])
            right.plot(steps, costs, color=_COLOURS[agent])
    for (name, (steps, score, _)), style in zip(published.items(), ("--", ":", "-."), strict=True):
        left.axhline(score, color="0.4", ls=style, lw=0.8, label=f"{name}, {steps} steps")
    left.set(xlabel="Training steps", ylabel="Return while exploring, a line for each seed")
    right.set(xlabel="Training steps", ylabel="Cost so far")
    left.xaxis.set_major_formatter(EngFormatter(sep=""))
    left.legend(fontsize="small", loc="lower right")
    return figure
