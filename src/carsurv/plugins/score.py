"""What a user's statistic is given, and what it gives back."""

import zlib
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Alternative
from carsurv.inference.trials import AsRecorded
from carsurv.numerics.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Score:
    """What a `@carsurv.statistic` returns: a value and its variance, or a p-value."""

    value: float | None = None
    """The score U, which is negative if treatment does better. With a `pvalue`, only its sign."""
    variance: float | None = None
    """U's usual variance, as under simple randomization."""
    contributions: Any = None
    """Each patient's part in U. They sum to `value`, or to 0 if they are an `estimate`'s errors."""
    _: KW_ONLY
    estimate: float | None = None
    """Of the decorator's `estimand`, on a scale where 0 is no effect."""
    se: float | None = None
    """The estimate's usual standard error."""
    pvalue: float | None = None
    """In place of `variance`."""
    alternative: Alternative = "two-sided"
    """That of the `pvalue`."""


class Trial:
    """One arm and the control at one look. Each array has a row for each patient, as they arrived.

    The arrays are copies, so a statistic may change them.
    """

    def __init__(self, comparison: Comparison, place: int, statistic: str) -> None:
        self._trials, self._place, self._statistic = comparison.trials, place, statistic
        self._comparison, self._members = comparison, comparison.trials.members(place)
        self.treated: Flags = comparison.treated[place, self._members]
        self.event: Flags = self._trials.event[place, self._members]
        self.allocation: float = comparison.pi
        """The chance of treatment, π."""

    @cached_property
    def time(self) -> Floats:
        """A patient who never leaves a simulated trial is censored at the others' last time."""
        time = self._trials.time[self._place, self._members]
        return np.minimum(time, time[np.isfinite(time)].max(initial=0))

    @cached_property
    def strata(self) -> Integers:
        """Each patient's stratum of the design, numbered from 0."""
        codes = self._trials.strata.codes[self._place, self._members]
        return np.unique(codes, return_inverse=True)[1]

    @cached_property
    def _recorded(self) -> AsRecorded:
        assert self._trials.as_recorded is not None
        return self._trials.as_recorded(self._place)

    @cached_property
    def covariates(self) -> Floats:
        """(patients, terms) of the working model. A factor has a column for each level but one."""
        return self._recorded.covariates.T[self._members]

    @cached_property
    def entry(self) -> Floats:
        """In the unit of `time`. NaN in a real trial that gives none."""
        return self._recorded.entry[self._members]

    @cached_property
    def rng(self) -> np.random.Generator:
        """Seeded by the replicate, and by the arms so that each rerun has its own."""
        plan, treated = self._trials.resampling, self._comparison.treated[self._place]
        stream = plan.stream.branch("plug-in", self._statistic)
        arms = zlib.crc32(treated[self._members].tobytes())
        return np.random.default_rng([stream.key, int(plan.replicates[self._place]), arms])
