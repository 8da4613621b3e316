"""What the variances that resample have in common."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from carsurv.inference.trials import Model, Trials
from carsurv.inference.variance import Request
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.columns import COLUMNS
from carsurv.randomization.design import Design

# A block this small stays in the processor's cache.
_VALUES_IN_BLOCK = 56_000


@cache
def resample_blocks(resamples: int, patients: int) -> list[tuple[Integers, slice]]:
    """Each block's numbers, filled up to whole vectors, and the resamples that it is wanted for."""
    size = max(1, _VALUES_IN_BLOCK // patients // COLUMNS) * COLUMNS
    spans = [slice(first, min(first + size, resamples)) for first in range(0, resamples, size)]
    return [(np.arange(span.start, span.stop + -span.stop % COLUMNS), span) for span in spans]


def by_design_and_model(
    requests: Sequence[Request],
    for_trial: Callable[[Trials, int, Sequence[Design], Sequence[Model]], Floats],
) -> list[Floats]:
    """Resample each trial once for all the requests, and give each its (trials, resamples) part.

    `for_trial` gives (designs, models, resamples) for the trial with a given number. It is
    not asked about a trial with nobody in the analysis.
    """
    trials = requests[0].comparison.trials
    designs = list(dict.fromkeys(request.comparison.design for request in requests))
    models = list(dict.fromkeys(request.model for request in requests))
    every = np.zeros((len(trials.time), len(designs), len(models), trials.resampling.resamples))
    for trial, alike in trials.distinct():
        every[alike] = for_trial(trials, trial, designs, models)
    return [every[:, designs.index(r.comparison.design), models.index(r.model)] for r in requests]
