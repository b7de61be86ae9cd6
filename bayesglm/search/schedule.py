"""Run independent pieces of work, and hand back their results in a fixed order.

Threads are run directly, because joblib polls for their results and cannot wait for them after
Ctrl-C. Any other joblib backend that the user has chosen, such as Dask, gets the same pieces.
"""

from __future__ import annotations

import itertools
import numbers
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import joblib
from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend
from tqdm import tqdm

from .._compile import announce_compiling, compile_from_now, is_compiling

T = TypeVar("T")

_worker = threading.local()


def stop_if_cancelled() -> None:
    """Raise if the fit was interrupted. Call this between the steps of a long task."""
    if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
        raise CancelledError


def _result(future: Future[T]) -> T:
    # An endless wait cannot be interrupted on Windows, nor by a notebook's stop button there.
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def _on_worker(compiling: bool, task: Callable[[], T]) -> T:
    if compiling:  # Another process cannot know how much work there is.
        compile_from_now()
    return task()


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor thread would outlive the fit.


class Schedule(ExitStack):
    """A context that owns the worker threads and the progress bar."""

    def __init__(
        self, n_jobs: int | None = -1, progress: bool | str = False, local: bool = False
    ) -> None:
        super().__init__()
        is_int = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
        if n_jobs is not None and (not is_int or n_jobs == 0):
            raise ValueError(f"n_jobs must be a count of workers, or -1 for all; got {n_jobs!r}.")
        if progress not in ("auto", True, False):
            raise ValueError(f"progress must be 'auto', True or False; got {progress!r}.")
        self._backend, configured = get_active_backend(prefer="threads")
        if local:
            self._backend = ThreadingBackend()
        self._n_jobs = n_jobs or configured or 1
        self._progress = progress
        self._pool: ThreadPoolExecutor | None = None
        self._bar: tqdm | None = None

    def __enter__(self) -> Schedule:
        if self._progress:
            self.enter_context(announce_compiling())
        return self

    def local(self) -> Schedule:
        """Return a schedule on this machine's threads, for work that is not worth a cluster."""
        return Schedule(self._n_jobs, local=True)

    @property
    def workers(self) -> int:
        return max(int(self._backend.effective_n_jobs(self._n_jobs)), 1)

    def map(
        self, function: Callable[[Any], T], items: Iterable[Any], threads: bool = True
    ) -> Iterator[T]:
        """Apply `function` to each item. Only a few items are held at a time.

        Work that holds the GIL is faster without `threads`.
        """
        tasks = (partial(function, item) for item in items)
        if not isinstance(self._backend, (ThreadingBackend, SequentialBackend)):
            # Inside a partial, data is not scattered, so none is lost with a worker.
            return self._on_backend(tasks)
        first = list(itertools.islice(tasks, 2))
        workers = self.workers if threads and len(first) > 1 else 1
        if workers == 1:
            return (task() for task in itertools.chain(first, tasks))
        return self._on_threads(itertools.chain(first, tasks), workers)

    def _on_backend(self, tasks: Iterator[Callable[[], T]]) -> Iterator[T]:
        # joblib would map a large array read-only, and the kernels write to some.
        parallel = joblib.Parallel(self._n_jobs, batch_size=1, max_nbytes=None)
        while batch := list(itertools.islice(tasks, 16 * self.workers)):
            yield from parallel(joblib.delayed(_on_worker)(is_compiling(), task) for task in batch)

    def _on_threads(self, tasks: Iterator[Callable[[], T]], workers: int) -> Iterator[T]:
        if self._pool is None:
            cancelled = threading.Event()
            self._pool = ThreadPoolExecutor(
                workers, "bayesglm", setattr, (_worker, "cancelled", cancelled)
            )
            self.callback(self._pool.shutdown, cancel_futures=True)
            self.callback(cancelled.set)
        running: deque[Future[T]] = deque()
        for task in tasks:
            running.append(self._pool.submit(task))
            if len(running) >= 4 * workers:
                yield _result(running.popleft())
        while running:
            yield _result(running.popleft())

    def begin(self, unit: str, total: float | None) -> None:
        """Start a progress bar. Under "auto" it shows only for long, interactive work."""
        if self._bar is not None:
            self._bar.close()
        auto = self._progress == "auto"
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if sys.stderr is not None and (watched if auto else self._progress):
            self._bar = _Bar(
                desc="bayesglm", total=total, unit=" " + unit, unit_scale=True, delay=float(auto)
            )
            self.callback(self._bar.close)

    def advance(self, done: float, total: float | None = None, note: str | None = None) -> None:
        if self._bar is not None:
            self._bar.total = total or self._bar.total
            if note is not None:
                self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done)
