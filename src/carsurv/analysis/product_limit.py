"""lifelines' Kaplan–Meier estimate.

Loading lifelines is two fifths of a small analysis, so the command leaves it to a second core. For
that to start early, this module must not load the kernels.
"""

import gc
import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from carsurv.common.cores import usual_cores
from carsurv.numerics.arrays import Flags, Floats, Integers

_to_fork: Connection | None = None


class ProductLimit(NamedTuple):
    """Each has a value for time 0 and for each later time at which a follow-up ends."""

    time: Floats
    at_risk: Integers
    deaths: Integers
    censored: Integers
    survival: Floats
    lower: Floats
    upper: Floats
    """The log–log band."""


def product_limit(time: Floats, event: Flags, confidence: float) -> ProductLimit:
    if _to_fork:
        with suppress(EOFError, OSError):  # If the fork has ended, the work is done here.
            _to_fork.send((time, event, confidence))
            return ProductLimit(*_to_fork.recv())
    from lifelines import KaplanMeierFitter

    # This also undoes the changes that lifelines makes to numpy's handling of errors.
    with np.errstate(divide="ignore", invalid="ignore"):
        fitted = KaplanMeierFitter(alpha=1 - confidence).fit(time, event)
    table = fitted.event_table
    counts = (table[key].to_numpy() for key in ("at_risk", "observed", "censored"))
    survival, band = fitted.survival_function_.to_numpy(), fitted.confidence_interval_.to_numpy()
    return ProductLimit(table.index.to_numpy(), *counts, *survival.T, *band.T)


def _answer(requests: Connection, parents_end: Connection) -> None:
    parents_end.close()  # So that the requests end when the parent does.
    with suppress(Exception, KeyboardInterrupt):  # The parent will meet the same, and report it.
        gc.disable()  # An import makes many objects, and no garbage.
        import lifelines  # noqa: F401

        gc.freeze()
        gc.enable()
        while True:
            requests.send(product_limit(*requests.recv()))


@contextmanager
def fitting_aside() -> Iterator[None]:
    """Within this, a fork fits the curves. Enter it before any plug-in is loaded."""
    global _to_fork
    if "lifelines" in sys.modules or usual_cores(has_plugins=False) == 1:
        yield
        return
    import pandas  # noqa: F401 (Both processes need these; numba's compiler loads scipy.linalg.)
    import scipy.linalg
    import scipy.special  # noqa: F401

    ours, theirs = multiprocessing.Pipe()
    fork = multiprocessing.get_context("fork").Process(target=_answer, args=(theirs, ours))
    # Python warns of the libraries' threads, which the fork does not use.
    with theirs, suppress(OSError), warnings.catch_warnings(action="ignore"):
        fork.start()
    _to_fork = ours
    try:
        yield
    finally:
        _to_fork = None
        ours.close()
        if fork.is_alive():
            fork.kill()
