"""A test's statistics for a batch of trials, with the reason for any that has none."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import ndtr

from carsurv.common.errors import InputError
from carsurv.numerics.arrays import Flags, Floats, Integers

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
Alternatives: TypeAlias = Sequence[Alternative]
ALTERNATIVES: Alternatives = ("two-sided", "less", "greater")
PVALUE_FIELDS = {side: f"p_{side.replace('-', '_')}" for side in ALTERNATIVES}
"""As files spell them."""

# A variance of U is of the order of the number of events; this much is only rounding error.
_NO_VARIANCE = 1e-8


class Failure(IntEnum):
    """Why a replicate has no statistic."""

    NONE = 0
    INVALID_DATA = 1
    CUT_NOT_REACHED = 2
    NO_EVENTS = 3
    ONE_ARM = 4
    NOT_CONVERGED = 5
    NO_VARIANCE = 6
    INFINITE_EFFECT = 7
    RESAMPLE_NOT_CONVERGED = 8
    PAST_FOLLOW_UP = 9
    PLUGIN_RAISED = 10
    PLUGIN_NAN = 11
    BAD_CONTRIBUTIONS = 12
    DESIGN_FAILED = 13

    @property
    def reason(self) -> str:
        return _REASONS[self]


FAILURE_NAMES = [failure.name.lower() for failure in Failure]
"""As files spell them, by code."""
_REASONS = {
    Failure.NONE: "",
    Failure.INVALID_DATA: "the case gave an undefined value or a negative time",
    Failure.CUT_NOT_REACHED: "the trial never had the events that the cut needs",
    Failure.NO_EVENTS: "there are no events",
    Failure.ONE_ARM: "every patient is in one arm",
    Failure.NOT_CONVERGED: "the Cox fit did not converge",
    Failure.NO_VARIANCE: "the variance estimate is not positive",
    Failure.INFINITE_EFFECT: "the estimate of the treatment effect is infinite or undefined",
    Failure.RESAMPLE_NOT_CONVERGED: "the Cox fit did not converge in a resample",
    Failure.PAST_FOLLOW_UP: "its time is past an arm's last follow-up",
    Failure.PLUGIN_RAISED: "the plug-in raised an exception",
    Failure.PLUGIN_NAN: "the plug-in gave NaN or infinity",
    Failure.BAD_CONTRIBUTIONS: "the plug-in's contributions do not sum to its score",
    Failure.DESIGN_FAILED: "the design's plug-in raised an exception or gave no probabilities",
}
OF_PLUGINS = (
    Failure.PLUGIN_RAISED,
    Failure.PLUGIN_NAN,
    Failure.BAD_CONTRIBUTIONS,
    Failure.DESIGN_FAILED,
)


def extremeness(statistic: Floats, alternative: Alternative) -> Floats:
    """Larger speaks more for the alternative. `less` is that of fewer events on treatment."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return -statistic if alternative == "less" else statistic


def sides_of(alternative: Alternative) -> int:
    return 2 if alternative == "two-sided" else 1


def normal_pvalue(statistic: Floats, alternative: Alternative) -> Floats:
    return sides_of(alternative) * ndtr(-extremeness(statistic, alternative))


@dataclass
class Result:
    """Each array is (trials,). A statistic is NaN exactly where there is a failure."""

    statistic: Floats
    failure: Integers
    pvalues: dict[Alternative, Floats] = field(default_factory=dict)
    """Given only by tests that do not refer their statistic to the standard normal."""
    variance: Floats | None = None
    """The variance that the test gave U."""
    design_effect: Floats | None = None
    """That over U's usual variance."""
    degrees: Floats | None = None
    """The degrees of freedom of the t whose tail the statistic matches, if it is from one."""
    variance_error: Floats | None = None
    """The relative Monte Carlo error of a variance that was simulated."""
    estimates: dict[str, Floats] = field(default_factory=dict)
    sequential: dict[str, Floats] = field(default_factory=dict)
    """At one of several looks: what a stopping rule needs, by the names of `look_fields`."""

    @classmethod
    def standardized(cls, score: Floats, variance: Floats) -> "Result":
        usable = variance > _NO_VARIANCE
        result = cls(score / np.sqrt(np.where(usable, variance, 1)), np.zeros(len(score), np.int8))
        result.variance = variance
        return result.failing(~usable, Failure.NO_VARIANCE)

    @classmethod
    def simulated(cls, score: Floats, terms: Floats) -> "Result":
        """Standardize by a variance that is the mean of (trials, resamples) terms."""
        variance = terms.mean(axis=1)
        result = cls.standardized(score, variance)
        error = terms.std(axis=1) / np.sqrt(terms.shape[1])
        result.variance_error = error / np.maximum(variance, _NO_VARIANCE)
        return result

    def beside_usual(self, usual: Floats) -> "Result":
        """Record how the variance compares with the usual one."""
        assert self.variance is not None
        self.design_effect = self.variance / np.where(usual > 0, usual, np.nan)
        return self

    def failing(self, trials: Flags, failure: Failure) -> "Result":
        """Mark trials as failed. A later reason replaces an earlier, so give root causes last."""
        if trials.any():
            self.failure[trials] = failure
            others = self.pvalues, self.estimates, self.sequential
            for values in (self.statistic, *(array for each in others for array in each.values())):
                values[trials] = np.nan
        return self

    def without_estimates(self) -> "Result":
        return replace(self, estimates={key: each * np.nan for key, each in self.estimates.items()})

    def pvalue(self, alternative: Alternative) -> Floats:
        if self.pvalues:
            return self.pvalues[alternative]
        return normal_pvalue(self.statistic, alternative)

    def required_pvalue(self, alternative: Alternative, test: str) -> Floats:
        """A plug-in may have a p-value for one alternative alone. NaN would never reject."""
        pvalue = self.pvalue(alternative)
        if self.pvalues and np.isnan(pvalue[self.failure == Failure.NONE]).any():
            raise InputError(
                f"{test} has no p-value for the alternative `{alternative}`. Test the one that it "
                "has, give its Score another `alternative`, or give a `value` and a `variance`"
            )
        return pvalue
