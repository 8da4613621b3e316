"""What the variances that resample have in common."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np

from carsurv.inference.trials import Model, Trials
from carsurv.inference.variances.variance import Request
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.columns import COLUMNS
from carsurv.randomization.design import Design, Unassigned


@contextmanager
def failing_if_unassigned(requests: Iterable[Request], trials: slice) -> Iterator[None]:
    """Around the resampling of some trials. A user's design is resampled apart from any other."""
    try:
        yield
    except Unassigned:
        for request in requests:
            request.comparison.unassigned[trials] = True


@cache
def resample_blocks(resamples: int, patients: int, values: int) -> list[tuple[Integers, slice]]:
    """Each block's numbers, filled up to whole vectors, and the resamples that it is wanted for.

    A block has about that many `values`, one for each patient of each resample.
    """
    size = max(1, values // patients // COLUMNS) * COLUMNS
    size = resamples if size < resamples < 1.2 * size else size  # A few are not worth a block.
    spans = [slice(first, min(first + size, resamples)) for first in range(0, resamples, size)]
    # Spare columns repeat the last resample, so that a user's rule cannot fail in them alone.
    filled = (np.arange(span.start, span.stop + -span.stop % COLUMNS) for span in spans)
    return [(np.minimum(each, resamples - 1), s) for each, s in zip(filled, spans, strict=True)]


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
        with failing_if_unassigned(requests, alike):
            every[alike] = for_trial(trials, trial, designs, models)
    return [every[:, designs.index(r.comparison.design), models.index(r.model)] for r in requests]
