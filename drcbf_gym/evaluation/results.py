"""From episodes to each method's figures and the table, in memory that does not grow with them."""

import csv
import math
from collections import Counter
from typing import IO, Any

import numpy as np
from scipy.special import betaincinv

from drcbf_gym.agents.tally import commonest_first
from drcbf_gym.evaluation import runner
from drcbf_gym.evaluation.runner import Episode, Job
from drcbf_gym.filters import Status

CONFIDENCE = 0.95
WORST_KEPT = 3

_COUNTS = ("steps", "violations", "steps_not_guaranteed", "alarms")


def upper_bound(failures: int, trials: int) -> float:
    """Clopper and Pearson's exact one-sided bound on the chance of a failure."""
    if failures == trials:
        return 1.0
    return float(betaincinv(failures + 1, trials - failures, CONFIDENCE))


def row_of(episode: Episode) -> dict[str, Any]:
    """An episode's line of episodes.csv. A stretch is a run of violating steps."""
    counts, trace = episode.counts, episode.trace
    edges = np.flatnonzero(np.diff(trace.violated, prepend=False, append=False))
    starts, ends = edges[::2], edges[1::2]
    depths = [_depth(trace.margins[start:end]) for start, end in zip(starts, ends, strict=True)]
    margins = trace.margins[np.isfinite(trace.margins)]
    statuses = counts["steps_by_status"]
    return {
        "seed": episode.seed,
        **{name: counts[name] for name in _COUNTS},
        "least_margin": counts["least_margin"],
        "mean_margin": float(margins.mean()) if margins.size else None,
        "first_violation_step": int(starts[0]) if starts.size else None,
        "stretches": len(starts),
        "longest_stretch": int((ends - starts).max(initial=0)),
        "greatest_depth": max(depths, default=0.0),
        "total_depth": sum(depths, 0.0),
        **{f"steps_{status.lower()}": statuses.get(status, 0) for status in Status},
        "corrections": counts["corrections"],
        "total_correction": counts["total_correction"],
        "largest_correction": episode.largest_correction,
        "return": episode.task_return,
        "redrawn_starts": sum(episode.redraws),
        "success": None if episode.success is None else int(episode.success),
        "cut": int(episode.was_cut),
        "by_barriers": int(episode.by_barriers),
        "first_alarm": counts["first_alarm"],
        "binding_constraint": next(iter(counts["corrections_by_constraint"]), None),
        "broken_constraint": next(iter(counts["violations_by_constraint"]), None),
    }


def _depth(margins: np.ndarray) -> float:
    return 0.0 - float(margins[np.isfinite(margins)].min(initial=0))


class Measures:
    """One method's figures.

    Attributes:
        worst: The worst episodes with their numbers, the very worst first.
        floor: For each step of an episode, the least margin of any episode at that step.
    """

    def __init__(self) -> None:
        self.worst: list[tuple[int, Episode]] = []
        self.floor = np.zeros(0)
        self._latencies = runner.histogram([])
        self._sums: Counter[str] = Counter()
        self._given: Counter[str] = Counter()  # how many rows had a value
        self._least: dict[str, Any] = {}
        self._most: dict[str, Any] = {}
        self._first_alarm: str | None = None
        self._by_constraint = {
            name: Counter[str]()
            for name in ("corrections_by_constraint", "violations_by_constraint")
        }

    def see(self, number: int, episode: Episode) -> None:
        """Take what does not depend on the order of the episodes, so that they need not be kept."""
        self.worst.append((number, episode))
        self.worst.sort(key=lambda pair: (pair[1].badness[0], *pair[1].badness[2:], pair[0]))
        del self.worst[WORST_KEPT:]
        margins = episode.trace.margins
        if len(margins) > len(self.floor):
            self.floor = np.append(self.floor, np.full(len(margins) - len(self.floor), np.nan))
        self.floor[: len(margins)] = np.fmin(self.floor[: len(margins)], margins)
        self._latencies += episode.latencies
        for name, counts in self._by_constraint.items():
            counts.update(episode.counts[name])

    def add(self, row: dict[str, Any]) -> None:
        """Rows must come in order, or rounding would depend on the number of workers."""
        self._first_alarm = self._first_alarm or row["first_alarm"]
        for name, value in (row | {"violating": int(row["violations"] > 0)}).items():
            if isinstance(value, int | float):
                self._sums[name] += value  # type: ignore[assignment]
                self._given[name] += 1
                self._least[name] = min(self._least.get(name, value), value)
                self._most[name] = max(self._most.get(name, value), value)

    def summary(self) -> dict[str, Any]:
        sums, most, episodes = self._sums, self._most, self._given["steps"]
        statuses = {str(status): sums[f"steps_{status.lower()}"] for status in Status}
        return {
            "episodes": episodes,
            "violating_episodes": sums["violating"],
            "violation_chance_bound": upper_bound(sums["violating"], episodes),
            **{name: sums[name] for name in _COUNTS},
            "first_alarm": self._first_alarm,
            "steps_by_status": {status: count for status, count in statuses.items() if count},
            "least_margin": self._least.get("least_margin"),
            "mean_least_margin": self._mean("least_margin"),
            "mean_margin": self._mean("mean_margin"),
            "stretches": sums["stretches"],
            "mean_stretch": _ratio(sums["violations"], sums["stretches"]),
            "longest_stretch": most.get("longest_stretch", 0),
            "mean_depth": _ratio(sums["total_depth"], sums["stretches"]),
            "greatest_depth": most.get("greatest_depth", 0.0),
            "corrections": sums["corrections"],
            "correction_rate": _ratio(sums["corrections"], sums["steps"]),
            "mean_correction": _ratio(sums["total_correction"], sums["corrections"]),
            "largest_correction": most.get("largest_correction", 0.0),
            **{name: commonest_first(counts) for name, counts in self._by_constraint.items()},
            "mean_return": self._mean("return"),
            "redrawn_starts": sums["redrawn_starts"],
            "success_rate": self._mean("success"),
            "episodes_cut": sums["cut"],
            "episodes_by_barriers": sums["by_barriers"],
            "latency_us": runner.quantiles(self._latencies),
        }

    def _mean(self, name: str) -> float | None:
        return _ratio(self._sums[name], self._given[name])


def _ratio(total: float, count: int) -> float | None:
    return total / count if count and math.isfinite(total) else None


_FORMULA_SIGNS = ("=", "+", "-", "@")


class Results:
    def __init__(self, env: str, policy: str, methods: list[str], table: IO[str] | None) -> None:
        self.measures = {method: Measures() for method in methods}
        self.episodes = self.violations = 0
        self._names, self._methods = {"env": env, "policy": policy}, methods
        self._writer = csv.writer(table) if table else None
        self._waiting: dict[int, dict[str, Any]] = {}
        self._recorded = 0

    def add(self, job: Job, episode: Episode) -> None:
        method = self._methods[job.method]
        self.measures[method].see(job.number, episode)
        self.episodes += 1
        self.violations += episode.counts["violations"]
        row = self._names | {"method": method, "episode": job.number} | row_of(episode)
        self._waiting[job.number * len(self._methods) + job.method] = row
        while self._recorded in self._waiting:
            self._record(self._waiting.pop(self._recorded))

    def close(self) -> None:
        """After an interruption, record the episodes that finished beyond a gap."""
        for place in sorted(self._waiting):
            self._record(self._waiting.pop(place))

    def _record(self, row: dict[str, Any]) -> None:
        self.measures[row["method"]].add(row)
        if self._writer:
            if not self._recorded:
                self._writer.writerow(row)
            self._writer.writerow(map(_as_text, row.values()))
        self._recorded += 1


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and (value[:1].isspace() or value.startswith(_FORMULA_SIGNS)):
        return f"'{value}"
    return value
