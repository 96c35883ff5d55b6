"""The plots. A line is the mean over seeds, and its band runs from the least to the most."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from drcbf_gym.agents.curves import draw_spread, returns, violations

from .plan import CRASH_PENALTY, FILTERED, LAGRANGIAN
from .tables import MOST_CORRECTED, Rows, values, way

_COLOURS = {FILTERED: "#0072b2", CRASH_PENALTY: "#d55e00", LAGRANGIAN: "#009e73"}
_WAYS = {
    "Nothing": ("#777777", "x"),
    "Penalty": ("#0072b2", "o"),
    "Applied action": ("#e69f00", "s"),
    "Layer": ("#cc79a7", "^"),
    "Layer and penalty": ("#009e73", "D"),
}
_BINS = 12


def curves(tasks: dict[str, Rows], nominal: dict[str, dict], path: Path) -> None:
    figure = Figure(figsize=(4 * len(tasks) + 0.5, 6.2), layout="constrained")
    columns = figure.subplots(2, len(tasks), sharex="col", squeeze=False).T
    for (env_id, rows), (top, bottom) in zip(tasks.items(), columns, strict=True):
        for agent, runs in rows:
            style = {"color": _COLOURS[agent.name], "label": agent.name}
            draw_spread(top, [returns(run["curve"], _BINS) for run in runs], **style)
            draw_spread(bottom, [violations(run["curve"]) for run in runs], **style)
        label = "Nominal controller, filtered"
        top.axhline(nominal[env_id]["on"]["return"], color="0.3", ls=":", label=label)
        top.set_title(env_id)
        bottom.set_xlabel("Training steps")
        bottom.xaxis.set_major_formatter(EngFormatter(sep=""))
        most = max(bottom.get_ylim()[1], 1)
        bottom.set_ylim(-0.04 * most, most)
        bottom.locator_params(axis="y", integer=True)
    columns[0][0].set_ylabel("Task return while exploring")
    columns[0][1].set_ylabel("Violating steps so far")
    _save(figure, path, columns=2 * len(tasks))


def ways(rows: Rows, path: Path) -> None:
    algos = list(dict.fromkeys(agent.algo for agent, _ in rows))
    figure = Figure(figsize=(3.8 * len(algos) + 0.5, 4), layout="constrained")
    plots = figure.subplots(1, len(algos), sharex=True, sharey=True, squeeze=False)[0]
    for agent, runs in rows:
        colour, marker = _WAYS[way(agent)]
        points = 100 * values(runs, "on", "corrected"), values(runs, "on", "return")
        plot = plots[algos.index(agent.algo)]
        plot.scatter(*points, color=colour, marker=marker, alpha=0.8, label=way(agent))
    for algo, plot in zip(algos, plots, strict=True):
        plot.axvline(100 * MOST_CORRECTED, color="0.3", ls=":", label="Target")
        plot.set(title=algo.upper(), xlabel="Corrected steps, %")
    plots[0].set_ylabel("Held-out return, a point for each seed")
    _save(figure, path, columns=2 * len(algos))


def _save(figure: Figure, path: Path, columns: int) -> None:
    entries = {}
    for plot in figure.axes:
        plot.grid(alpha=0.3)
        plot.spines[["top", "right"]].set_visible(False)
        handles, labels = plot.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    figure.savefig(path, dpi=110)
