"""Handing episodes out to workers, so that what is played never depends on when or where."""

from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import lru_cache
from typing import Any

from drcbf_gym.agents.console import Interrupts
from drcbf_gym.agents.pools import ATTEMPTS, Parcel, Pool
from drcbf_gym.evaluation.adversary import GENERATION, SEARCH, Adversary, Search
from drcbf_gym.evaluation.runner import Episode, Job, Runner

_POLL_SECONDS = 0.1


def play_in_worker(parcel: Parcel, job: Job) -> Episode:
    return _runner_for(parcel).play(job)


@lru_cache(maxsize=1)
def _runner_for(parcel: Parcel) -> Runner:
    return Runner(parcel.opened())


class ThisProcess:
    width = 1

    def __init__(self, runner: Runner, interrupts: Interrupts) -> None:
        self._runner, self._interrupts = runner, interrupts

    def submit(self, job: Job) -> Future[Episode]:
        future: Future[Episode] = Future()
        with self._interrupts.allowed():
            future.set_result(self._runner.play(job))
        return future

    def close(self) -> None:
        pass


class Series:
    """Some episodes of one method, a generation at a time. Each may learn from those before."""

    def __init__(self, method: int, numbers: range, search: Search | None) -> None:
        self._method, self._left, self._search = method, numbers, search
        self._scores: dict[int, Any] = {}

    def next_jobs(self) -> list[Job]:
        numbers, self._left = self._left[:GENERATION], self._left[GENERATION:]
        genes: list[Any] = self._search.ask() if self._search else [None] * GENERATION
        return [Job(number, self._method, genes[i]) for i, number in enumerate(numbers)]

    def jobs_after(self, job: Job, episode: Episode) -> list[Job]:
        self._scores[job.number] = episode.badness
        if len(self._scores) < GENERATION or not self._left:
            return []
        if self._search:
            self._search.tell([score for _, score in sorted(self._scores.items())])
        self._scores = {}
        return self.next_jobs()


def played(runner: Runner, pool: Pool, interrupts: Interrupts) -> Iterator[tuple[Job, Episode]]:
    """Every episode of the plan, as it finishes."""
    rounds = _rounds(runner)
    ready: deque[tuple[Job, Series]] = deque()
    running: dict[Future[Episode], tuple[Job, Series]] = {}
    losses: Counter[tuple[int, int]] = Counter()
    while True:
        interrupts.check()
        while len(running) < pool.width:
            if not ready:
                ready.extend(next(rounds, ()))
            if not ready:
                break
            running[pool.submit(ready[0][0])] = ready[0]
            ready.popleft()
        if not running:
            return
        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            job, series = running.pop(future)
            if (error := future.exception()) is None:
                yield job, future.result()
                ready.extend((each, series) for each in series.jobs_after(job, future.result()))
            elif isinstance(error, BrokenExecutor):
                losses[job[:2]] += 1
                if losses[job[:2]] == ATTEMPTS:
                    raise RuntimeError(
                        f"Workers died {ATTEMPTS} times during episode {job.number}. "
                        "Run with one job to see why."
                    ) from error
                ready.appendleft((job, series))
            else:
                raise getattr(error, "cause", error)  # Ray wraps the worker's exception


def _rounds(runner: Runner) -> Iterator[list[tuple[Job, Series]]]:
    """The first jobs of one series for each method, interleaved so that the methods keep pace."""
    plan = runner.plan
    length = SEARCH if plan.policy.is_adversary else GENERATION
    for count, first in enumerate(range(0, plan.episodes, length)):
        numbers, columns = range(first, min(first + length, plan.episodes)), []
        for method, player in enumerate(runner.players):
            search = (
                Search(player.size, plan.seed, count) if isinstance(player, Adversary) else None
            )
            series = Series(method, numbers, search)
            columns.append([(job, series) for job in series.next_jobs()])
        yield [pair for row in zip(*columns, strict=True) for pair in row]
