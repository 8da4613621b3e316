"""When a blinded trial will have its events: futures drawn from a fitted model, and its error.

Each future has a model and parameters of its own, drawn by their evidence (after Bagiella and
Heitjan, 2001; Buckland, Burnham and Augustin, 1997). Dropout and arrivals have constant rates.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, ndtri_exp, softmax

from carsurv.analysis.blinded import Blinded
from carsurv.analysis.plan import Model
from carsurv.numerics.arrays import Flags, Floats

FUTURES, FEWEST_EVENTS = 4000, 10
# The Weibull model contains the exponential, which would otherwise count twice.
AVERAGED: tuple[Model, ...] = "weibull", "log_logistic", "log_normal"
_VALUES_AT_ONCE = 2_000_000


class _Family(NamedTuple):
    """The log of the time is μ + σ W."""

    hazard_of: Callable[[Floats], Floats]
    """W's cumulative hazard."""
    at_hazard: Callable[[Floats], Floats]
    """Its inverse."""
    log_hazard: Callable[[Floats], tuple[Floats, Floats, Floats]]
    """The log of W's hazard, with its first two derivatives."""
    has_scale: bool = True
    """If not, σ is 1."""


def _extreme_log_hazard(w: Floats) -> tuple[Floats, Floats, Floats]:
    return w, np.ones_like(w), np.zeros_like(w)


def _logistic_log_hazard(w: Floats) -> tuple[Floats, Floats, Floats]:
    return log_expit(w), expit(-w), -expit(w) * expit(-w)


def _normal_log_hazard(w: Floats) -> tuple[Floats, Floats, Floats]:
    log_hazard = -(w**2 + np.log(2 * np.pi)) / 2 - log_ndtr(-w)
    hazard = np.exp(log_hazard)
    return log_hazard, hazard - w, hazard * (hazard - w) - 1


FAMILIES: dict[Model, _Family] = {
    "weibull": _Family(np.exp, np.log, _extreme_log_hazard),
    "exponential": _Family(np.exp, np.log, _extreme_log_hazard, has_scale=False),
    "log_logistic": _Family(
        lambda w: np.logaddexp(0, w), lambda h: h + np.log(-np.expm1(-h)), _logistic_log_hazard
    ),
    "log_normal": _Family(lambda w: -log_ndtr(-w), lambda h: -ndtri_exp(-h), _normal_log_hazard),
}


def _likelihood(
    parameters: Floats, family: _Family, log_time: Floats, event: Flags
) -> tuple[float, Floats, Floats]:
    """Minus the log-likelihood of the log times, with its gradient and Hessian."""
    start, log_scale = parameters
    u = log_time * np.exp(-log_scale)
    log_hazard, slope, curvature = family.log_hazard(start + u)
    value = family.hazard_of(start + u).sum() - (log_hazard[event] - log_scale).sum()
    # Each patient's derivatives in W.
    first = np.exp(log_hazard) - event * slope
    second = np.exp(log_hazard) * slope - event * curvature
    gradient = [first.sum(), event.sum() - first @ u]
    hessian = [[second.sum(), -second @ u], [-second @ u, second @ u**2 + first @ u]]
    return value, np.array(gradient), np.array(hessian)


def _maximum(start: Floats, *data: Any) -> tuple[Floats, Floats] | None:
    """The parameters at which the `_likelihood` is highest, and their covariance, if it has any."""
    from scipy.optimize import minimize  # It is slow to load, and most analyses forecast nothing.

    with np.errstate(all="ignore"):
        try:
            found = minimize(
                lambda at: _likelihood(at, *data)[:2],
                start,
                method="trust-ncg",
                jac=True,
                hess=lambda at: _likelihood(at, *data)[2],
            ).x
        except ValueError:  # scipy refuses the numbers that overflow as σ goes to 0.
            return None
        _, gradient, hessian = _likelihood(found, *data)
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0):
        return None
    covariance = np.linalg.inv(hessian)
    # The distance from the maximum, in standard errors squared.
    return (found, covariance) if gradient @ covariance @ gradient <= 1e-8 else None


class Fit(NamedTuple):
    """Its parameters are W at a typical time, and log σ, which are nearly normal."""

    family: _Family
    typical: float
    mean: Floats
    covariance: Floats
    aic: float

    @classmethod
    def of(cls, model: Model, trial: Blinded) -> "Fit | None":
        """By maximum likelihood; None if that does not converge."""
        family, typical = FAMILIES[model], float(trial.time[trial.event].mean()) or 1
        # The models have no time of 0, so such an event counts as half of the shortest.
        time = np.maximum(trial.time, trial.time[trial.time > 0].min(initial=typical) / 2)
        data, events = (family, np.log(time / typical), trial.event), trial.event.sum()
        mean = np.array([np.log(typical * events / time.sum()), 0])
        covariance = np.diag([1 / events, 0])
        if family.has_scale:  # It starts from the exponential model's closed form.
            if not (maximum := _maximum(mean, *data)):
                return None
            mean, covariance = maximum
        deviance = 2 * (_likelihood(mean, *data)[0] + np.log(time[trial.event]).sum())
        return cls(family, typical, mean, covariance, deviance + 2 * (1 + family.has_scale))

    def times_beyond(self, survived: Floats, futures: int, rng: np.random.Generator) -> Floats:
        """(futures, patients): the event times of patients who have been without it so long."""
        drawn = rng.multivariate_normal(self.mean, self.covariance, futures)
        start, scale = drawn[:, :1], np.exp(drawn[:, 1:])
        with np.errstate(divide="ignore", over="ignore"):
            so_far = self.family.hazard_of(start + np.log(survived / self.typical) / scale)
            w = self.family.at_hazard(so_far + rng.standard_exponential(so_far.shape))
            return self.typical * np.exp((w - start) * scale)


def fits_of(trial: Blinded) -> dict[Model, Fit]:
    """Those that converge."""
    return {model: fit for model in FAMILIES if (fit := Fit.of(model, trial))}


def aic_weights(fits: Mapping[Model, Fit]) -> dict[Model, float]:
    return dict(zip(AVERAGED, softmax([-fits[model].aic / 2 for model in AVERAGED]), strict=True))


class Arrivals(NamedTuple):
    """The patients still to come, at a stated rate or else at that of the recent ones."""

    patients: int
    stated_rate: float | None

    @staticmethod
    def recent(trial: Blinded) -> tuple[int, float]:
        """The later half of the patients, and the time in which they entered."""
        start = np.sort(trial.entry)[(len(trial.entry) - 1) // 2]
        return int((trial.entry > start).sum()), float(-start)

    def dates(self, trial: Blinded, futures: int, rng: np.random.Generator) -> Floats:
        gaps = rng.standard_exponential((futures, self.patients)).cumsum(axis=1)
        if self.stated_rate or not self.patients:
            return gaps / (self.stated_rate or 1)
        entered, span = self.recent(trial)
        return gaps / rng.gamma(entered, 1 / span, (futures, 1))


class Futures(NamedTuple):
    """The first axis of each is that of the futures."""

    dates: Floats
    """When it has each of some numbers of events; infinite if it never has."""
    events: Floats
    """Those that it has in the end."""
    end: Floats
    """When the last patient's follow-up would end."""


def _batch(
    trial: Blinded,
    fit: Fit,
    arrivals: Arrivals,
    ranks: list[int],
    count: int,
    rng: np.random.Generator,
) -> Futures:
    survived = np.append(trial.time[trial.is_followed], np.zeros(arrivals.patients))
    entry = np.hstack(
        [np.tile(trial.entry[trial.is_followed], (count, 1)), arrivals.dates(trial, count, rng)]
    )
    time = fit.times_beyond(survived, count, rng)
    # With Jeffreys' prior, so that no dropout so far does not mean none ever.
    loss = rng.gamma(trial.dropouts + trial.competing + 0.5, 1 / trial.time.sum(), (count, 1))
    is_seen = (time - survived) * loss <= rng.standard_exponential(time.shape)
    is_seen &= time <= trial.follow_up
    past = np.tile((trial.entry + trial.time)[trial.event], (count, 1))
    # An event since a patient's last contact cannot be known before today.
    to_come = np.where(is_seen, np.maximum(entry + time, 0), np.inf)
    dates = np.sort(np.hstack([past, to_come, np.full((count, 1), np.inf)]), axis=1)
    return Futures(
        dates.take(np.subtract(ranks, 1), axis=1, mode="clip"),
        np.isfinite(dates).sum(axis=1),
        (entry + trial.follow_up).max(axis=1, initial=0),
    )


def futures_of(
    trial: Blinded, fit: Fit, arrivals: Arrivals, ranks: list[int], seed: int, count: int = FUTURES
) -> Futures:
    """Under one model. Their dates are those of the events with these `ranks`."""
    rng, patients = np.random.default_rng(seed), len(trial.time) + arrivals.patients
    size = max(_VALUES_AT_ONCE // patients, 1)
    batches = [
        _batch(trial, fit, arrivals, ranks, min(size, count - first), rng)
        for first in range(0, count, size)
    ]
    return Futures(*map(np.concatenate, zip(*batches, strict=True)))


def averaged(futures: Mapping[Model, Futures], weights: Mapping[Model, float]) -> Futures:
    """Each model gives its share of the futures. They are in no order, so any stretch will do."""
    count = len(next(iter(futures.values())).end)
    edges = np.append(0, np.cumsum([*weights.values()]) * count).round().astype(int)
    shares = (
        [values[start:stop] for values in futures[model]]
        for model, (start, stop) in zip(weights, pairwise(edges), strict=True)
    )
    return Futures(*map(np.concatenate, zip(*shares, strict=True)))


def middle_and_limits(values: Floats, confidence: float) -> Floats:
    """Along the first axis, which then has these three."""
    tail = (1 - confidence) / 2
    return np.quantile(values, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
