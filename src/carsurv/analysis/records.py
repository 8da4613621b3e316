"""An analysis's numbers, as flat records that say what they are of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from carsurv.decisions.family import Outcome
from carsurv.inference.hazard_ratios import Effect

OfOneArm = Literal["counts", "arms", "survival", "rmst", "incidence", "baseline", "censoring"]
OfContrast = Literal[
    "tests",
    "looks",
    "after_stopping",
    "hypotheses",
    "bounds",
    "hazard_ratios",
    "proportional_hazards",
    "subgroups",
    "interactions",
    "sensitivity",
    "tipping_point",
]
MAIN_SET = "main"


class Record(NamedTuple):
    """One result. A field that does not apply to it is empty."""

    table: OfOneArm | OfContrast | Literal["overall", "forecast"]
    values: Any
    """A mapping of its numbers, or one of the classes below."""
    endpoint: str = ""
    hypothesis: str = ""
    where: str = ""
    """The conditions that chose a hypothesis's patients, or the name of an analysis set."""
    arm: str = ""
    """The one that it describes, or compares with the control."""
    subgroup: str = ""
    level: str = ""
    look: int | None = None
    time: float | None = None
    method: str = ""
    events: int | None = None
    """Those of its patients, if its values do not have them."""


@dataclass(frozen=True)
class TestResult:
    """One test. A negative `statistic` means fewer events than expected on treatment."""

    statistic: float
    pvalue: float
    pvalue_mcse: float
    """The Monte Carlo standard error of `pvalue`; 0 for a test that does not resample."""
    validity: str
    failure: str | None
    """Why the numbers are NaN, if they are."""
    n: int
    """The patients in the test."""
    level: float | None
    """Its rejection rate over reruns of the design; None if it is exact or was not measured."""
    design_effect: float | None
    """Its variance over the usual one; None for a test that takes no account of the design."""
    estimand: str | None
    """What `estimate` is of. It and the three below are None for a test with no estimate."""
    estimate: float | None
    lower: float | None
    upper: float | None
    """It excludes the tested value just when the two-sided p is at most 1 less the confidence."""
    adjusted_pvalue: float | None = None
    """For the family of a trial's comparisons; None if it has only one, or has looks."""
    estimate_failure: str | None = None
    """Why `estimate` is NaN, if it is."""
    level_mcse: float | None = None
    resamples: int | None = None
    """Those that it took, which may be more near a decision; None if it takes none."""
    too_close: bool = False
    """Another seed might put its p-value, or any adjusted one, on the other side of alpha."""
    is_valid: bool = False
    """Whether it keeps its level on this trial. `validity` says why."""
    margin: float | None = None
    """The value of the estimate that it tests against, if that is not no effect."""
    variance_saved: float | None = None
    """By adjustment, as a share of the usual variance of the unadjusted test on these patients."""
    patients_gained: float | None = None
    """The further patients that the unadjusted test would need to be as precise."""
    is_cause_specific: bool = False
    """There are competing events, which it takes for censoring."""
    estimate_by: str | None = None
    """The other test that gave its estimate and interval, which then need not agree with its p."""


@dataclass(frozen=True, kw_only=True)
class Sensitivity(TestResult):
    """A primary result, or one of its sensitivity analyses. The p-value is nominal."""

    set: str
    """The name of its analysis set; "main" for the primary result's own patients."""
    test: str
    events: int
    look: int | None


@dataclass(frozen=True)
class Imputed:
    """The primary test, if the treated patients who left early had `delta` times the hazard."""

    delta: float
    statistic: float
    pvalue: float
    rejects: bool
    """At the tipping point's `alpha`, and in the direction that `delta` works against."""
    estimand: str | None
    estimate: float | None
    lower: float | None
    upper: float | None
    estimate_failure: str | None
    failed: int
    """The imputations in which the test had no statistic, and which are left out."""


@dataclass(frozen=True)
class TippingPoint:
    delta: float | None
    """The one nearest 1 at which the test does not reject; None if it rejects at all the `rows`."""
    alpha: float
    """The greatest nominal p-value that rejects, allowing for any looks and other hypotheses."""
    look: int | None
    imputations: int
    control_dropouts: int
    treated_dropouts: int
    rows: list[Imputed]


@dataclass(frozen=True)
class HazardRatio:
    """Treated against control, with Wald's interval."""

    estimate: float
    lower: float
    upper: float
    log_estimate: float
    log_se: float
    n: int
    """The patients in the model."""
    failure: str | None
    """Why the numbers are NaN, if they are."""

    @classmethod
    def of(
        cls, effect: Effect, confidence: float, n: int, failure: str | None, df: float = np.inf
    ) -> "HazardRatio":
        """`df` is that of a standard error which was simulated."""
        log, se, _ = effect
        tail = (1 + confidence) / 2
        margin = se * (ndtri(tail) if np.isinf(df) else stdtrit(df, tail))
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp([log, log - margin, log + margin]).tolist()
        return cls(estimate, lower, upper, float(log), float(se), n, failure)


@dataclass(frozen=True)
class OverallTest:
    """The log-rank test that all the arms are alike. Its numbers are NaN if it has a `failure`."""

    chi_square: float
    df: int
    pvalue: float
    strata: list[str]
    """The factors that it is stratified on, which are those of the primary test."""
    n: int
    failure: str | None


@dataclass(frozen=True)
class LookResult:
    """One test at one look. Its numbers are NaN if it has a `failure`."""

    look: int
    """Counted from 1."""
    date: str
    patients: int
    events: int
    final: bool
    statistic: float
    pvalue: float
    """Nominal: to be set against `bound_p`, and not against alpha."""
    hazard_ratio: float
    """Cox's or, with `adjusted`, the log-rank test's own. It is 0 or infinite if none is finite."""
    bound: float
    """The size of z that stops the trial for efficacy; infinite if no alpha is spent here."""
    bound_p: float
    bound_hazard_ratio: float
    """The estimate at which the test would about reach the bound, if it is one of hazard ratios."""
    crossed: bool
    futile: bool
    failure: str | None
    resamples: int | None = None
    too_close: bool = False
    """Another seed might change `crossed` or `futile`, so neither is a decision."""
    alpha: float | None = None
    """What it holds at this look, in a family that passes alpha on."""
    crossed_by: int | None = None
    """An earlier look, if it is that one's z which has crossed, with alpha that arrived here."""
    spent: float = math.nan
    """The alpha that is spent up to and including this look."""
    estimand: str | None = None
    """What the next three are of. They are NaN for a test with none, and for a plug-in."""
    estimate: float = math.nan
    repeated_lower: float = math.nan
    repeated_upper: float = math.nan
    """The effects that would not cross this look's bound. Such intervals hold at all the looks."""
    conditional_power: float = math.nan
    """At an interim look that has not crossed: the chance of a later one, at the current trend."""
    conditional_power_planned: float = math.nan
    """The same at the plan's `planned_hazard_ratio`."""

    @property
    def outcome(self) -> Outcome:
        if self.failure and not self.crossed:
            return Outcome.NO_STATISTIC
        if self.too_close:
            return Outcome.TOO_CLOSE
        if self.crossed or self.futile:
            return Outcome.CROSSED if self.crossed else Outcome.FUTILE
        return Outcome.NOT_CROSSED


@dataclass(frozen=True)
class AfterStopping:
    """One test where its trial ended, by the stage-wise ordering. It allows for the looks alone."""

    look: int
    pvalue: float
    estimand: str | None
    """What `estimate` is of. It and the three below are None for a test with no such estimate."""
    estimate: float | None
    """As likely to be too high as too low."""
    lower: float | None
    upper: float | None
    estimate_failure: str | None = None
    """Why `estimate` is NaN, if it is."""


@dataclass(frozen=True)
class HypothesisResult:
    """What a plan's graph decides of one hypothesis."""

    label: str
    endpoint: str
    arm: str
    where: list[str]
    test: str
    weight: float
    rejected: bool
    look: int | None
    """That of its rejection, counted from 1; None if there is none, or there are no looks."""
    is_open: bool
    """It is not rejected, and a further look could still reject it."""
    too_close: bool
    """Another seed might change `rejected`, so that is no decision."""
    adjusted_pvalue: float
    """For the graph and the looks, to be set against alpha. It is of `look`, or else the latest."""
    result: TestResult
    """Its nominal test and naive estimate, at `result_look`."""
    result_look: int | None
    """The look whose z has crossed, or else its latest."""
    looks: list[LookResult]
    """Its own, and any other at which it was rejected or futile."""
    bounds: list[dict[str, Any]]
    """At each level that it may come to hold, for its looks so far."""
    after_stopping: AfterStopping | None = None
    """Once it is rejected or has had its final look. It does not allow for the graph."""
    sensitivity: Sequence[Sensitivity] = ()
    tipping_point: TippingPoint | None = None
