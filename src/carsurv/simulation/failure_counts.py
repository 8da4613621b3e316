"""Counting the replicates of a row by their reason for failing."""

import numpy as np

from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Integers
from carsurv.simulation.summary import Row, failures_text


class FailureCounts:
    def __init__(self) -> None:
        self._counts = np.zeros(len(Failure), np.int64)

    def add(self, failure: Integers) -> None:
        self._counts += np.bincount(failure, minlength=len(Failure))

    @property
    def usable(self) -> int:
        return int(self._counts[Failure.NONE])

    def columns(self) -> Row:
        replicates = int(self._counts.sum())
        return {
            "replicates": replicates,
            "failed": replicates - self.usable,
            "failures": failures_text(self._counts),
        }
