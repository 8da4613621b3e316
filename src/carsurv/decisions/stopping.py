"""When a trial may stop: the efficacy bounds, and the futility rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from carsurv.common.settings import Number, Settings, Several, mistake, number_text
from carsurv.decisions.spending import Spending
from carsurv.inference.result import Alternative, Failure, Result, extremeness, normal_pvalue
from carsurv.inference.testing.looks import correlation_field
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.boundaries import MOST_LOOKS, crossing_bounds

Level = tuple[Alternative, float]
"""An alternative and its alpha."""
# The range in which a repeated p-value is sought, on the log scale, and to nine digits.
_LEAST_ALPHA, _MOST_ALPHA, _HALVINGS = 1e-200, 0.99, 40


def none_for_no_bound(value: Any) -> Any:
    return None if str(value).lower() in ("none", "null", "~", "inf", ".inf") else value


_AT_INTERIM_LOOKS = Field(min_length=1, max_length=MOST_LOOKS)
_Z = Annotated[Number | None, BeforeValidator(none_for_no_bound)]
_Ratio = Annotated[Annotated[Number, Field(gt=0)] | None, BeforeValidator(none_for_no_bound)]


class Futility(Settings):
    """Stop at an interim look that is worse than its value. `none` spares a look."""

    z: Annotated[Several[_Z], _AT_INTERIM_LOOKS] | None = None
    """Stop if z is above this. A negative z favours treatment."""
    hazard_ratio: Annotated[Several[_Ratio], _AT_INTERIM_LOOKS] | None = None
    """Stop if Cox's estimate is above this."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.z is None) == (self.hazard_ratio is None):
            raise mistake("give either `z` or `hazard_ratio`")
        return self

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.z or self.hazard_ratio or ()

    @property
    def call(self) -> str:
        """As the command line takes it."""
        return f"{'z' if self.z else 'hazard_ratio'}={','.join(map(str, self.values)).lower()}"

    def at(self, look: int) -> float | None:
        """At an interim look, counted from 0. One value stands for all."""
        return self.values[look if len(self.values) > 1 else 0]

    def is_met(self, look: int, result: Result, side: Alternative) -> Flags:
        if (value := self.at(look)) is None:
            return np.zeros(len(result.statistic), np.bool_)
        excess = result.statistic - value
        if self.hazard_ratio:
            excess = result.sequential["log_hazard_ratio"] - np.log(value)
        return excess < 0 if side == "greater" else excess > 0

    def text(self, look: int, side: Alternative) -> str:
        if (value := self.at(look)) is None:
            return ""
        return f"{'z' if self.z else 'HR'} {'<' if side == 'greater' else '>'} {number_text(value)}"


def futility_settings(value: Any) -> Any:
    """A `Futility.call` stands for its settings."""
    if not isinstance(value, str):
        return value
    key, _, values = value.partition("=")
    if not values:
        raise ValueError("write z=0,-0.5 or hazard_ratio=1,0.9, with a value for each interim look")
    return {key.strip().replace("-", "_"): [each.strip() for each in values.split(",")]}


@dataclass(frozen=True, eq=False)
class Track:
    """One hypothesis at each look of a batch of trials."""

    results: Sequence[Result]
    shares: Floats
    """Of its planned events, (trials, looks): 1 or more if final, and 0 if it is not tested."""
    spending: Spending
    futility: Futility | None = None

    @cached_property
    def has_statistic(self) -> Flags:
        return np.transpose([each.failure == Failure.NONE for each in self.results])

    @cached_property
    def correlation(self) -> Floats:
        """(trials, looks, looks), filled below the diagonal."""
        correlation = np.ones((*self.shares.shape, len(self.results)))
        for k, result in enumerate(self.results):
            for j in range(k):
                correlation[:, k, j] = result.sequential[correlation_field(j + 1)]
        return np.nan_to_num(correlation)

    def bounds(self, side: Alternative, alphas: Floats, trials: Integers) -> Floats:
        """For some trials, each at its alpha. A look that has no statistic spends nothing."""
        shares = np.where(self.has_statistic[trials], self.shares[trials], 0)
        return efficacy_bounds(self.correlation[trials], shares, self.spending, side, alphas)

    def is_futile(self, look: int, side: Alternative) -> Flags:
        is_interim = self.shares[:, : look + 1].max(axis=1) < 1
        # The rule has no value for a look that is final in every trial.
        if self.futility is None or not is_interim.any():
            return np.zeros(len(is_interim), np.bool_)
        return self.futility.is_met(look, self.results[look], side) & is_interim

    def repeated_pvalues(self, side: Alternative) -> Floats:
        """(trials, looks): the alpha at which a look's z is just its bound; 1 if there is none."""
        z = extremeness(np.transpose([each.statistic for each in self.results]), side).ravel()
        trials, looks = np.indices(self.shares.shape).reshape(2, -1)
        low, high = np.full((2, len(z)), np.log([[_LEAST_ALPHA], [_MOST_ALPHA]]))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            crosses = z >= self.bounds(side, np.exp(middle), trials)[np.arange(len(z)), looks]
            low, high = np.where(crosses, low, middle), np.where(crosses, middle, high)
        return np.where(high < np.log(_MOST_ALPHA), np.exp(high), 1).reshape(self.shares.shape)


def efficacy_bounds(
    correlation: Floats, shares: Floats, spending: Spending, side: Alternative, alphas: Floats
) -> Floats:
    """The size of z that rejects; infinite where none would. It and `shares` are (trials, looks).

    A look with a share of 0 is passed over, and the next catches up.
    """
    sides = 2 if side == "two-sided" else 1
    spent = spending.spent(np.minimum(shares, 1), alphas[:, None] / sides)
    chances = np.diff(sides * np.maximum.accumulate(spent, axis=1), axis=1, prepend=0)
    return crossing_bounds(correlation, chances, sides)


def bound_as_hazard_ratio(bound: Floats, result: Result, side: Alternative, null: float) -> Floats:
    """The estimate at which a test of the log hazard ratio `null` would about reach its bound.

    It is NaN for a test of anything else.
    """
    error = result.sequential.get("log_hazard_ratio_se", np.nan)
    return np.exp(null + (1 if side == "greater" else -1) * bound * error)


def bound_as_pvalue(bound: Floats, side: Alternative) -> Floats:
    return normal_pvalue(bound, side if side == "two-sided" else "greater")


def bound_pvalue_text(pvalue: float) -> str:
    """Three digits, since an early bound's are far below 0.0001."""
    return f"{pvalue:#.3g}" if pvalue >= 1e-4 else f"{pvalue:.1e}"


def bound_text(bound: float, side: Alternative) -> str:
    forms = {"less": "z ≤ {:.3f}", "greater": "z ≥ {:.3f}", "two-sided": "|z| ≥ {:.3f}"}
    return forms[side].format(-bound if side == "less" else bound)
