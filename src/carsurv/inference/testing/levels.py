"""A test's level on one trial: hold the outcomes, rerun the design, and test each rerun.

It shows what large-sample theory misses, such as too many terms, sparse strata, skew, or a ν that
is far from its limit. It cannot show a fault in the null hypothesis itself, such as censoring that
differs by arm, since a rerun moves no outcome.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Alternative
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Resampling, Trials
from carsurv.inference.variances.reruns import as_trials, rerun_design
from carsurv.numerics.arrays import Flags
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design

# So many standard errors from the level is credible even among a few hundred cells.
CREDIBLE = 3
# A batch of reruns shares the resamples that its tests need in turn. With six to each rerun, their
# noise adds about a twentieth to the standard error of a level.
_MOST_IN_BATCH, _RESAMPLES_FOR_EACH, _FEWEST_RESAMPLES = 64, 6, 192
# No batch spans two blocks of reruns, so this too decides which resamples a rerun gets.
_VALUES_IN_BLOCK = 56_000


class MeasuredLevel(NamedTuple):
    rejections: int
    runs: int
    """Those in which the test did not fail."""

    @property
    def rate(self) -> float:
        return self.rejections / self.runs if self.runs else math.nan

    @property
    def error(self) -> float:
        return math.sqrt(self.rate * (1 - self.rate) / self.runs)

    def is_above(self, alpha: float) -> bool:
        return credibly_differs(self.rate, self.runs, alpha) and self.rate > alpha


def credibly_differs(rate: float, runs: int, alpha: float) -> bool:
    return runs > 0 and abs(rate - alpha) > CREDIBLE * math.sqrt(alpha * (1 - alpha) / runs)


def _assignments(trial: Trials, design: Design, stream: Stream, reruns: int) -> Iterator[Flags]:
    """Batches of reruns, each (reruns, patients)."""
    members, arrivals = trial.members(0), trial.arrivals(0)
    for block, [arms] in rerun_design(arrivals, [design], stream, 0, reruns, _VALUES_IN_BLOCK):
        wanted = arms[:, : block.stop - block.start]
        treated = as_trials(wanted, arrivals.places, members, trial.time.size)
        yield from np.split(treated, range(_MOST_IN_BATCH, len(treated), _MOST_IN_BATCH))


def measure_levels(
    trial: Trials,
    design: Design,
    tests: Mapping[str, Test],
    alternative: Alternative,
    alpha: float,
    reruns: int,
    stream: Stream,
) -> dict[str, MeasuredLevel]:
    """`trial` is a batch of one."""
    outer, inner = (stream.branch("levels", each) for each in ("outer", "inner"))
    counts, copies_of = np.zeros((len(tests), 2), np.int64), cache(partial(trial.copies, 0))
    for number, treated in enumerate(_assignments(trial, design, outer, reruns)):
        copies = copies_of(size := len(treated))
        resamples = max(_FEWEST_RESAMPLES, _RESAMPLES_FOR_EACH * size)
        copies.resampling = Resampling(inner, np.full(size, number), resamples)
        [results] = run_tests([(Comparison(copies, design, treated), tests)], [alternative])
        pvalues = np.array([result.pvalue(alternative) for result in results.values()])
        counts += np.column_stack([(pvalues <= alpha).sum(axis=1), (pvalues >= 0).sum(axis=1)])
    return {name: MeasuredLevel(*each) for name, each in zip(tests, counts.tolist(), strict=True)}
