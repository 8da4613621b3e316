"""Means of simulated numbers, in memory that does not grow with the replicates."""

import math

import numpy as np

from carsurv.numerics.arrays import Floats


def _few_terms(values: Floats) -> list[float]:
    """With exactly the same sum (Rump, Ogita and Oishi, 2008), for `math.fsum`, which is slow."""
    terms = []
    while 0 < (room := 2 * (len(values) + 2) * float(np.abs(values).max(initial=0))) < 1e300:
        # Adding a power of two rounds them to a grid on which no sum has an error.
        large = math.ldexp(1, math.frexp(room)[1])
        rounded = (values + large) - large
        terms.append(float(rounded.sum()))
        values = values - rounded
    return terms + values[values != 0].tolist()


class Mean:
    """A running mean whose sum carries its rounding error, so that order cannot change it.

    It takes no notice of numbers that are not finite.
    """

    def __init__(self) -> None:
        self.count, self._total, self._error = 0, 0.0, 0.0

    def add(self, values: Floats) -> None:
        finite = values[np.isfinite(values)]
        self.count += len(finite)
        terms = [*_few_terms(finite), self._total, self._error]
        self._total = math.fsum(terms)
        self._error = math.fsum([*terms, -self._total])

    @property
    def value(self) -> float:
        return self._total / self.count if self.count else math.nan


def mean_of(values: Floats) -> float:
    mean = Mean()
    mean.add(values)
    return mean.value


class MeanWithError:
    def __init__(self) -> None:
        self._mean, self._square = Mean(), Mean()

    def add(self, values: Floats) -> None:
        self._mean.add(values)
        self._square.add(np.square(values))

    @property
    def pair(self) -> tuple[float, float]:
        """The mean and its Monte Carlo error."""
        mean, variance = self._mean.value, self._square.value - self._mean.value**2
        is_rounding = variance < 1e-12 * mean**2
        return mean, 0.0 if is_rounding else math.sqrt(variance / max(self._mean.count, 1))


def with_errors(pairs: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Columns of values and then of errors, without the digits that vary between processors."""
    values = {name: float(f"{value:.6g}") for name, (value, _) in pairs.items()}
    return values | {f"{name}_mcse": float(f"{error:.3g}") for name, (_, error) in pairs.items()}
