"""A test after the patients who left early are given outcomes, by Jackson and others (2014).

Each imputation fits a Cox model to a bootstrap sample of each arm. A treated patient's hazard is
multiplied by δ from the day that they left. Rubin's rules combine the imputations.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from carsurv.common.errors import InputError
from carsurv.common.memory import Remembering
from carsurv.inference.fits.cox import standardize
from carsurv.inference.fits.efron import Risks, fit_efron
from carsurv.inference.fits.risk_sets import sort_risk_sets, with_near_ties_merged
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison, Term, Trials, columns_of
from carsurv.inference.variances.design import t_as_normal
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.rows import take_in_rows
from carsurv.numerics.streams import Stream

IMPUTATIONS = 200
MOST_PATIENTS, MOST_COLUMNS = 100_000, 200
_VALUES_IN_BATCH = 1_000_000
# It keeps a coefficient finite when a sample has no event in some category.
_RIDGE = 1.0
# A log risk beyond this comes from an outlier, and would overflow.
_FURTHEST_RISK = 30


def why_not_imputed(test: Test) -> str | None:
    """The reason that Rubin's rules cannot combine a test, to follow its name."""
    if test.statistic.is_plugin:
        return "is a plug-in, which may read outcomes that are not imputed"
    if test.has_pvalues:
        return "has no one score and variance to combine over the imputations"
    if test.resamples and not test.follows_arrivals:
        return "would need a bootstrap within every imputation"
    return None


def _model_columns(trials: Trials, test: Test) -> Floats:
    """(columns, patients): the main effects of all that the test stratifies on or adjusts for."""
    factors = [trials.factors[name] for name in test.statistic.factors]
    if test.needs & {"strata", "factors"}:
        factors += [levels.astype(float) for levels in trials.strata.margins]
    terms = [Term("", levels, is_factor=True) for levels in factors]
    terms += trials.terms_named(True if "covariates" in test.needs else test.terms)
    columns = columns_of(terms, trials.time.shape)
    if (count := columns.shape[1]) > MOST_COLUMNS:
        raise InputError(f"its model would have {count:,} columns, and the limit is {MOST_COLUMNS}")
    return standardize(columns)[0]


def _batches(count: int, values_each: int) -> Iterator[Integers]:
    size = max(_VALUES_IN_BATCH // values_each, 1)
    return (np.arange(first, min(first + size, count)) for first in range(0, count, size))


def _fitted(
    time: Floats, event: Flags, columns: Floats, samples: Integers
) -> tuple[Floats, Floats]:
    """For each bootstrap sample: every patient's risk, and the hazard at each time of an event."""
    sets = sort_risk_sets(time[samples], event[samples], np.ones(samples.shape, np.bool_))
    patients, predictor = take_in_rows(samples, sets.order), np.zeros((len(samples), len(time)))
    if len(columns):
        start = np.zeros((len(samples), len(columns)))
        beta = fit_efron(columns[:, samples].swapaxes(0, 1), sets, start, start > 0, _RIDGE).beta
        predictor = (beta @ columns).clip(-_FURTHEST_RISK, _FURTHEST_RISK)
    in_sets = np.take_along_axis(predictor, patients, axis=1)
    at_own_time = Risks(sets, in_sets).hazard_at_own_time / np.exp(in_sets)
    days, (sample, row) = np.unique(time[event]), sets.event.nonzero()
    steps = np.zeros((len(samples), len(days)))
    steps[sample, np.searchsorted(days, time[patients[sample, row]])] = at_own_time[sample, row]
    return np.exp(predictor), steps


@dataclass(frozen=True)
class _Futures:
    """When one kind of event would have come to the patients who left, in each imputation."""

    days: Floats
    """The times at which it was seen."""
    cumulative: Floats
    """(imputations, days + 1): the baseline's cumulative hazard, from 0."""
    at_leaving: Floats
    """(imputations, those who left): what that was when they left."""
    remaining: Floats
    """Likewise: by how much more it would have risen until their event, at δ = 1."""

    @classmethod
    def drawn(
        cls, time: Floats, event: Flags, columns: Floats, left: Flags, stream: Stream, count: int
    ) -> Self:
        risks, steps, n = [], [], len(time)
        for batch in _batches(count, n * max(len(columns), 1)):
            samples = (stream.branch("samples").uniforms(batch, n) * n).astype(int)
            risk, step = _fitted(time, event, columns, samples)
            risks.append(risk[:, left])
            steps.append(step)
        days, cumulative = np.unique(time[event]), np.pad(np.vstack(steps), [(0, 0), (1, 0)])
        cumulative = cumulative.cumsum(axis=1)
        # Each patient has one uniform in each of `count` equal parts, for less Monte Carlo error.
        order, within = (stream.branch(k).uniforms(np.arange(count), left.sum()) for k in range(2))
        uniforms = (order.argsort(axis=0) + within) / count
        at_leaving = cumulative[:, np.searchsorted(days, time[left], side="right")]
        return cls(days, cumulative, at_leaving, -np.log(uniforms) / np.vstack(risks))

    def times(self, delta: float = 1) -> Floats:
        """(imputations, those who left); infinite past the last time at which it was seen."""
        reached = zip(self.cumulative, self.at_leaving + self.remaining / delta, strict=True)
        places = [np.searchsorted(hazard[1:], own, side="right") for hazard, own in reached]
        return np.append(self.days, np.inf)[np.array(places)]


class Combined(NamedTuple):
    """On the scale of computation. The estimate is NaN if any imputation lacks one."""

    statistic: float
    """The normal deviate with the tail of Rubin's t."""
    estimate: float
    lower: float
    upper: float
    failed: int
    """The imputations in which the test had no statistic, and which are left out."""


def _between(values: Floats, within: float) -> tuple[float, float]:
    """The variance that the imputations add, and Rubin's degrees of freedom."""
    added = (1 + 1 / len(values)) * float(values.var(ddof=1))
    share = max(added / (within + added), 1e-6)
    return added, (len(values) - 1) / share**2


def rubin_statistic(scores: Floats, variances: Floats) -> float:
    added, degrees = _between(scores, within := float(variances.mean()))
    t = scores.mean() / math.sqrt(within + added)
    return float(t_as_normal(np.array([t]), np.array([degrees]))[0])


def rubin_interval(estimates: dict[str, Floats], alpha: float) -> tuple[float, float, float]:
    """Each side has the variance that its own limits imply, since they need not be symmetric."""
    middle, limits, quantile = estimates["estimate"], [], ndtri(1 - alpha / 2)
    if not np.isfinite([middle, estimates["lower"], estimates["upper"]]).all():
        return math.nan, math.nan, math.nan
    for key, sign in (("lower", -1), ("upper", 1)):
        within = float(np.square((estimates[key] - middle) / quantile).mean())
        added, degrees = _between(middle, within)
        limits.append(
            middle.mean() + sign * stdtrit(degrees, 1 - alpha / 2) * math.sqrt(within + added)
        )
    return float(middle.mean()), float(limits[0]), float(limits[1])


class Imputations:
    """Those of one trial. Every δ has the same random numbers."""

    def __init__(
        self,
        comparison: Comparison,
        test: Test,
        left: Flags,
        ends: Floats,
        stream: Stream,
        count: int = IMPUTATIONS,
    ) -> None:
        """The `comparison` is a batch of one, and `left` flags its patients who left early.

        `ends` are the times at which each patient's follow-up would have ended. One that is NaN
        is drawn from those of the patients who were censored without leaving.
        """
        trials, [treated] = comparison.trials, comparison.treated
        time, event = with_near_ties_merged(trials.time[0]), trials.event[0]
        if len(time) > MOST_PATIENTS:
            raise InputError(f"the limit is {MOST_PATIENTS:,} patients")
        columns, competing = _model_columns(trials, test), trials.competing_events[0]
        self._comparison, self._test, self._left, self._count = comparison, test, left, count
        self._is_treated, self._baselines = treated[left], Remembering()

        def futures(kind: str, seen: Flags, arm: bool) -> _Futures:
            own, branch = treated == arm, stream.branch(kind, arm)
            return _Futures.drawn(time[own], seen[own], columns[:, own], left[own], branch, count)

        self._control_times = futures("event", event, False).times()
        self._treated = futures("event", event, True)
        self._competing = np.full((count, left.sum()), np.inf)
        for arm in (False, True) if competing.any() else ():
            self._competing[:, self._is_treated == arm] = futures(
                "competing", competing, arm
            ).times()
        if np.isnan(ends := ends[left]).any():
            closed, branch = ~(event | competing | left), stream.branch("end")
            drawn = _Futures.drawn(time, closed, columns[:0], left, branch, count).times()
            ends = np.where(np.isnan(ends), drawn, ends)
        self._ends = np.clip(ends, time[left], time.max())

    def outcomes(self, delta: float) -> tuple[Floats, Flags, Flags]:
        """The times, events and competing events, (imputations, those who left)."""
        of_event = np.empty(self._competing.shape)
        of_event[:, ~self._is_treated] = self._control_times
        of_event[:, self._is_treated] = self._treated.times(delta)
        time = np.minimum(np.minimum(of_event, self._competing), self._ends)
        # An end that is computed from dates may fall a rounding error short of its day.
        reached = time * (1 + 1e-12)
        event = of_event <= reached
        return time, event, ~event & (self._competing <= reached)

    def _baseline(self, included: Flags) -> Remembering:
        return self._baselines.once(len(included), Remembering)

    def _completed(self, delta: float) -> Iterator[Comparison]:
        observed, imputed = self._comparison, self.outcomes(delta)
        for batch in _batches(self._count, observed.treated.size):
            trials = observed.trials.copies(0, len(batch))
            time, event, competing = trials.time, trials.event, trials.competing_events
            for completed, own in zip((time, event, competing), imputed, strict=True):
                completed[:, self._left] = own[batch]
            trials = replace(trials, competing=competing, baselines=self._baseline)
            yield Comparison(trials, observed.design, observed.treated.repeat(len(batch), axis=0))

    def combined(self, delta: float, estimator: Test | None, alpha: float) -> Combined:
        """The test, with the `estimator`'s estimate and its 1 − α interval."""
        tests = {"estimate": (estimator or self._test).changed(estimates=bool(estimator))}
        tests |= {} if estimator in (None, self._test) else {"test": self._test}
        found = [
            run_tests([(c, tests)], ["two-sided"], alpha=alpha)[0] for c in self._completed(delta)
        ]
        tested = [results.get("test", results["estimate"]) for results in found]
        z = np.concatenate([result.statistic for result in tested])
        variance = np.concatenate([np.asarray(result.variance) for result in tested])
        if (usable := ~np.isnan(z)).sum() < 2:
            return Combined(math.nan, math.nan, math.nan, math.nan, int((~usable).sum()))
        statistic = rubin_statistic(z[usable] * np.sqrt(variance[usable]), variance[usable])
        estimates = {
            key: np.concatenate([results["estimate"].estimates[key] for results in found])[usable]
            for key in found[0]["estimate"].estimates
        }
        interval = rubin_interval(estimates, alpha) if estimates else (math.nan,) * 3
        return Combined(statistic, *interval, int((~usable).sum()))
