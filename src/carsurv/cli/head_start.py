"""Compiling on a second core while a first command loads its libraries and reads its files."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from carsurv.numerics.cache_folder import cache_folder, folder_of, is_writable


def _compile_for(work: str) -> None:
    """The kernels that nearly all such work needs, in about the order in which it asks for them."""
    import numpy as np

    from carsurv.inference import risk_sets, treatment_score, two_groups
    from carsurv.numerics.streams import Stream

    ones, yes = np.ones((1, 2)), np.ones((1, 2), np.bool_)
    if work == "simulation":
        Stream(0).uniforms(np.arange(1), 2)
        Stream(0).words(0, 2)
    sets = risk_sets.sort_risk_sets(ones, yes, yes)
    treatment_score.treatment_score(sets, ones, yes, None)
    if work == "simulation":
        treatment_score.martingale_residuals(sets, ones)
    else:
        two_groups.solve_score(sets, yes)
        treatment_score.score_residuals(sets, ones, yes, None)

    from carsurv.inference import moments, weighted  # These take longer to load.

    moments.group_moments(ones, yes, sets.order, 2)
    if work == "analysis":
        weighted.survival_before(sets, sets.deaths)


@contextmanager
def compiling_ahead(work: Literal["analysis", "simulation"]) -> Iterator[None]:
    """It only saves time. What the second process does not finish is compiled when it is needed."""
    is_first = not any(folder_of("carsurv.inference.treatment_score").rglob("*.nbc"))
    if not (is_first and (os.cpu_count() or 1) > 1 and is_writable(cache_folder())):
        yield
        return
    silent = subprocess.DEVNULL
    # With -P, no file in the user's folder can stand in for a module.
    command = [sys.executable, "-P", "-m", __name__, work]
    with subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent) as process:
        try:
            yield
        finally:
            process.kill()


if __name__ == "__main__":
    _compile_for(sys.argv[1])
