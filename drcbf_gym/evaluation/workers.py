"""Where episodes run: in this process, on local cores, or on a Ray cluster.

They are handed out so that what is played never depends on when or where.
"""

import logging
import os
import pickle
import signal
import socket
import sys
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from urllib.parse import urlsplit

import cloudpickle

from drcbf_gym import storage
from drcbf_gym.agents.console import Interrupts
from drcbf_gym.evaluation.adversary import GENERATION, SEARCH, Adversary, Search
from drcbf_gym.evaluation.runner import Episode, Job, Plan, Runner

_AHEAD = 2  # episodes under way for each worker, so that none waits for the next
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_SECONDS = 5
_IDLE_SECONDS = 300  # after which a worker leaves, should its parent have been killed


class Parcel(NamedTuple):
    """A plan on its way to a worker, with the folder in which the user's modules may be."""

    pickled: bytes
    folder: str

    @classmethod
    def of(cls, plan: Plan) -> "Parcel":
        try:
            return cls(cloudpickle.dumps(plan), str(Path.cwd()))
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"The policy or the environment cannot be sent to a worker ({error}). "
                "Give it as module:function, or use one job."
            ) from error


def play_in_worker(parcel: Parcel, job: Job) -> Episode:
    return _runner_for(parcel).play(job)


@lru_cache(maxsize=1)
def _runner_for(parcel: Parcel) -> Runner:
    if parcel.folder not in sys.path:
        sys.path.append(parcel.folder)
    return Runner(storage.loads(parcel.pickled, "The plan sent to this worker"))


_parcel: Parcel  # in a local worker


class Pool(Protocol):
    @property
    def width(self) -> int:
        """How many episodes to have under way."""

    def submit(self, job: Job) -> Future[Episode]:
        """A future that fails with `BrokenExecutor` may be tried again."""

    def close(self) -> None: ...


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


class LocalCores:
    """Loky's workers, unlike the standard library's, do not run the user's script again."""

    def __init__(self, parcel: Parcel, jobs: int) -> None:
        self._parcel, self._jobs, self.width = parcel, jobs, _AHEAD * jobs
        self._executor = self._started()

    def submit(self, job: Job) -> Future[Episode]:
        try:
            return self._executor.submit(_play_locally, job)
        except BrokenExecutor:
            self.close()
            self._executor = self._started()
            return self._executor.submit(_play_locally, job)

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)

    def _started(self) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._jobs,
            timeout=_IDLE_SECONDS,
            initializer=_start_worker,
            initargs=(self._parcel,),
            env=_ONE_THREAD,
        )


def _start_worker(parcel: Parcel) -> None:
    global _parcel
    _parcel = parcel
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group


def _play_locally(job: Job) -> Episode:
    return play_in_worker(_parcel, job)


class RayCluster:
    """Ray itself runs an episode again if its worker or its node dies."""

    def __init__(self, parcel: Parcel, address: str) -> None:
        try:
            import ray
        except ImportError as error:
            raise ValueError('Ray is not installed. In a clone: pip install ".[ray]"') from error
        self._ray: Any = ray
        self._is_ours = not ray.is_initialized()
        if self._is_ours:
            _check_reachable(address)
            os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
            on_terminate = signal.getsignal(signal.SIGTERM)
            ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            if signal.getsignal(signal.SIGTERM) is not on_terminate:  # Ray's would exit at once
                signal.signal(signal.SIGTERM, on_terminate)
        self._parcel = ray.put(parcel)
        self._task = ray.remote(max_retries=5)(play_in_worker)
        self._running: dict[Future[Episode], Any] = {}
        self.width = _AHEAD * max(int(ray.cluster_resources().get("CPU", 0)), 1)

    def submit(self, job: Job) -> Future[Episode]:
        self._running = {each: task for each, task in self._running.items() if not each.done()}
        task = self._task.remote(self._parcel, job)
        self._running[future := task.future()] = task
        return future

    def close(self) -> None:
        for task in self._running.values():
            self._ray.cancel(task)
        if self._is_ours:
            self._ray.shutdown()


def _check_reachable(address: str) -> None:
    """Ray would try for many minutes, and given "local" it would start a cluster of its own."""
    if address == "auto":
        return
    remedy = (
        "Give the head node as ray://HOST:PORT. On one of its nodes, HOST:PORT or auto will do."
    )
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError(f"{address!r} is not a Ray address. {remedy}")
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise ValueError(f"No Ray cluster answers at {address} ({error}). {remedy}") from error


_ATTEMPTS = 4
_POLL_SECONDS = 0.1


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
                if losses[job[:2]] == _ATTEMPTS:
                    raise RuntimeError(
                        f"Workers died {_ATTEMPTS} times during episode {job.number}. "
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
