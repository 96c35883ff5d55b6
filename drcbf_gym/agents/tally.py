"""Safety counts over every step of training, finished episode or not."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from drcbf_gym.filters.blame import SEPARATOR

_RECENT_EPISODES = 100
_RECENT_STEPS = 2048
_TOTALS = (
    "steps",
    "env_steps",
    "violations",
    "steps_unmeasured",
    "steps_not_guaranteed",
    "steps_by_status",
    "least_margin",
    "corrections",
    "total_correction",
    "alarms",
    "first_alarm",
    "episodes",
    "violating_episodes",
    "redrawn_starts",
)
_BY_CONSTRAINT = ("corrections_by_constraint", "violations_by_constraint")


class Tally:
    def __init__(self) -> None:
        self.steps = 0  # the agent's
        self.env_steps = 0  # more under an action repeat; the other counts of steps are of these
        self.violations = 0
        self.steps_unmeasured = 0
        self.steps_not_guaranteed = 0
        self.steps_by_status: dict[str, int] = {}
        self.least_margin: float | None = None
        self.corrections = 0
        self.total_correction = 0.0
        self.alarms = 0
        self.first_alarm: str | None = None
        self.episodes = 0
        self.violating_episodes = 0
        self.redrawn_starts = 0
        self.corrections_by_constraint: Counter[str] = Counter()
        self.violations_by_constraint: Counter[str] = Counter()
        self.total_return = 0.0  # of the finished episodes
        self._returns: deque[float] = deque(maxlen=_RECENT_EPISODES)
        self._successes: deque[bool] = deque(maxlen=_RECENT_EPISODES)
        self._corrected: deque[bool] = deque(maxlen=_RECENT_STEPS)
        self.start_episodes()

    def start_episodes(self) -> None:
        """Forget the episodes under way, as their envs have been reset."""
        self._return_so_far: dict[int, float] = {}
        self._violated: set[int] = set()

    def add(
        self,
        infos: Sequence[Mapping[str, Any]],
        rewards: Iterable[float],
        dones: Iterable[bool],
        within: Sequence[Sequence[Mapping[str, Any]]] | None = None,
    ) -> None:
        """Count one of the agent's steps in each parallel env.

        `within` has, for each env, the infos of the env's own steps that this one consists of.
        """
        for env, (info, reward, done) in enumerate(zip(infos, rewards, dones, strict=True)):
            steps = within[env] if within else [info]
            self.steps += 1
            self.env_steps += len(steps)
            # An outer wrapper's is in the last step alone, and may be that step's or a sum.
            is_itemized = all("task_reward" in step for step in steps)
            rewarded = [step["task_reward"] for step in steps] if is_itemized else [reward]
            task_reward = sum(map(float, rewarded))
            for step in steps:
                self._add_outcome(env, step)
                self._add_verdict(step)
            self._return_so_far[env] = self._return_so_far.get(env, 0.0) + task_reward
            if done:
                self.episodes += 1
                self._returns.append(self._return_so_far.pop(env))
                self.total_return += self._returns[-1]
                self._violated.discard(env)
                if "is_success" in info:
                    self._successes.append(bool(info["is_success"]))

    def _add_outcome(self, env: int, info: Mapping[str, Any]) -> None:
        if "cost" not in info:
            self.steps_unmeasured += 1
        elif not info["cost"] <= 0:  # a NaN is no evidence of safety
            self.violations += 1
            self.violating_episodes += env not in self._violated
            self._violated.add(env)
            if names := info.get("broken_constraint"):
                self.violations_by_constraint.update(str(names).split(SEPARATOR))
        margin = float(info.get("margin", math.inf))
        if math.isfinite(margin) and (self.least_margin is None or margin < self.least_margin):
            self.least_margin = margin

    def _add_verdict(self, info: Mapping[str, Any]) -> None:
        self.steps_not_guaranteed += not info.get("guaranteed", False)
        if "status" in info and "guaranteed" in info:  # other envs have a "status" of their own
            status = str(info["status"])
            self.steps_by_status[status] = self.steps_by_status.get(status, 0) + 1
        self.redrawn_starts += info.get("redrawn_starts", 0)
        correction = float(info.get("correction", 0.0))
        self.corrections += correction > 0
        self.total_correction += correction
        self._corrected.append(correction > 0)
        if name := info.get("binding_constraint"):
            self.corrections_by_constraint[str(name)] += 1
        if alarm := info.get("alarm"):
            self.alarms += 1
            self.first_alarm = self.first_alarm or str(alarm)

    def summary(self) -> dict[str, Any]:
        return self._totals() | {
            "recent_task_return": _mean(self._returns),
            "recent_success_rate": _mean(self._successes),
            "recent_correction_rate": _mean(self._corrected),
        }

    def state(self) -> dict[str, Any]:
        """All that `restore` needs, as JSON."""
        return self._totals() | {
            "total_return": self.total_return,
            "returns": list(self._returns),
            "successes": list(self._successes),
            "corrected": list(self._corrected),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        # An older checkpoint lacks these two.
        state = {"env_steps": state["steps"], "redrawn_starts": 0, **state}
        for name in _TOTALS:
            setattr(self, name, state[name])
        for name in _BY_CONSTRAINT:
            setattr(self, name, Counter(state.get(name, {})))
        self.total_return = state.get("total_return", 0.0)
        self._returns.extend(state["returns"])
        self._successes.extend(state["successes"])
        self._corrected.extend(state["corrected"])

    def _totals(self) -> dict[str, Any]:
        totals = {name: getattr(self, name) for name in _TOTALS}
        totals |= {name: commonest_first(getattr(self, name)) for name in _BY_CONSTRAINT}
        return totals | {"steps_by_status": dict(sorted(self.steps_by_status.items()))}


def commonest_first(counts: Mapping[str, int]) -> dict[str, int]:
    return dict(sorted(counts.items(), key=lambda pair: (-pair[1], pair[0])))


def _mean(recent: deque[float] | deque[bool]) -> float | None:
    return fmean(recent) if recent and math.isfinite(sum(recent)) else None
