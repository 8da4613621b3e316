"""When a trial may stop: its rule for futility, its bounds, and its chance of crossing them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from carsurv.common.settings import Number, Settings, Several, mistake, number_text, setting
from carsurv.decisions.spending import Spending
from carsurv.inference.result import (
    Alternative,
    Failure,
    Result,
    extremeness,
    normal_pvalue,
    sides_of,
)
from carsurv.inference.testing.running import correlation_field
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.boundaries import MOST_LOOKS, chance_of_crossing, crossing_bounds

Level = tuple[Alternative, float]
"""An alternative and its alpha."""
# The range in which a repeated p-value is sought, on the log scale, and to nine digits.
_LEAST_ALPHA, _MOST_ALPHA, _HALVINGS = 1e-200, 0.99, 40
# A final look has at least this much more information than an interim one.
_LEAST_GROWTH = 1.001
BOUND_COLUMNS = (
    "level",
    "look",
    "share_of_events",
    "spent",
    "bound",
    "bound_p",
    "bound_hazard_ratio",
)


def none_for_no_bound(value: Any) -> Any:
    return None if str(value).lower() in ("none", "null", "~", "inf", ".inf") else value


_AT_INTERIM_LOOKS = Field(min_length=1, max_length=MOST_LOOKS)
_Z = Annotated[Number | None, BeforeValidator(none_for_no_bound)]
PositiveOrNone = Annotated[
    Annotated[Number, Field(gt=0)] | None, BeforeValidator(none_for_no_bound)
]
_Chance = Annotated[Annotated[Number, Field(gt=0, lt=1)] | None, BeforeValidator(none_for_no_bound)]


class Futility(Settings):
    """Stop at an interim look that is worse than its value. `none` spares a look."""

    z: Annotated[Several[_Z], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if z is above this. A negative z favours treatment."
    )
    hazard_ratio: Annotated[Several[PositiveOrNone], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if Cox's estimate is above this."
    )
    conditional_power: Annotated[Several[_Chance], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if the chance of crossing a later bound, at the current trend, is below this."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(values is not None for _, values in self) != 1:
            raise mistake("give either `z` or `hazard_ratio` or `conditional_power`")
        return self

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.z or self.hazard_ratio or self.conditional_power or ()

    @property
    def call(self) -> str:
        """As the command line takes it."""
        [key] = (key for key, values in self if values)
        return f"{key}={','.join(map(str, self.values)).lower()}"

    def at(self, look: int) -> float | None:
        """At an interim look, counted from 0. One value stands for all."""
        return self.values[look if len(self.values) > 1 else 0]

    def is_met(self, look: int, result: Result, side: Alternative) -> Flags:
        """For a rule by z or by the hazard ratio."""
        if (value := self.at(look)) is None:
            return np.zeros(len(result.statistic), np.bool_)
        excess = result.statistic - value
        if self.hazard_ratio:
            excess = result.sequential["log_hazard_ratio"] - np.log(value)
        return excess < 0 if side == "greater" else excess > 0

    def text(self, look: int, side: Alternative) -> str:
        if (value := self.at(look)) is None:
            return ""
        if self.conditional_power:
            return f"conditional power < {number_text(100 * value)}%"
        return f"{'z' if self.z else 'HR'} {'<' if side == 'greater' else '>'} {number_text(value)}"


def futility_settings(value: Any) -> Any:
    """A `Futility.call` stands for its settings."""
    if not isinstance(value, str):
        return value
    key, _, values = value.partition("=")
    if not values:
        raise ValueError("write z=0,-0.5, hazard_ratio=1,0.9 or conditional_power=0.1")
    return {key.strip().replace("-", "_"): [item.strip() for item in values.split(",")]}


def _of_increments(information: Floats) -> Floats:
    """The correlations below the diagonal, of statistics with independent increments."""
    return np.sqrt(np.minimum(information[:, None, :] / information[:, :, None], 1))


@dataclass(frozen=True, eq=False)
class SequentialTest:
    """One hypothesis at each look of a batch of trials."""

    results: Sequence[Result]
    shares: Floats
    """Of its planned events, (trials, looks): 1 or more if final, and 0 if it is not tested."""
    spending: Spending
    futility: Futility | None = None
    to_come: Sequence[Sequence[float]] = ()
    """By look: the shares that the later ones are planned to have. By default, just the final."""
    stated_times: Floats | None = None
    """In place of the spending's own `times`."""
    good_side: Alternative = "less"
    """Where a benefit lies, if the test is two-sided."""
    on_record: int = 0
    """The first looks of a real trial, whose outcome is known and does not go by today's z."""
    rejected_at: int | None = None
    """The one of those at which it was rejected, if any."""

    def towards(self, side: Alternative) -> Alternative:
        """The side on which the trial hopes to cross."""
        return self.good_side if side == "two-sided" else side

    @cached_property
    def has_statistic(self) -> Flags:
        return np.transpose([result.failure == Failure.NONE for result in self.results])

    @cached_property
    def z(self) -> Floats:
        return np.transpose([result.statistic for result in self.results])

    @cached_property
    def correlation(self) -> Floats:
        """(trials, looks, looks), filled below the diagonal."""
        correlation = np.ones((*self.shares.shape, len(self.results)))
        for k, result in enumerate(self.results):
            for j in range(k):
                correlation[:, k, j] = result.sequential[correlation_field(j + 1)]
        return np.nan_to_num(correlation)

    @cached_property
    def times(self) -> Floats:
        """By which alpha is spent. A look that has no statistic spends nothing."""
        times = self.spending.times(self.shares) if self.stated_times is None else self.stated_times
        return np.where(self.has_statistic, times, 0)

    def bounds(self, side: Alternative, alphas: Floats, trials: Integers) -> Floats:
        """For some trials, each at its alpha."""
        correlation, times = self.correlation[trials], self.times[trials]
        return efficacy_bounds(correlation, times, self.spending, side, alphas)

    def spent_by(self, bounds: Floats, side: Alternative) -> Floats:
        """(trials, its looks): the alpha that the first looks spend if they have these bounds."""
        high = np.where(self.times[:, : len(bounds)] > 0, bounds, np.inf)
        low = -high if side == "two-sided" else np.full(high.shape, -np.inf)
        by_look = [
            chance_of_crossing(self.correlation[:, :k, :k], low[:, :k], high[:, :k])
            for k in range(1, len(bounds) + 1)
        ]
        return sides_of(side) * np.transpose(by_look)

    def keeping(self, bounds: Floats, level: Level) -> "SequentialTest":
        """With the times at which the first looks have these bounds at that level."""
        sides, times = sides_of(level[0]), self.spending.times(self.shares)
        own = self.spending.time_of(self.spent_by(bounds, level[0]) / sides, level[1] / sides)
        is_used = np.isfinite(bounds) & (self.times[:, : len(bounds)] > 0)
        times[:, : len(bounds)] = own * is_used
        return replace(self, stated_times=times)

    def is_interim(self, look: int) -> Flags:
        return self.shares[:, : look + 1].max(axis=1) < 1

    def conditional_power(
        self, look: int, side: Alternative, alphas: Floats, mean: Floats | None = None
    ) -> Floats:
        """The chance of crossing a later bound, on the good side if there are two.

        `mean` is what the look's z would be expected to be; by default, what it is. The increments
        are taken as independent, with information in proportion to the events. It is NaN where the
        look is not an interim one of its own, or no alpha is held.
        """
        found, sign = np.full(len(alphas), np.nan), 1 if self.towards(side) == "greater" else -1
        mean = self.z[:, look] if mean is None else mean
        is_known = np.isfinite(mean + self.z[:, look]) & (self.shares[:, look] > 0) & (alphas > 0)
        if not len(rows := np.flatnonzero(is_known & self.is_interim(look))):
            return found
        now = self.shares[rows, look, None]
        later = np.tile((self.to_come and self.to_come[look]) or [1.0], (len(rows), 1))
        later[:, -1:] = np.maximum(later[:, -1:], now * _LEAST_GROWTH)
        bounds = self._later_bounds(look, rows, np.where(later > now, later, 0), side, alphas[rows])
        gained = np.where(later > now, later - now, 1)
        expected = (
            sign * (self.z[rows, look, None] * now + mean[rows, None] * gained) / np.sqrt(now)
        )
        high, low = (
            (limit * np.sqrt(later) - expected) / np.sqrt(gained) for limit in (bounds, -bounds)
        )
        low = low if side == "two-sided" else np.full(low.shape, -np.inf)
        found[rows] = chance_of_crossing(_of_increments(gained), low, high)
        return found

    def _later_bounds(
        self, look: int, rows: Integers, later: Floats, side: Alternative, alphas: Floats
    ) -> Floats:
        """Of looks with the shares `later`, of which the last is final."""
        past = slice(look + 1)
        shares = np.hstack([self.shares[rows, past], later])
        correlation = _of_increments(np.maximum(shares, 1e-12))
        correlation[:, past, past] = own = self.correlation[rows, past, past]
        correlation[:, look + 1 :, past] = correlation[:, look + 1 :, look, None] * own[:, None, -1]
        times = self.spending.times(shares)
        times[:, past], times[:, -1] = self.times[rows, past], 1
        return efficacy_bounds(correlation, times, self.spending, side, alphas)[:, look + 1 :]

    def is_futile(self, look: int, side: Alternative, alphas: Floats) -> Flags:
        is_interim = self.is_interim(look)
        # The rule has no value for a look that is final in every trial.
        if self.futility is None or not is_interim.any():
            return np.zeros(len(is_interim), np.bool_)
        if self.futility.conditional_power:
            return self.conditional_power(look, side, alphas) < (self.futility.at(look) or 0)
        return self.futility.is_met(look, self.results[look], self.towards(side)) & is_interim

    def repeated_pvalues(self, side: Alternative) -> Floats:
        """(trials, looks): the alpha at which a look's z is just its bound; 1 if there is none."""
        z = extremeness(self.z, side).ravel()
        trials, looks = np.indices(self.shares.shape).reshape(2, -1)
        low, high = np.full((2, len(z)), np.log([[_LEAST_ALPHA], [_MOST_ALPHA]]))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            crosses = z >= self.bounds(side, np.exp(middle), trials)[np.arange(len(z)), looks]
            low, high = np.where(crosses, low, middle), np.where(crosses, middle, high)
        return np.where(high < np.log(_MOST_ALPHA), np.exp(high), 1).reshape(self.shares.shape)


def efficacy_bounds(
    correlation: Floats, times: Floats, spending: Spending, side: Alternative, alphas: Floats
) -> Floats:
    """The size of z that rejects; infinite where none would. It and `times` are (trials, looks).

    A look with a time of 0 is passed over, and the next catches up.
    """
    sides = sides_of(side)
    spent = spending.spent(np.minimum(times, 1), alphas[:, None] / sides)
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


def bound_rows(
    sequential: SequentialTest, weights: Sequence[float], level: Level, null: float
) -> Iterator[dict[str, Any]]:
    """For the track's first trial, at its own looks. `null` is the effect under test."""
    (side, alpha), sides = level, sides_of(level[0])
    alphas, shares = alpha * np.array(weights), np.minimum(sequential.shares[0], 1)
    every = sequential.bounds(side, alphas, np.zeros(len(alphas), np.int64))
    for held, bounds in zip(alphas.tolist(), every, strict=True):
        spent = sides * sequential.spending.spent(sequential.times[0], held / sides)
        for k in np.flatnonzero(np.isfinite(bounds)).tolist():
            bound = bounds[k : k + 1]
            ratio = bound_as_hazard_ratio(
                bound, sequential.results[k], sequential.towards(side), null
            )
            numbers = shares[k], spent[k], bound[0], bound_as_pvalue(bound, side)[0], ratio[0]
            yield dict(zip(BOUND_COLUMNS, [held, k + 1, *map(float, numbers)], strict=True))
