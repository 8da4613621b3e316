"""Compiling on a second core while a first analysis loads its libraries and reads its files."""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from carsurv.numerics.cache_folder import cache_folder, folders_of, is_writable


def _compile_for_analysis() -> None:
    """The kernels that most analyses need after those that the command compiles meanwhile."""
    gc.disable()  # This process is short.

    import numpy as np

    from carsurv.inference.fits import treatment_score, two_groups
    from carsurv.inference.fits.risk_sets import RiskSets

    ones, yes, places = np.ones((1, 2)), np.ones((1, 2), np.bool_), np.arange(2)
    sets = RiskSets(places[None].astype(np.uint32), yes, np.array([[1, 2]], np.int32), yes, ones)
    two_groups.solve_score(sets, yes)
    treatment_score.score_residuals(sets, ones, yes, None)

    from carsurv.inference.moments import Groups  # These take longer to load.
    from carsurv.inference.statistics import weighted
    from carsurv.inference.variances.reruns import sum_treated

    sum_treated(np.zeros((2, 0), np.uint8), places, places, ones, np.empty((1, 0)))
    weighted.survival_before(sets, sets.deaths)
    groups = Groups(sets.order, 2, yes)
    groups.moments(groups.centred(ones))


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """It only saves time, so nothing depends on its success."""
    is_first = not any(folders_of("carsurv.inference.fits.treatment_score")[0].rglob("*.nbc"))
    if not (is_first and (os.cpu_count() or 1) > 1 and is_writable(cache_folder())):
        yield
        return
    silent = subprocess.DEVNULL
    # With -P, no file in the user's folder can stand in for a module.
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent) as process:
        try:
            yield
        finally:
            process.kill()


if __name__ == "__main__":
    _compile_for_analysis()
