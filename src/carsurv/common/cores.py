"""This machine's cores: how fast they are, and spreading work over them.

The workers are forks. So they start with the libraries and kernels loaded, nothing of the work is
pickled but its results, and a user's script needs no `if __name__ == "__main__"`.
"""

import atexit
import gc
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from carsurv.common.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
# The least work that pays for a fork.
_SECONDS_FOR_WORKER = 0.08
_SLOWNESS_VARIABLE = "CARSURV_SLOWNESS"
_work: Callable[[Any], Any]


def usual_cores(has_plugins: bool) -> int:
    """All that this process may use, unless it is a worker itself or a fork might hang.

    That can happen outside Linux, or if a plug-in has used a library with OpenMP.
    """
    if has_plugins or sys.platform != "linux" or multiprocessing.parent_process():
        return 1
    return len(os.sched_getaffinity(0))


def collect_garbage_rarely() -> None:
    """For a process of our own. It saves a sixth of a first analysis, or of a small study's run.

    The libraries and the compiler make a million objects and no garbage, which Python would search
    again and again, and once more as it exits.
    """
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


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


def slowness() -> float:
    """This machine's times over those of the reference, an AMD Zen 5 that keeps to AVX2."""
    given = os.environ.get(_SLOWNESS_VARIABLE) or "1"
    with suppress(ValueError):
        if 0 < float(given) < math.inf:
            return float(given)
    raise InputError(f"{_SLOWNESS_VARIABLE}: expected a number above 0, but found {given!r}")


def as_seconds(nanoseconds: float) -> float:
    """From an estimate in the reference machine's nanoseconds to one in this machine's seconds."""
    return nanoseconds * 1e-9 * slowness()
