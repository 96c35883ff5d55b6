"""Playing episodes, and what is kept of each. Its latencies are a histogram, good to 2%."""

import math
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from drcbf_gym.agents.tally import Tally
from drcbf_gym.errors import SafetyWarning
from drcbf_gym.evaluation.environment import EnvUnderTest, Recipe
from drcbf_gym.evaluation.policies import Player, Policy
from drcbf_gym.kernel.arrays import Array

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
    """An episode, with a row for each step."""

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
    task_return: float
    success: bool | None
    was_cut: bool
    by_barriers: bool
    latencies: np.ndarray  # a histogram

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
) -> Episode:
    """`on_step` is called with the number of steps taken, after the reset and after each step."""
    tally = Tally()
    rows: list[tuple[Any, ...]] = []
    task_return, done = 0.0, False
    with _isolated():
        _seed_globals(seed)
        observation = tested.reset(seed)
        player.start(seed, genes)
        if on_step:
            on_step(0)
        while not done and len(rows) < max_steps:
            action, violations = tested.checked(player(observation)), tally.violations
            observation, reward, terminated, truncated, info = tested.step(action.copy())
            done = terminated or truncated
            tally.add((info,), (reward,), (done,))
            task_return += float(info.get("task_reward", reward))
            rows.append(
                (
                    action,
                    tested.channels.move,
                    info.get("proposed_action", action),
                    info.get("applied_action", action),
                    float(info.get("margin", math.nan)),
                    tally.violations > violations,
                    bool(info.get("guaranteed", False)),
                )
            )
            if on_step:
                on_step(len(rows))
    trace = Trace(*map(np.array, zip(*rows, strict=True)))
    success = bool(info["is_success"]) if "is_success" in info else None
    latencies = histogram(tested.latencies)
    return Episode(
        seed, trace, tally.summary(), task_return, success, not done, tested.by_barriers, latencies
    )


def _seed_globals(seed: int) -> None:
    """So that a policy which draws from a global generator plays alike in every process."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


@contextmanager
def _isolated() -> Iterator[None]:
    """Leave the caller's generators as they were, and count warnings instead of showing them."""
    torch = sys.modules.get("torch")
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    if torch:
        generator, threads = torch.get_rng_state(), torch.get_num_threads()
        torch.set_num_threads(1)  # the order of a sum depends on it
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
    """Holds an environment and a player for each method, and plays the episodes that it is sent."""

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

    def play(self, job: Job) -> Episode:
        seed = episode_seed(self.plan.seed, job.number)
        tested, player = self.tested[job.method], self.players[job.method]
        return play(tested, player, seed, job.genes, self.plan.max_steps)

    def close(self) -> None:
        for each in self.tested:
            each.env.close()
