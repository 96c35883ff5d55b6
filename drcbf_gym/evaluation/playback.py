"""Playing a saved episode's applied actions in its environment, and comparing the outcome."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.envs.task import task_of
from drcbf_gym.evaluation.adversary import Levers
from drcbf_gym.evaluation.environment import Constraints, Recipe
from drcbf_gym.evaluation.runner import Trace, isolated
from drcbf_gym.evaluation.tap import FilterPlace, Step, Tap, filter_place_in, stepped_in
from drcbf_gym.trusted.errors import NoSafeStartError, SafetyWarning
from drcbf_gym.wrappers import DRCBFWrapper

OnStep = Callable[[int], None]


@dataclass(frozen=True)
class Recording:
    """What an episode's file holds."""

    path: Path
    header: dict[str, Any]
    trace: Trace
    checksums: np.ndarray


class Attempt(NamedTuple):
    """A way to play an episode. The fields are as for a `Tap`."""

    redraws: list[int]
    gauge: Constraints | None = None
    safety: DRCBFWrapper | None = None


class Playback:
    """A saved episode in its environment.

    Attributes:
        trace: What was recorded.
        dt: The step in seconds, where that is known.
    """

    def __init__(self, recording: Recording, recipe: Recipe, render_mode: str | None) -> None:
        self._recording, self._header, self.trace = recording, recording.header, recording.trace
        with warnings.catch_warnings(), ExitStack() as on_failure:
            warnings.simplefilter("ignore", SafetyWarning)  # they concern a filter that is not run
            env, _ = recipe.make(self._header["method"], render_mode)
            on_failure.callback(env.close)
            self._task, found = task_of(env), filter_place_in(env)
            self._comes_wrapped, self._place = found is not None, found or FilterPlace(env)
            self.env = env if found else self._place
            self._complete_header()
            offered = self._task.channels if self._task else {}
            self._levers = Levers(offered, self._header["levers"], self._header["initial_move"])
            on_failure.pop_all()
        self.dt: float | None = self._header["dt"]

    def play(self, on_step: OnStep | None = None) -> Trace:
        """`on_step` is for a video. It is called with the number of rows played, from 0."""
        rows, farthest = len(self.trace.margins), 0
        for attempt in self._attempts():
            farthest = max(farthest, self._agreement(attempt))
            if farthest == rows:
                break
        if farthest == rows and on_step:
            # Only a filter can draw its backup plan. Today's may, if it takes the very same path.
            drawing = self._refiltered() if self._task and self._task.tube else None
            if drawing and self._agreement(drawing) == rows:
                attempt = drawing
            farthest = self._agreement(attempt, on_step)
        if farthest < rows:
            raise ValueError(
                f"{self._recording.path} went differently from step {farthest} on. The environment "
                "has changed, or it draws random numbers that reset(seed=) does not fix."
            )
        return self.trace

    def close(self) -> None:
        self.env.close()

    def _complete_header(self) -> None:
        """Add what an earlier format did not record."""

    def _attempts(self) -> Iterator[Attempt]:
        yield Attempt(self._header["redrawn_starts"])
        if (
            self._recording.checksums.any()
        ):  # the observations may differ, though the state is right
            yield Attempt(self._header["redrawn_starts"], self._constraints)

    def _agreement(self, attempt: Attempt, on_step: OnStep | None = None) -> int:
        """How many rows come out as they were recorded, before the first that does not."""
        rows, row, done, seed = len(self.trace.margins), 0, False, self._header["seed"]
        is_counted_inside = not (self._comes_wrapped or self._header["filtered"])
        tap: Tap = Tap(
            self.env,
            self._place,
            stepped_in(self._place) if is_counted_inside else self._place,
            substitute=None if attempt.safety else lambda: self._applied(min(tap.count, rows - 1)),
            on_step=on_step,
            **attempt._asdict(),
        )
        with suppress(NoSafeStartError), isolated(seed), tap.episode(seed):
            while row < rows and not done:
                steps, done = self._step(tap, row)
                for step in steps:
                    if row == rows or not self._agrees(step, row):
                        return min(row, rows - 1)
                    row += 1
        return row

    def _step(self, tap: Tap, row: int) -> tuple[list[Step], bool]:
        self._levers.make(self.trace.moves[row].tolist())
        return tap.step(self.trace.actions[row])[1:]

    def _applied(self, row: int) -> Any:
        """The action to apply. The environment is told whether it was corrected, to draw that."""
        applied, proposed = self.trace.applied[row], self.trace.proposed[row]
        if self._task and self._task.highlight:
            setattr(self.env.unwrapped, self._task.highlight, bool(np.any(applied != proposed)))
        return applied.copy()

    def _agrees(self, step: Step, row: int) -> bool:
        margin = self.trace.margins[row]
        if step.cost is not None and self.trace.violated[row] != (not step.cost <= 0):
            return False
        if step.margin is not None:
            return np.array_equal(step.margin, margin, equal_nan=True)
        if step.least_constraint is None:
            return bool(step.checksum == self._recording.checksums[row])
        # A function and its snapshot may round differently.
        is_close = math.isclose(step.least_constraint, margin, rel_tol=1e-9, abs_tol=1e-12)
        return is_close or (math.isnan(step.least_constraint) and math.isnan(margin))

    @cached_property
    def _constraints(self) -> Constraints | None:
        return Constraints.of(self._place, self._task)

    def _refiltered(self) -> Attempt | None:
        """The policy's actions through today's filter, if there is one."""
        place = self._place
        if not self._header["filtered"]:
            return None
        with suppress(ValueError), isolated(0):
            if isinstance(place, FilterPlace):
                place = place.refiltered(self._header["method"])
            return Attempt([], self._constraints, place)
        return None
