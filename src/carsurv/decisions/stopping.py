"""A stopping rule, and the course that trials take under it.

A look that has no statistic is passed over: it spends nothing, and the next look catches up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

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


class Course(NamedTuple):
    """What becomes of each trial of a batch under one test, at one level."""

    bounds: Floats
    """(trials, looks): the size of z that stops for efficacy; infinite where none would."""
    last: Integers
    """(trials,): the look at which the trial ends, or has got to, counted from 0."""
    rejected: Flags
    futile: Flags


def _correlation(results: Sequence[Result]) -> Floats:
    """(trials, looks, looks), filled below the diagonal."""
    correlation = np.ones((len(results[0].statistic), len(results), len(results)))
    for k, result in enumerate(results):
        for j in range(k):
            correlation[:, k, j] = result.sequential[correlation_field(j + 1)]
    return np.nan_to_num(correlation)


def bound_as_hazard_ratio(bound: Floats, result: Result, side: Alternative) -> Floats:
    """The estimate at which a test would about reach its bound; NaN if it has no such link."""
    error = result.sequential.get("log_hazard_ratio_se", np.nan)
    return np.exp((1 if side == "greater" else -1) * bound * error)


def bound_as_pvalue(bound: Floats, side: Alternative) -> Floats:
    return normal_pvalue(bound, side if side == "two-sided" else "greater")


def bound_pvalue_text(pvalue: float) -> str:
    """Three digits, since an early bound's are far below 0.0001."""
    return f"{pvalue:#.3g}" if pvalue >= 1e-4 else f"{pvalue:.1e}"


def bound_text(bound: float, side: Alternative) -> str:
    forms = {"less": "z ≤ {:.3f}", "greater": "z ≥ {:.3f}", "two-sided": "|z| ≥ {:.3f}"}
    return forms[side].format(-bound if side == "less" else bound)


@dataclass(frozen=True)
class StoppingRule:
    spending: Spending = Spending()  # noqa: RUF009 (It is frozen.)
    futility: Futility | None = None
    """It does not bind, so the efficacy bounds take no account of it."""

    def bounds(self, results: Sequence[Result], shares: Floats, level: Level) -> Floats:
        sides = 2 if level[0] == "two-sided" else 1
        usable = np.transpose([each.failure == Failure.NONE for each in results])
        spent = self.spending.spent(np.where(usable, np.minimum(shares, 1), 0), level[1] / sides)
        chances = np.diff(sides * np.maximum.accumulate(spent, axis=1), axis=1, prepend=0)
        return crossing_bounds(_correlation(results), chances, sides)

    def decide(
        self, look: int, result: Result, bound: Floats, share: Floats, side: Alternative
    ) -> tuple[Flags, Flags]:
        """The trials that cross their bound at a look, and those that are futile there."""
        is_tested = result.failure == Failure.NONE
        crosses = is_tested & (extremeness(result.statistic, side) >= bound)
        is_interim = is_tested & ~crosses & (share < 1)
        if self.futility and is_interim.any():  # A final look has no futility value.
            return crosses, is_interim & self.futility.is_met(look, result, side)
        return crosses, np.zeros_like(crosses)

    def follow(self, results: Sequence[Result], shares: Floats, level: Level) -> Course:
        """`shares` of the planned events are (trials, looks). A look with 1 or more is final."""
        bounds, trials = self.bounds(results, shares, level), len(shares)
        last = np.full(trials, len(results) - 1)
        rejected, futile, ended = np.zeros((3, trials), np.bool_)
        for k, result in enumerate(results):
            crosses, gives_up = self.decide(k, result, bounds[:, k], shares[:, k], level[0])
            is_final = (result.failure == Failure.NONE) & (shares[:, k] >= 1)
            ends = ~ended & (crosses | gives_up | is_final)
            last[ends], rejected[ends], futile[ends] = k, crosses[ends], gives_up[ends]
            ended |= ends
        return Course(bounds, last, rejected, futile)
