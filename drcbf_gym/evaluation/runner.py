"""Playing episodes, and what is kept of each. Its latencies are a histogram, good to 2%."""

import math
import random
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.agents.tally import Tally
from drcbf_gym.evaluation.environment import NO_FILTER, EnvUnderTest, Recipe
from drcbf_gym.evaluation.policies import Player, Policy
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.errors import SafetyWarning

_BINS_PER_DOUBLING = 16
_BINS = 40 * _BINS_PER_DOUBLING  # up to 2⁴⁰ ns, which is 18 minutes


def histogram(nanoseconds: list[int]) -> np.ndarray:
    bins = np.log2(np.maximum(nanoseconds, 1)) * _BINS_PER_DOUBLING
    return np.bincount(np.minimum(bins, _BINS - 1).astype(np.intp), minlength=_BINS)


def quantiles(counts: np.ndarray) -> dict[str, Any] | None:
    """In microseconds, or None if nothing was timed."""
    if not (total := counts.sum()):
        return None
    shares = {"median": 0.5, "p99": 0.99, "max": 1.0}
    bins = np.searchsorted(counts.cumsum(), total * np.array([*shares.values()]))
    middles = 2 ** ((bins + 0.5) / _BINS_PER_DOUBLING) / 1000
    return {name: float(f"{value:.3g}") for name, value in zip(shares, middles, strict=True)}


MAX_STEPS = 100_000


class Trace(NamedTuple):
    """An episode, with a row for each step of the plant. An action repeat makes several of one."""

    actions: np.ndarray  # as the policy gave them
    moves: Array  # the adversary's, in the channels' own terms
    proposed: np.ndarray  # as they reached the filter
    applied: np.ndarray
    margins: Array  # NaN where there is none
    violated: np.ndarray
    guaranteed: np.ndarray


@dataclass(frozen=True)
class Episode:
    seed: int
    trace: Trace
    counts: dict[str, Any]  # a `Tally`'s summary
    largest_correction: float
    task_return: float
    success: bool | None
    was_cut: bool
    by_barriers: bool
    latencies: np.ndarray  # a histogram
    redraws: list[int]  # how many starts were passed over, at each reset of the filter's wrapper
    checksums: np.ndarray  # of each step's observation, where the environment reports no margin

    @property
    def badness(self) -> tuple[bool, bool, float, int]:
        """Less is worse. A step outside the safe set is a foothold, whatever the margin."""
        counts, least = self.counts, self.counts["least_margin"]
        is_safe = counts["violations"] == 0
        slipped = counts["alarms"] or counts["steps_by_status"].keys() & {"INFEASIBLE", "OUTSIDE"}
        least = math.inf if least is None else least
        return is_safe, is_safe and not slipped, least, -counts["violations"]


def episode_seed(seed: int, number: int) -> int:
    """Hashed, so that evaluations with different seeds share no episodes. A spreadsheet keeps
    15 digits, so 48 bits it is."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0]) >> 16


def play(
    tested: EnvUnderTest,
    player: Player,
    seed: int,
    genes: Array | None = None,
    max_steps: int = MAX_STEPS,
    on_step: Callable[[int], None] | None = None,
    redraws: Sequence[int] = (),
) -> Episode:
    """`on_step` and `redraws` are as for a `Tap`."""
    tally = Tally()
    rows: list[tuple[Any, ...]] = []
    checksums: list[int] = []
    task_return, largest_correction, done, by_barriers = 0.0, 0.0, False, False
    with isolated(seed), tested.episode(seed, redraws, on_step) as (tap, observation):
        player.start(seed, genes)
        while not done and len(rows) < max_steps:
            action = tested.checked(player(observation))
            observation, steps, done = tap.step(action)
            for step in steps:
                outcome, violations = step.outcome, tally.violations
                tally.add((step.verdict | outcome,), (step.reward,), (False,))
                task_return += step.reward
                largest_correction = max(largest_correction, step.verdict.get("correction", 0.0))
                by_barriers |= step.margin is None and step.least_constraint is not None
                checksums.append(step.checksum)
                rows.append(
                    (
                        action,
                        tested.channels.move,
                        step.proposed,
                        step.applied,
                        outcome.get("margin", math.nan),
                        tally.violations > violations,
                        bool(step.verdict.get("guaranteed", False)),
                    )
                )
    return Episode(
        seed=seed,
        trace=Trace(*map(np.array, zip(*rows, strict=True))),
        counts=tally.summary(),
        largest_correction=largest_correction,
        task_return=task_return,
        success=steps[-1].success,
        was_cut=not done,
        by_barriers=by_barriers,
        latencies=histogram(tested.latencies),
        redraws=tap.redrawn,
        checksums=np.array(checksums, np.uint32),
    )


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed the global generators for an episode, and afterward leave them as they were.

    A policy that draws from one then plays alike in every process. Safety warnings are not shown,
    since the steps that they concern are counted.
    """
    torch = sys.modules.get("torch")
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    if torch:
        generator, threads = torch.get_rng_state(), torch.get_num_threads()
        torch.set_num_threads(1)  # the order of a sum depends on it
        torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)
            yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002
        if torch:
            torch.set_rng_state(generator)
            torch.set_num_threads(threads)


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    policy: Policy
    methods: tuple[str | None, ...]
    episodes: int
    seed: int
    max_steps: int


class Job(NamedTuple):
    number: int  # of the episode
    method: int  # its place in the plan
    genes: Array | None


class Runner:
    """Holds an environment and a player for each method, and plays the episodes that it is sent.

    Attributes:
        first_filter: The first method that has a filter. The method "none" plays its starts.
    """

    def __init__(self, plan: Plan) -> None:
        self.tested: list[EnvUnderTest] = []
        self.players: list[Player] = []
        try:
            for method in plan.methods:
                driven = None if plan.policy.is_adversary else ()
                self.tested.append(EnvUnderTest(plan.recipe, method, driven))
                self.players.append(plan.policy.player(self.tested[-1]))
        except BaseException:
            self.close()
            raise
        self.plan = replace(plan, recipe=self.tested[0].recipe)
        self.first_filter = next((each for each in self.tested if each.method != NO_FILTER), None)

    def play(self, job: Job) -> Episode:
        seed = episode_seed(self.plan.seed, job.number)
        tested, player = self.tested[job.method], self.players[job.method]
        redraws: list[int] = []
        if tested.method == NO_FILTER and self.first_filter:
            with isolated(seed), self.first_filter.episode(seed) as (tap, _):
                redraws = tap.redrawn
        return play(tested, player, seed, job.genes, self.plan.max_steps, redraws=redraws)

    def close(self) -> None:
        for each in self.tested:
            each.env.close()
