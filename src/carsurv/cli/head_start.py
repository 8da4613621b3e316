"""Compiling on a second core while a first analysis loads its libraries and reads its files."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from carsurv.numerics.cache_folder import cache_folder, folders_of, is_writable


def _compile_for_analysis() -> None:
    """The kernels that every analysis needs, from its last, so that neither process waits."""
    import gc

    # This process is short. A search for garbage, or threads for algebra, would only slow it.
    gc.disable()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    import numpy as np

    from carsurv.inference.fits import risk_sets, treatment_score, two_groups
    from carsurv.numerics.streams import Stream

    ones, yes = np.ones((1, 2)), np.ones((1, 2), np.bool_)
    sets = risk_sets.sort_risk_sets(ones, yes, yes)

    from carsurv.inference.moments import Groups  # These take longer to load.
    from carsurv.inference.statistics import weighted

    weighted.survival_before(sets, sets.deaths)
    groups = Groups(sets.order, 2, yes)
    groups.moments(groups.centred(ones))
    treatment_score.score_residuals(sets, ones, yes, None)
    Stream.named(0, "").words(0, 1)
    two_groups.risk_shares(sets, yes, np.zeros(1))
    two_groups.solve_score(sets, yes)
    treatment_score.treatment_score(sets, ones, yes, None)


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
