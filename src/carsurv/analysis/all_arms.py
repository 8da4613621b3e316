"""The patients of all the arms together. Each comparison's cohort has only those of two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import with_near_ties_merged
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.source import Source


class AllArms(NamedTuple):
    """Each array is (patients,), in the order of the rows of `source`."""

    source: Source
    """Its notes are its own, since the cohorts have said how their columns were read."""
    names: list[str]
    arm: Integers
    """Positions in `names`, where the control comes first."""
    time: Floats
    event: Flags
    competing: Flags

    @classmethod
    def of(cls, cohorts: Sequence[Cohort]) -> "AllArms":
        """All the cohorts have the same controls."""
        first = cohorts[0]
        arms = [(first, ~first.treated), *((cohort, cohort.treated) for cohort in cohorts)]
        rows, time, event, competing = (
            np.concatenate([getattr(cohort, key)[its] for cohort, its in arms])
            for key in ("rows", "time", "event", "competing")
        )
        return cls(
            first.table.with_own_notes().keeping(rows),
            [first.arms[0], *(cohort.arms[1] for cohort in cohorts)],
            np.repeat(np.arange(len(arms)), [its.sum() for _, its in arms]),
            with_near_ties_merged(time),
            event,
            competing,
        )
