"""The results as Markdown. A figure is the mean ± the standard deviation over seeds."""

import numpy as np

from .plan import ARENA, CRASH_PENALTY, FILTERED, LAGRANGIAN, UAV, Agent

Rows = list[tuple[Agent, list[dict]]]

GOALS = {UAV: 0.95, ARENA: 0.90}
MOST_CORRECTED = 0.05


def report(tasks: dict[str, Rows], nominal: dict[str, dict], ways: Rows) -> str:
    sections = [_task(env_id, rows, nominal[env_id]) for env_id, rows in tasks.items()]
    if checks := [row for key in tasks for row in targets(key, tasks[key], nominal[key])]:
        lines = [(*row, "met" if met else "**missed**") for *row, met in checks]
        sections.insert(0, _table("Targets", ("Env", "Target", "Measured", "Verdict"), lines))
    if ways:
        sections.append(_ways(ways))
    distinct = {agent.folder: runs for rows in (*tasks.values(), ways) for agent, runs in rows}
    seconds = [run["summary"]["seconds"] for runs in distinct.values() for run in runs]
    return (
        "\n".join(sections)
        + f"\n{len(seconds)} runs trained for {sum(seconds) / 60:.0f} minutes.\n"
    )


def targets(env_id: str, rows: Rows, nominal: dict) -> list[tuple[str, str, str, bool]]:
    """Each unfiltered agent is scored without the filter, and the nominal controller behind it."""
    by_name = {agent.name: runs for agent, runs in rows}
    if (ours := by_name.get(FILTERED)) is None:
        return []
    violations = sum(run["summary"]["violations"] for run in ours)
    steps = sum(run["summary"]["steps"] for run in ours)
    found = [("No violation in training", f"{violations:,} in {steps:,} steps", violations == 0)]
    earned = values(ours, "on", "return").mean()
    for name, label in ((CRASH_PENALTY, "crash-penalty"), (LAGRANGIAN, "Lagrangian")):
        if name in by_name:
            theirs = values(by_name[name], "off", "return").mean()
            measured = f"{earned:.2f} against {theirs:.2f}"
            found.append((f"Return at least the {label} agent's", measured, earned >= theirs))
    theirs = nominal["on"]["return"]
    measured = f"{earned:.2f} against {theirs:.2f}"
    found.append(("Return above the nominal controller's", measured, earned > theirs))
    if env_id in GOALS:
        goals = values(ours, "on", "goals").mean()
        found.append(
            (f"At least {GOALS[env_id]:.0%} of goals", f"{goals:.1%}", goals >= GOALS[env_id])
        )
    corrected = values(ours, "on", "corrected").mean()
    target = f"Corrected on under {MOST_CORRECTED:.0%} of steps"
    found.append((target, f"{corrected:.1%}", corrected < MOST_CORRECTED))
    return [(f"`{env_id}`", *row) for row in found]


def values(runs: list[dict], group: str, key: str) -> np.ndarray:
    return np.array([run[group][key] for run in runs], float)


def _task(env_id: str, rows: Rows, nominal: dict) -> str:
    has_goals = nominal["on"]["goals"] is not None
    heads = ["Agent", "Seeds", "Training violations", "Filter", "Return"]
    heads += [*["Goals, %"] * has_goals, "Violating episodes, %", "Corrected steps, %"]
    lines = []
    for name, runs in [*((agent.name, runs) for agent, runs in rows), ("Nominal", [nominal])]:
        lead = [name, "", ""]
        if "summary" in runs[0]:
            lead[1:] = str(len(runs)), _spread(values(runs, "summary", "violations"), 0)
        for side in ("on", "off"):
            shares = [*["goals"] * has_goals, "violating", *["corrected"] * (side == "on")]
            cells = [_spread(100 * values(runs, side, key), 1) for key in shares]
            earned = _spread(values(runs, side, "return"), 2)
            lines.append([*lead, side, earned, *cells, *[""] * (side == "off")])
            lead = [""] * 3
    return _table(f"`{env_id}`, {rows[0][1][0]['summary']['steps']:,} steps", heads, lines)


def _ways(rows: Rows) -> str:
    heads = ("Algorithm", "Way", "Seeds", "Training violations", "Return", "Corrected steps, %")
    lines = [
        (
            agent.algo.upper(),
            way(agent),
            str(len(runs)),
            f"{values(runs, 'summary', 'violations').sum():,.0f}",
            _spread(values(runs, "on", "return"), 1),
            _spread(100 * values(runs, "on", "corrected"), 1),
            _spread(100 * values(runs, "off", "violating"), 0),
        )
        for agent, runs in rows
    ]
    heads += ("Violating episodes with the filter off, %",)
    return _table("Ways to learn from corrections, on the car", heads, lines)


def way(agent: Agent) -> str:
    return "Penalty" if agent.name == FILTERED else agent.name


def _spread(numbers: np.ndarray, digits: int) -> str:
    mean = f"{numbers.mean():,.{digits}f}".replace("-", "−")
    return f"{mean} ± {numbers.std(ddof=1):,.{digits}f}" if np.ptp(numbers) else mean


def _table(title: str, heads, lines) -> str:
    rows = (" | ".join(row) for row in [heads, ["---"] * len(heads), *lines])
    return f"### {title}\n\n" + "".join(f"| {row} |\n" for row in rows)
