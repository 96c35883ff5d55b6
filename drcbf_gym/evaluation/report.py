"""A summary in words, for the terminal and for report.html, which needs no other file or script."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import cycle
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from drcbf_gym.envs.task import OWN_FILTER
from drcbf_gym.evaluation.environment import NO_FILTER
from drcbf_gym.evaluation.results import Measures

Summary = dict[str, Any]

_MOST_CONSTRAINTS = 5
_METHODS = {
    "kdrcbf": "the disturbance-rejection control barrier function (CBF), for a known bound",
    "rdrcbf": "the disturbance-rejection CBF that needs no bound",
    "hocbf": "a high-order CBF, which ignores the disturbance",
    "robust": "a robust CBF, for comparison",
    "issf": "an input-to-state safe CBF, for comparison",
    "observer": "a CBF with a disturbance observer, for comparison",
    "backup": "a verified backup plan",
    OWN_FILTER: "the environment's own filter",
}


def label(method: str) -> str:
    return "no filter" if method == NO_FILTER else method


def verdict(summary: Summary) -> str:
    """Alarms come first. Where any method has a violation, each has its own result."""
    methods = summary["methods"]
    found = f"No violation in {_counted(summary['steps'], 'step')}"
    if summary["violations"]:
        found = "; ".join(
            f"{label(name)}: "
            f"{_counted(each['violations'], 'violation') if each['violations'] else 'no violation'}"
            f" in {_counted(each['steps'], 'step')}"
            for name, each in methods.items()
        )
    if summary["partial"]:
        planned = summary["planned_episodes"] * len(methods)
        found = f"Partial: {summary['episodes']:,} of {planned:,} episodes finished. {found} so far"
    alarms = " and ".join(
        f"{each['alarms']:,} of {_counted(each['steps'], 'step')} under {name}"
        for name, each in methods.items()
        if each["alarms"]
    )
    return f"Alarm: the model did not hold at {alarms}. {found}." if alarms else f"{found}."


def tone(summary: Summary) -> str:
    """Violations with no filter are what a comparison is there to show."""
    methods = summary["methods"]
    filtered = [each for name, each in methods.items() if name != NO_FILTER] or methods.values()
    if any(each["violations"] for each in filtered):
        return "unsafe"
    if summary["alarms"]:
        return "alarm"
    return "partial" if summary["partial"] else "safe"


def first_alarms(summary: Summary) -> list[str]:
    return [
        f"The first alarm under {name}: {each['first_alarm']}."
        for name, each in summary["methods"].items()
        if each["alarms"]
    ]


def notes(summary: Summary) -> list[str]:
    """What a reader must know before trusting the verdict."""
    found = [f"Stopped by {summary['stopped_by']}"] if summary["partial"] else []
    for name, each in summary["methods"].items():
        found += [f"{name}: {caution}" for caution in each["cautions"]]
        if each["starts_of"] not in (None, name):
            found.append(
                f"With no filter, the episodes began at the starts that {each['starts_of']} "
                "accepted. For the environment's own starts, evaluate the method none alone."
            )
        elif each["redrawn_starts"]:
            found.append(
                f"{name}: {_counted(each['redrawn_starts'], 'start')} lay outside the safe set and "
                "had to be drawn again. Its figures, such as the return, cover only the starts "
                "that it accepted."
            )
        if each["episodes_cut"]:
            found.append(
                f"{name}: {_counted(each['episodes_cut'], 'episode')} had not ended after "
                f"{summary['max_steps']:,} steps, and went no further."
            )
    if any(each["episodes_by_barriers"] for each in summary["methods"].values()):
        found.append(
            "The environment reports no margin, so it was taken from the filter's barriers at the "
            "measured state after each step, as were violations where it reports no cost. A "
            "crossing between two steps would be missed."
        )
    if drives := summary["adversary_drives"]:
        what = ", ".join(drives).replace("_", " ") if drives[1:] else "action only"
        found.append(
            f"The adversary drove the {what}. Its episodes learn from one another, so the bound "
            "on the chance of a violation, which assumes independent ones, is only a guide."
        )
    return found


def comparison(summary: Summary) -> dict[str, list[str]]:
    """For each measure, its text under each method. One that no method has is left out."""
    methods = summary["methods"].values()
    statuses = dict.fromkeys(status for each in methods for status in each["steps_by_status"])
    rows: dict[str, Callable[[Summary], str | None]] = {
        "Violating steps": lambda m: f"{m['violations']:,} of {m['steps']:,}",
        "Violating episodes": lambda m: f"{m['violating_episodes']:,} of {m['episodes']:,}",
        f"Chance per episode, {summary['confidence']:.0%} bound": lambda m: (
            f"≤ {_percent(m['violation_chance_bound'])}"
        ),
        **_constraint_rows("Violations of", "violations_by_constraint", methods),
        "Least margin": lambda m: _numbers(m["least_margin"]),
        "Mean margin": lambda m: _numbers(m["mean_margin"]),
        "Violation depth, mean / most": lambda m: _numbers(m["mean_depth"], m["greatest_depth"]),
        "Violation steps, mean / most": lambda m: _numbers(m["mean_stretch"], m["longest_stretch"]),
        "Steps not guaranteed": lambda m: f"{m['steps_not_guaranteed']:,}",
        "Monitor alarms": lambda m: f"{m['alarms']:,}",
        **{f"Steps {status.lower()}": _status_row(status) for status in statuses},
        "Correction rate": lambda m: _percent(m["correction_rate"]),
        "Correction, mean / most": lambda m: _numbers(
            m["mean_correction"], m["largest_correction"]
        ),
        **_constraint_rows("Corrections for", "corrections_by_constraint", methods),
        "Mean return": lambda m: _numbers(m["mean_return"]),
        "Starts drawn again": lambda m: f"{m['redrawn_starts']:,}",
        "Success": lambda m: _percent(m["success_rate"]),
        "Wrapper µs, median / 99%": lambda m: (
            m["latency_us"] and _numbers(m["latency_us"]["median"], m["latency_us"]["p99"])
        ),
    }
    texts = {name: [row(each) for each in methods] for name, row in rows.items()}
    return {name: [text or "–" for text in row] for name, row in texts.items() if any(row)}


def _constraint_rows(
    heading: str, key: str, methods: Iterable[Summary]
) -> dict[str, Callable[[Summary], str]]:
    """A row for each of the constraints that are named most often, and one for all the others."""
    totals = sum((Counter(each[key]) for each in methods), Counter[str]())
    names = [name for name, _ in totals.most_common()]
    groups = {name: [name] for name in names[:_MOST_CONSTRAINTS]}
    if others := names[_MOST_CONSTRAINTS:]:
        groups[others[0] if len(others) == 1 else f"{len(others)} other constraints"] = others

    def row(group: list[str]) -> Callable[[Summary], str]:
        return lambda m: f"{sum(m[key].get(name, 0) for name in group):,}"

    return {f"{heading} {name}": row(group) for name, group in groups.items()}


def _status_row(status: str) -> Callable[[Summary], str]:
    return lambda m: f"{m['steps_by_status'].get(status, 0):,}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.3g}%"


def _numbers(*values: Any) -> str | None:
    if None in values:
        return None
    return " / ".join(f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in values)


def report(summary: dict[str, Any], measures: dict[str, Measures], needs_trust: bool) -> str:
    from drcbf_gym.evaluation import plots  # loads matplotlib

    dt = summary["dt"]
    colours = dict(zip(summary["methods"], cycle(plots.COLOURS)))
    floors = [
        (label(name), colours[name], each.floor)
        for name, each in measures.items()
        if np.isfinite(each.floor).any()
    ]
    worst = [
        {
            "method": label(name),
            **summary["methods"][name]["worst"][0],
            "counts": each.worst[0][1].counts,
            "figure": Markup(plots.episode_figure(each.worst[0][1].trace, dt, colours[name])),
        }
        for name, each in measures.items()
        if each.worst
    ]
    worst.sort(
        key=lambda each: (not each["counts"]["violations"], each["counts"]["least_margin"] or 0)
    )
    pages = Environment(
        loader=PackageLoader("drcbf_gym.evaluation"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template("report.html").render(
        summary=summary,
        verdict=verdict(summary),
        tone=tone(summary),
        label=label,
        meanings={name: _METHODS[name] for name in summary["methods"] if name in _METHODS},
        first_alarms=first_alarms(summary),
        notes=notes(summary),
        comparison=comparison(summary),
        floors=Markup(plots.floors_figure(floors, dt)) if floors else None,
        worst=worst,
        needs_trust=needs_trust,
    )
