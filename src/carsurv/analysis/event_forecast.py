"""When a blinded trial will have its events: futures drawn from a fitted model, and its error.

Each future has parameters of its own, drawn from their estimated distribution (after Bagiella and
Heitjan, 2001). Events follow a lifelines model, and dropout and arrivals constant rates.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from carsurv.numerics.arrays import Floats
from carsurv.reading.patients.blinded import Blinded

Model = Literal["weibull", "exponential", "log_logistic", "log_normal"]
FUTURES, FEWEST_EVENTS = 4000, 10
_VALUES_AT_ONCE = 2_000_000


class _Family(NamedTuple):
    """The log of the time is μ + σ W."""

    fitter: str
    location_and_scale: Callable[..., tuple[float, float]]
    """From lifelines' parameters."""
    hazard_of: Callable[[Floats], Floats]
    """W's cumulative hazard."""
    at_hazard: Callable[[Floats], Floats]
    """Its inverse."""


FAMILIES: dict[Model, _Family] = {
    "weibull": _Family(
        "WeibullFitter", lambda scale, shape: (np.log(scale), 1 / shape), np.exp, np.log
    ),
    "exponential": _Family("ExponentialFitter", lambda scale: (np.log(scale), 1), np.exp, np.log),
    "log_logistic": _Family(
        "LogLogisticFitter",
        lambda scale, shape: (np.log(scale), 1 / shape),
        lambda w: np.logaddexp(0, w),
        lambda h: h + np.log(-np.expm1(-h)),
    ),
    "log_normal": _Family(
        "LogNormalFitter",
        lambda mu, sigma: (mu, sigma),
        lambda w: -log_ndtr(-w),
        lambda h: -ndtri_exp(-h),
    ),
}


class Fit(NamedTuple):
    """Its parameters are W at a typical time, and log σ, which are nearly normal."""

    family: _Family
    typical: float
    mean: Floats
    covariance: Floats
    aic: float

    @classmethod
    def of(cls, model: Model, trial: Blinded) -> "Fit":
        """lifelines raises a ValueError if it does not converge."""
        import lifelines

        family, unit = FAMILIES[model], float(trial.time[trial.event].mean()) or 1
        # The models have no time of 0, so such an event counts as half of the shortest.
        time = np.maximum(trial.time, trial.time[trial.time > 0].min(initial=unit) / 2) / unit

        def parameters(values: Floats) -> Floats:
            location, scale = family.location_and_scale(*values)
            return np.array([-location / scale, np.log(scale)])

        with (
            warnings.catch_warnings(record=True, action="always") as said,
            np.errstate(all="ignore"),
        ):
            fitted = getattr(lifelines, family.fitter)().fit(time, trial.event)
            values, steps = fitted.params_.to_numpy(), 1e-6 * np.eye(len(fitted.params_))
            slopes = (
                np.transpose([parameters(values + e) - parameters(values - e) for e in steps])
                / 2e-6
            )
            covariance = slopes @ fitted.variance_matrix_.to_numpy() @ slopes.T
        failures = lifelines.exceptions.ConvergenceWarning, lifelines.exceptions.StatisticalWarning
        if any(issubclass(each.category, failures) for each in said):
            raise ValueError("the fit did not converge")
        if not np.isfinite(covariance).all():
            raise ValueError("the fit has no variance")
        aic = fitted.AIC_ + 2 * trial.event.sum() * np.log(unit)
        return cls(family, unit, parameters(values), covariance, float(aic))

    def times_beyond(self, survived: Floats, futures: int, rng: np.random.Generator) -> Floats:
        """(futures, patients): the event times of patients who have been without it so long."""
        drawn = rng.multivariate_normal(self.mean, self.covariance, futures, check_valid="ignore")
        start, scale = drawn[:, :1], np.exp(drawn[:, 1:])
        with np.errstate(divide="ignore", over="ignore"):
            so_far = self.family.hazard_of(start + np.log(survived / self.typical) / scale)
            w = self.family.at_hazard(so_far + rng.standard_exponential(so_far.shape))
            return self.typical * np.exp((w - start) * scale)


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


def _futures(
    trial: Blinded, fit: Fit, arrivals: Arrivals, count: int, rng: np.random.Generator
) -> Floats:
    is_followed = ~trial.event & ~trial.has_left
    survived = np.append(trial.time[is_followed], np.zeros(arrivals.patients))
    entry = np.hstack(
        [np.tile(trial.entry[is_followed], (count, 1)), arrivals.dates(trial, count, rng)]
    )
    time = fit.times_beyond(survived, count, rng)
    # With Jeffreys' prior, so that no dropout so far does not mean none ever.
    dropout = rng.gamma(trial.has_left.sum() + 0.5, 1 / trial.time.sum(), (count, 1))
    stays = (time - survived) * dropout <= rng.standard_exponential(time.shape)
    past = np.tile((trial.entry + trial.time)[trial.event], (count, 1))
    # An event since a patient's last contact cannot be known before today.
    return np.sort(np.hstack([past, np.where(stays, np.maximum(entry + time, 0), np.inf)]), axis=1)


def event_dates(
    trial: Blinded, fit: Fit, arrivals: Arrivals, ranks: list[int], seed: int
) -> Floats:
    """(futures, ranks): when each future has so many events; infinite if it never has."""
    rng, patients = np.random.default_rng(seed), len(trial.time) + arrivals.patients

    def batches() -> Iterator[Floats]:
        for first in range(0, FUTURES, size := max(_VALUES_AT_ONCE // patients, 1)):
            dates = _futures(trial, fit, arrivals, min(size, FUTURES - first), rng)
            never = np.full((len(dates), 1), np.inf)
            yield np.hstack([dates, never]).take(np.subtract(ranks, 1), axis=1, mode="clip")

    return np.vstack([*batches()])


def middle_and_limits(dates: Floats, confidence: float) -> Floats:
    """(3, ranks)."""
    tail = (1 - confidence) / 2
    return np.quantile(dates, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
