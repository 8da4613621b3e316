"""Counting the replicates of a row by their reason for failing."""

import numpy as np

from carsurv.inference.result import FAILURE_NAMES, Failure
from carsurv.numerics.arrays import Integers


class FailureCounts:
    def __init__(self) -> None:
        self._counts = np.zeros(len(Failure), np.int64)

    def add(self, failure: Integers) -> None:
        self._counts += np.bincount(failure, minlength=len(Failure))

    @property
    def usable(self) -> int:
        return int(self._counts[Failure.NONE])

    @property
    def failed(self) -> int:
        return int(self._counts.sum()) - self.usable

    @property
    def text(self) -> str:
        """Such as `no_events=3;one_arm=1`."""
        counts = {FAILURE_NAMES[why]: self._counts[why] for why in Failure if why != Failure.NONE}
        return ";".join(f"{name}={count}" for name, count in counts.items() if count)

    def columns(self) -> dict[str, int | str]:
        replicates = self.usable + self.failed
        return {"replicates": replicates, "failed": self.failed, "failures": self.text}
