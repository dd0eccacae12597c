"""The executors of a study: MPI ranks, or processes that fail one at a time and never outlive their parent."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from multiprocessing.connection import Connection
from typing import Any

from tqdm import tqdm

from ...blocks.compiled.jit import Entry
from ...blocks.errors import RunError

_THREAD_LIMITS = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")] + ["VECLIB_MAXIMUM_THREADS"]


@contextmanager
def worker_pool(workers: int | None) -> Iterator[Executor]:
    _compile_engine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Libraries read these as they are imported, which in a worker is before any code of ours runs.
    before = {name: os.environ[name] for name in _THREAD_LIMITS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    try:
        with _Pool(workers or cores) as pool:
            yield pool
    finally:
        for name in _THREAD_LIMITS:
            os.environ.pop(name, None)
        os.environ.update(before)


def rank_pool() -> AbstractContextManager[Any]:
    """On rank 0 it gives an executor. The other ranks work for that one while they enter, and then get None."""
    from mpi4py.futures import MPICommExecutor

    return MPICommExecutor()


def _compile_engine() -> None:
    """Fills the cache on disk, from which each worker then loads."""
    for name, module in list(sys.modules.items()):
        if name.startswith("cosigma."):
            for value in list(vars(module).values()):
                if isinstance(value, Entry):
                    _ = value.address


class _Pool(Executor):
    """Each worker is a pool of its own, because one death breaks a whole `ProcessPoolExecutor`."""

    def __init__(self, workers: int) -> None:
        self._context = multiprocessing.get_context("spawn")
        self._lifeline, self._held = self._context.Pipe(duplex=False)
        self._threads = ThreadPoolExecutor(workers)
        self._processes: dict[int, ProcessPoolExecutor] = {}

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, function, *args, **kwargs)

    def _call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        thread = threading.get_ident()
        if thread not in self._processes:
            self._processes[thread] = ProcessPoolExecutor(1, self._context, _follow, (self._lifeline,))
        try:
            return self._processes[thread].submit(function, *args, **kwargs).result()
        except BrokenExecutor:
            self._processes.pop(thread).shutdown()
            raise RunError(
                "its worker process died: it crashed, ran out of memory, or was started by a script that calls "
                "study() outside `if __name__ == '__main__':`"
            ) from None

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends the workers at once, whatever they are doing."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._held.close()
        self._threads.shutdown()
        for process in self._processes.values():
            process.shutdown()
        self._lifeline.close()


def _follow(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end when it lets go of the pipe, as it does even if killed."""

    def watch() -> None:
        try:
            lifeline.poll(None)
        finally:
            os._exit(0)

    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a sudden end would leak
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
