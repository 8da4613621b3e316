"""Spreading work over this machine's cores.

The workers are forks. So they start with the libraries and kernels loaded, nothing of the work is
pickled but its results, and a user's script needs no `if __name__ == "__main__"`.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
# The least work that pays for a fork.
_SECONDS_FOR_WORKER = 0.08
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_work: Callable[[Any], Any]


def usual_cores(has_plugins: bool) -> int:
    """All that this process may use, unless it is a worker itself or a fork might hang.

    That can happen outside Linux, or if a plug-in has used a library with OpenMP.
    """
    if has_plugins or sys.platform != "linux" or multiprocessing.parent_process():
        return 1
    return len(os.sched_getaffinity(0))


def exit_with_parent() -> None:
    """End this worker when the process that asked for it ends, however that ends."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _begin(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
    exit_with_parent()
    # glibc would give each item's memory back to the system, and fault it in again for the next.
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, 2**25)
        set_option(_M_TRIM_THRESHOLD, 2**29)


def _do(item: Any) -> Any:
    return _work(item)


def _forked(work: Callable[[T], R], items: Sequence[T], workers: int) -> Iterator[R]:
    forks = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(workers, forks, _begin, (work,)) as pool:
        try:
            # Python warns of any other thread, such as a progress bar's, which no worker uses.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                results = pool.map(_do, items)
            yield from results
        except BrokenProcessPool:
            raise OSError("a worker was killed; for want of memory, give fewer cores") from None


def across_cores(work: Callable[[T], R], items: Sequence[T], cores: int) -> Iterator[R]:
    """As `map`. The first items are done here, until their pace shows that workers would pay."""
    for done, item in enumerate(items, 1):
        start = time.perf_counter()
        result = work(item)
        left, seconds = len(items) - done, time.perf_counter() - start
        yield result
        if (workers := min(cores, left, int(left * seconds / _SECONDS_FOR_WORKER))) > 1:
            yield from _forked(work, items[done:], workers)
            return
