"""Workers on local cores or on a Ray cluster, for training and evaluation alike."""

import logging
import os
import pickle
import signal
import socket
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from urllib.parse import urlsplit

import cloudpickle

from drcbf_gym import storage

ATTEMPTS = 4  # at a job whose worker dies

_AHEAD = 2  # jobs under way for each worker, so that none waits for the next
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_SECONDS = 5
_IDLE_SECONDS = 300  # after which a worker leaves, should its parent have been killed


class Parcel(NamedTuple):
    """What all jobs share, with the folder in which the user's modules may be."""

    pickled: bytes
    folder: str

    @classmethod
    def of(cls, content: Any, name: str) -> "Parcel":
        """`name` is what an error calls the content."""
        try:
            return cls(cloudpickle.dumps(content), str(Path.cwd()))
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"{name} cannot be sent to a worker ({error}). "
                "Give it as module:function, or use one job."
            ) from error

    def opened(self) -> Any:
        if self.folder not in sys.path:
            sys.path.append(self.folder)
        return storage.loads(self.pickled, "The plan sent to this worker")


Work = Callable[[Parcel, Any], Any]  # does one job, in a worker


class Pool(Protocol):
    @property
    def width(self) -> int:
        """How many jobs to have under way."""

    def submit(self, job: Any) -> Future[Any]:
        """A future that fails with `BrokenExecutor` may be tried again."""

    def close(self) -> None: ...


def check_one_kind(jobs: int, ray: str | None) -> None:
    if ray is not None and jobs != 1:
        raise ValueError("jobs counts local processes, and Ray uses its whole cluster. Give one.")


class LocalCores:
    """Loky's workers, unlike the standard library's, do not run the user's script again."""

    def __init__(self, work: Work, parcel: Parcel, jobs: int) -> None:
        self._work, self._parcel, self._jobs, self.width = work, parcel, jobs, _AHEAD * jobs
        self._executor = self._started()

    def submit(self, job: Any) -> Future[Any]:
        try:
            return self._executor.submit(_work_locally, self._work, job)
        except BrokenExecutor:
            self.close()
            self._executor = self._started()
            return self._executor.submit(_work_locally, self._work, job)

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


_parcel: Parcel  # in a local worker


def _start_worker(parcel: Parcel) -> None:
    global _parcel
    _parcel = parcel
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group


def _work_locally(work: Work, job: Any) -> Any:
    return work(_parcel, job)


class RayCluster:
    """Ray itself runs a job again if its worker or its node dies."""

    def __init__(self, work: Work, parcel: Parcel, address: str) -> None:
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
        self._task: Any = ray.remote(max_retries=5)(work)
        self._running: dict[Future[Any], Any] = {}
        self.width = _AHEAD * max(int(ray.cluster_resources().get("CPU", 0)), 1)

    def submit(self, job: Any) -> Future[Any]:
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
