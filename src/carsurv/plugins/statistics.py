"""A user's statistic: what it is given and gives back, and its place as a `Statistic`."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np
from scipy.special import ndtri

from carsurv.common.errors import InputError
from carsurv.inference.result import (
    ALTERNATIVES,
    OF_PLUGINS,
    Alternative,
    Failure,
    Result,
    Validity,
    estimand_named,
)
from carsurv.inference.statistics.statistic import Acceptance, Estimate, Numerator, Statistic
from carsurv.inference.testing.registry import METHODS, STATISTICS
from carsurv.inference.trials import AsRecorded, Comparison
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.plugins.loading import PluginSettings, report, subclass_for, traceback_of
from carsurv.randomization.design import Design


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


class Outcome(NamedTuple):
    """One endpoint. A real patient who lacks it has the time NaN."""

    time: Floats
    event: Flags


def _finite(time: Floats) -> Floats:
    return np.minimum(time, time[np.isfinite(time)].max(initial=0))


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
        return _finite(self._trials.time[self._place, self._members])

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
    def columns(self) -> Mapping[str, Any]:
        """Each covariate by its name, or any column of a real trial's file but the arm's."""
        members = self._members
        return self._recorded.columns.changed(lambda values: values[members])

    @cached_property
    def endpoints(self) -> Mapping[str, Outcome]:
        """Each one's `time` and `event` at this look. It is empty unless they have names."""
        members = self._members
        return self._recorded.endpoints.changed(
            lambda seen: Outcome(_finite(seen[0][members]), seen[1][members])
        )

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


ScoreFunction = TypeVar("ScoreFunction", bound=Callable[..., Score])
# Contributions may miss their sum by this share of their sizes, as an iterative fit leaves them.
_ROUNDING = 1e-5
_UNTIMED_NANOSECONDS = 2000


class _Fault(Exception):
    """It fails one replicate. A mistake that would be in all of them is an InputError."""

    def __init__(self, failure: Failure, text: str) -> None:
        self.failure, self.text = failure, text


class _Batch:
    """The function's Scores, as (trials,) arrays. A p-value stands as its z, with variance 1."""

    def __init__(self, trials: int, patients: int) -> None:
        self.failure = np.zeros(trials, np.int8)
        self.value, self.variance, self.estimate, self.se = np.zeros((4, trials))
        self.pvalue = np.full(trials, np.nan)
        """NaN unless it gave one."""
        self.alternative = np.full(trials, "", object)
        self.contributions = np.zeros((trials, patients))
        """(trials, patients); NaN if it gave none."""


def _as_z(pvalue: float, alternative: Alternative, sign: float) -> float:
    if alternative == "two-sided":
        return math.copysign(ndtri(max(pvalue, 1e-300) / 2), sign)
    z = ndtri(np.clip(pvalue, 1e-300, 1 - 1e-16))
    return z if alternative == "less" else -z


class PluginStatistic(PluginSettings, Statistic):
    """Only a call shows whether the function has contributions, so it is refused then."""

    has_contributions = True

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return ["a plug-in"]

    def _mistake(self, cause: str) -> InputError:
        return InputError(f"the plug-in {self.method} {cause}")

    def _check_kind(self, score: Any) -> None:
        if not isinstance(score, Score):
            raise self._mistake(f"must return a carsurv.Score, not {type(score).__name__}")
        if score.pvalue is None and (score.value is None or score.variance is None):
            raise self._mistake("must give a `value` and a `variance`, or else a `pvalue`")
        if score.pvalue is not None and not (score.variance is score.contributions is None):
            raise self._mistake("gives a `pvalue`, and so can have no variance or contributions")
        if score.alternative not in ALTERNATIVES:
            raise self._mistake(f"must have as its alternative one of {', '.join(ALTERNATIVES)}")
        if len({estimand is None for estimand in (score.estimate, score.se, self.estimand)}) > 1:
            raise self._mistake(
                "must have all three or none: an `estimate`, its `se`, and its name, as in "
                '@carsurv.statistic(estimand="log win ratio")'
            )

    def _numbers(self, score: Score, patients: int) -> dict[str, Any]:
        """Those that were given, each checked."""
        self._check_kind(score)
        numbers = {}
        for key in ("value", "variance", "estimate", "se", "pvalue", "contributions"):
            if (given := getattr(score, key)) is not None:
                shape = (patients,) if key == "contributions" else ()
                try:
                    numbers[key] = np.asarray(given, float).reshape(shape)
                except (TypeError, ValueError):
                    size = f"a number for each of its {patients} patients" if shape else "a number"
                    raise self._mistake(f"must give as its `{key}` {size}") from None
                if not np.isfinite(numbers[key]).all():
                    raise _Fault(Failure.PLUGIN_NAN, f"gave NaN or infinity as its `{key}`")
        if not 0 <= numbers.get("pvalue", 0) <= 1:
            raise self._mistake(f"gave the p-value {numbers['pvalue']}, which is not from 0 to 1")
        if (phi := numbers.get("contributions")) is not None:
            sums = [numbers["value"], 0] if self.estimand else [numbers["value"]]
            if np.abs(phi.sum() - sums).min() > _ROUNDING * np.abs(phi).sum():
                cause = f"sum to {phi.sum():.6g}, and not to its value, {numbers['value']:.6g}"
                raise _Fault(Failure.BAD_CONTRIBUTIONS, f"gave contributions that {cause}")
        return numbers

    def _fill(self, batch: _Batch, comparison: Comparison, r: int) -> None:
        trial, members = Trial(comparison, r, self.method), comparison.trials.members(r)
        if trial.treated.all() or not trial.treated.any() or not trial.event.any():
            return  # There is nothing to compare, and `run_tests` will say so.
        try:
            score = self.function(trial, **self._arguments())
        except (Exception, SystemExit) as error:
            text = f"raised an exception:\n{traceback_of(error)}"
            raise _Fault(Failure.PLUGIN_RAISED, text) from None
        numbers = self._numbers(score, len(members))
        batch.contributions[r, members] = numbers.pop("contributions", np.nan)
        if "pvalue" in numbers:
            z = _as_z(numbers["pvalue"], score.alternative, numbers.get("value", 1))
            numbers |= {"value": z, "variance": 1}
            batch.alternative[r] = score.alternative
        for key, number in numbers.items():
            getattr(batch, key)[r] = number

    def _batch(self, comparison: Comparison) -> _Batch:
        def call() -> _Batch:
            batch = _Batch(*comparison.treated.shape)
            with self._timed("score", comparison.treated.size):
                for r in range(len(comparison.treated)):
                    try:
                        self._fill(batch, comparison, r)
                    except _Fault as fault:
                        batch.failure[r] = fault.failure
                        report(self.method, fault.text)
            return batch

        return comparison.as_observed.once(("plug-in", self), call)

    def score(self, comparison: Comparison) -> Numerator:
        """At another effect than none, U is taken for linear in the estimate."""
        batch, effect = self._batch(comparison), comparison.effect
        failures = {failure: batch.failure == failure for failure in OF_PLUGINS}
        if effect is None:
            return Numerator(batch.value, batch.variance, failures)
        value = (batch.estimate - effect) / self.estimate_per_score(comparison)
        return Numerator(value, batch.variance, failures)

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        batch = self._batch(comparison)
        return np.copysign(batch.se, batch.estimate * batch.value) / np.sqrt(batch.variance)

    def contributions(self, comparison: Comparison) -> Floats:
        if np.isnan(found := self._batch(comparison).contributions).any():
            raise self._mistake(
                "gives no contributions, which `variance: design`, `adjusted`, `flexible` and "
                "interim analyses need; `variance: rerandomization` allows for the design "
                "without them"
            )
        return found

    def pvalues(
        self, comparison: Comparison, result: Result, is_exact: bool
    ) -> dict[Alternative, Floats]:
        batch, found = self._batch(comparison), {}
        for side in ALTERNATIVES:
            usual = result.pvalue(side)
            own = np.where(batch.alternative == side, usual if is_exact else batch.pvalue, np.nan)
            found[side] = np.where(np.isnan(batch.pvalue), usual, own)
        return found

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """Wald's interval with the test's critical values, and its design effect in the error."""
        batch, slope = self._batch(comparison), self.estimate_per_score(comparison)
        wald = Estimate.linear(batch.estimate / slope, slope, acceptance)
        return wald._replace(estimate=batch.estimate)

    def usual_validity(self, design: Design) -> Validity:
        return Validity.OF_PLUGIN

    @property
    def nanoseconds(self) -> float:
        return self.timings.get((self, "score"), _UNTIMED_NANOSECONDS)


@overload
def statistic(function: ScoreFunction, /) -> ScoreFunction: ...
@overload
def statistic(*, estimand: str | None = None) -> Callable[[ScoreFunction], ScoreFunction]: ...
def statistic(function: Any = None, /, *, estimand: str | None = None) -> Any:
    """Make a function of one trial a test, which studies and `analyze` know by its name.

    The function takes a `carsurv.Trial` and returns a `carsurv.Score`. Any further arguments are
    the test's settings. It is returned as it was, so that it can still be called.

    Parameters
    ----------
    estimand
        What its Score's `estimate` is of, such as ``"log win ratio"``.
    """
    if not (estimand is None or (isinstance(estimand, str) and estimand.strip())):
        raise InputError("estimand: expected a name for the estimate, such as 'log win ratio'")
    known = estimand_named(estimand) if estimand else None
    if known and known.is_ratio:
        raise InputError(
            f"estimand: 0 must mean no effect, so estimate the {known.computed_name!r}"
        )

    def register(function: ScoreFunction) -> ScoreFunction:
        name, kind = subclass_for(function, PluginStatistic, ("trial",), estimand=known)
        METHODS[name] = STATISTICS[name] = kind
        return function

    return register if function is None else register(function)
