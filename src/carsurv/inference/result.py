"""What a test gives for a batch of trials: its results or failures, estimand and validity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr

from carsurv.common.errors import InputError
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Design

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
            for values in (
                self.statistic,
                *(array for other in others for array in other.values()),
            ):
                values[trials] = np.nan
        return self

    def without_estimates(self) -> "Result":
        return replace(
            self, estimates={key: estimate * np.nan for key, estimate in self.estimates.items()}
        )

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


class Estimand(NamedTuple):
    """Treated against control. On the scale of computation, 0 is no effect."""

    name: str
    symbol: str
    """For a narrow column."""
    is_ratio: bool = False
    """It is computed as its logarithm."""
    is_time: bool = False
    """It has the unit of the trial's times."""
    rises_with_events: bool = False
    """More events on treatment make it larger."""

    @property
    def computed_name(self) -> str:
        return f"log {self.name}" if self.is_ratio else self.name

    def reported(self, computed: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(computed) if self.is_ratio else computed

    def near_text(self, value: float, margin: float) -> str:
        """A reported value, with the digits that tell it from a margin."""
        distance = abs(margin - self.is_ratio)
        return f"{value:z.{max(0, 2 - math.floor(math.log10(distance)))}f}"


HAZARD_RATIO = Estimand("hazard ratio", "HR", is_ratio=True, rises_with_events=True)
RMST_DIFFERENCE = Estimand("RMST difference", "ΔRMST", is_time=True)
SURVIVAL_DIFFERENCE = Estimand("survival difference", "ΔS")
INCIDENCE_DIFFERENCE = Estimand("incidence difference", "ΔF", rises_with_events=True)


def estimand_named(name: str) -> Estimand:
    """One of ours, or else a plug-in's own."""
    ours = HAZARD_RATIO, RMST_DIFFERENCE, SURVIVAL_DIFFERENCE, INCIDENCE_DIFFERENCE
    return next((array for array in ours if array.name == name), Estimand(name, name))


class Validity(Enum):
    # What large-sample theory says of a test under a design.
    VALID = "valid"
    CALIBRATED = "valid: calibrated with ν = {nu:.3g}"
    RERUNS_THE_DESIGN = "valid: re-runs the design"
    TRUSTS_THE_MODEL = "valid only if the model is right"
    LACKS_NU = "valid only if the model is right: the design has no ν"
    IGNORES_THE_DESIGN = "conservative: ignores the design"
    IGNORES_PART = "conservative: ignores part of the design"
    CONSERVATIVE_IF_WRONG = "conservative if the model is wrong"
    OF_PLUGIN = "not known: the plug-in's own variance"
    # What a real trial shows besides.
    LIBERAL = "liberal here"
    CONSERVATIVE = "conservative here"
    RERUNS_LACK_PATIENTS = "in doubt: the reruns lack patients"
    DOUBTFUL_IN_SUBGROUP = "in doubt in a subgroup"
    DOUBTFUL_IN_SPARSE_STRATA = "in doubt: the strata are sparse"
    UNEQUAL_CENSORING = "in doubt: censoring differs by arm"
    DESIGN_RULED_OUT = "not valid: the data rule out the design"

    @property
    def holds(self) -> bool:
        return self in (Validity.VALID, Validity.CALIBRATED, Validity.RERUNS_THE_DESIGN)

    def words(self, design: Design, reaches_its_level: bool = False) -> str:
        """A test whose measured level is not below the nominal one is not called conservative."""
        words = self.value.format(nu=design.nu)
        return words.replace("conservative", "not calibrated") if reaches_its_level else words
