"""A statistic: the numerator U of a test, with its usual variance, its margin and its inversion."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from carsurv.common.settings import Settings, mistake, setting
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.moments import products
from carsurv.inference.result import Alternative, Estimand, Failure, Result, Validity
from carsurv.inference.trials import Comparison, Model, Stratified, Trials
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.equations import root_above_zero
from carsurv.randomization.design import Design

Assumption: TypeAlias = Literal["information", "fair_coin", "design"]
"""What a variance estimates: the model's information, or U's under a fair coin or the design."""
Baseline: TypeAlias = Literal["strata", "factors", "covariates", "order"]
"""What may be known of a patient besides the arm and the outcome; the last is that of arrival.

`factors` are those of the strata, taken as terms to adjust for.
"""
_LEAST_RATIO = 0.01
# In standard errors: past the first a limit is infinite, and the second gives z's slope.
_MOST_ERRORS, _SMALL_STEP = 1000, 1e-4


class Numerator(NamedTuple):
    """A statistic in each trial of a comparison. Every array is (trials,)."""

    value: Floats
    """U. Negative favours treatment."""
    variance: Floats
    """The usual estimate of U's variance, which takes no account of the design."""
    failures: Mapping[Failure, Flags] = {}
    """The trials in which U means nothing, by reason, root causes last."""

    @property
    def has_failed(self) -> Flags:
        failed = np.zeros(len(self.value), np.bool_)
        for trials in self.failures.values():
            failed |= trials
        return failed


class Acceptance(NamedTuple):
    """A test rejects unless U lies between `low` and `high`. Every array is (trials,)."""

    low: Floats
    high: Floats
    variance: Floats
    """The variance that the test gives U."""


class Estimate(NamedTuple):
    """An effect, with the interval that agrees with a test. Every array is (trials,)."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def linear(cls, score: Floats, slope: Floats, acceptance: Acceptance) -> "Estimate":
        """The estimate `slope` × U, with Wald's interval."""
        ends = slope * (score - acceptance.high), slope * (score - acceptance.low)
        se = np.abs(slope) * np.sqrt(acceptance.variance)
        return cls(slope * score, se, np.minimum(*ends), np.maximum(*ends))


class Statistic(Settings):
    """A measure of the difference between two arms. A subclass adds its settings as fields.

    Each flag below promises a method: `contributions`, `null_scores`, `estimate` or `pvalues`.
    """

    has_contributions: ClassVar[bool] = False
    has_null_scores: ClassVar[bool] = False
    takes_any_effect: ClassVar[bool] = False
    """Its U, V and φ are those at a comparison's `effect`. Others can test only for no effect."""
    estimand: ClassVar[Estimand | None] = None
    sees_competing_events: ClassVar[bool] = False
    """Others take a competing event for censoring, and so are cause-specific."""
    is_plugin: ClassVar[bool] = False
    """It is a user's Python function, which is slow, and has `pvalues`."""
    title: ClassVar[str] = ""
    """What a report calls it, before the word "test". By default it goes by its call."""
    explanation: ClassVar[str] = ""
    """What a report's methods say of it. A `Citing` sentence adds its source to the references."""
    estimate_explanation: ClassVar[str] = ""
    by_arm: ClassVar[Literal["survival", "rmst", "incidence"] | None] = None
    """The summary that each arm gets at its `follow_up_needed`."""

    method: str

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        """Its settings in a report's words, to stand in brackets after its `title`."""
        return []

    @abstractmethod
    def score(self, comparison: Comparison) -> Numerator: ...

    def score_once(self, comparison: Comparison) -> Numerator:
        return comparison.once(self, lambda: self.score(comparison))

    def contributions(self, comparison: Comparison) -> Floats:
        """φ, (trials, patients): each patient's part in U's error; 0 outside the analysis."""
        raise NotImplementedError

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        """U's usual covariance between looks, (trials, looks, looks). Each may have any scale."""
        return products([self.contributions(look) for look in looks])

    def null_scores(self, trials: Trials) -> Floats:
        """The numbers, (trials, patients), whose sum over the treated is U whatever the arms."""
        raise NotImplementedError

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """The `acceptance` is that of the test against the comparison's effect."""
        raise NotImplementedError

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        """(trials,): about how far the estimate moves when U rises by 1."""
        return 1 / self.score_once(comparison).variance

    def pvalues(
        self, comparison: Comparison, result: Result, is_exact: bool
    ) -> dict[Alternative, Floats]:
        """Those of a `result`, or the statistic's own. NaN for an alternative that has none."""
        raise NotImplementedError

    @property
    def follow_up_needed(self) -> float:
        """The time from entry that each arm must reach."""
        return 0

    @property
    def components(self) -> Sequence["Statistic"]:
        return [self]

    @property
    def trusts_the_model(self) -> bool:
        """The usual variance is wrong under a wrong working model, even with a fair coin."""
        return False

    @abstractmethod
    def usual_validity(self, design: Design) -> Validity:
        """Whether the test with the usual variance keeps its level under a design."""

    @property
    @abstractmethod
    def nanoseconds(self) -> float:
        """The rough time for each patient, beyond the sort and the fits that all tests share."""

    @property
    def needs(self) -> set[Baseline]:
        """A real patient who lacks one of these cannot be in the statistic."""
        return {"strata", "covariates"}

    @property
    def factors(self) -> tuple[str, ...]:
        """The factors that it names itself, which a patient needs too."""
        return ()

    @property
    def residual_model(self) -> Model | None:
        """The model whose martingale residuals M give U = Σ I M exactly, if there is one."""
        return None

    @property
    def limit_model(self) -> Model | None:
        """The model whose Σ I M the statistic follows in large samples, if that is known."""
        return None

    @property
    def usual_assumption(self) -> Assumption | None:
        return None


class StratifiedStatistic(Statistic):
    """One that can take its risk sets within strata."""

    stratified: Stratified = setting(False, "true for the design's strata, or a list of factors.")

    @property
    def needs(self) -> set[Baseline]:
        return {"strata"} if self.stratified is True else set()

    @property
    def factors(self) -> tuple[str, ...]:
        return () if isinstance(self.stratified, bool) else self.stratified

    def usual_validity(self, design: Design) -> Validity:
        if self.trusts_the_model:
            return Validity.TRUSTS_THE_MODEL
        if design.nu == 1 or self.stratified is True:
            return Validity.VALID
        return Validity.IGNORES_PART if self.stratified else Validity.IGNORES_THE_DESIGN


class Combination(Statistic):
    """The most extreme of its `components`, each standardized."""

    def score(self, comparison: Comparison) -> Numerator:
        """The first component's, which fails where any does: they share their risk sets."""
        return self.components[0].score_once(comparison)

    @abstractmethod
    def usual_covariance(self, comparison: Comparison) -> Floats:
        """(trials, components, components)."""


class AtMargin(Statistic):
    version: ClassVar[int] = 1
    has_contributions = True

    method: Literal["margin"] = "margin"
    plain: Statistic
    effect: float
    """On the scale of computation."""

    def score(self, comparison: Comparison) -> Numerator:
        return self.plain.score(comparison.supposing(self.effect))

    def contributions(self, comparison: Comparison) -> Floats:
        return self.plain.contributions(comparison.supposing(self.effect))

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        return self.plain.covariance_of_looks([look.supposing(self.effect) for look in looks])

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        return self.plain.estimate(comparison.supposing(self.effect), acceptance)

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        return self.plain.estimate_per_score(comparison.supposing(self.effect))

    def usual_validity(self, design: Design) -> Validity:
        return self.plain.usual_validity(design)

    @property
    def trusts_the_model(self) -> bool:
        return self.plain.trusts_the_model

    @property
    def nanoseconds(self) -> float:
        return self.plain.nanoseconds + 20


def check_margin(statistic: Statistic, margin: float) -> None:
    """Raise a `mistake` unless the statistic's estimate can have that value."""
    estimand = statistic.estimand
    if not (estimand and statistic.takes_any_effect):
        raise mistake(
            f"{statistic.method} can test only for no effect, so it takes no `margin`; logrank, "
            "cox, rmst, milestone and incidence do",
            "margin",
        )
    if estimand.is_ratio:
        low, high, none = _LEAST_RATIO, 1 / _LEAST_RATIO, 1
    else:
        high = statistic.follow_up_needed if estimand.is_time else 1
        low, none = -high, 0
    if not low < margin < high:
        cause = f"expected a value of the {estimand.name} between {low:g} and {high:g}"
        raise mistake(f"{cause}, not {margin:g}", "margin")
    if margin == none:
        raise mistake(f"{margin:g} is no effect, which is tested without a `margin`", "margin")


class Inversion:
    """The effects at which a statistic's z takes given values.

    Each search starts at the effect under test and goes one way, so an interval leaves that effect
    out exactly when the test rejects it. `plain` is the statistic whose estimand and scale it has.
    """

    def __init__(self, statistic: Statistic, plain: Statistic, comparison: Comparison) -> None:
        assert plain.estimand is not None
        self._statistic, self._comparison = statistic, comparison
        self._variance = statistic.score_once(comparison).variance
        self._start = comparison.effect if comparison.effect is not None else self._variance * 0
        # Raising the effect by this lowers z by about 1.
        self._unit = plain.estimate_per_score(comparison) * np.sqrt(self._variance)
        self._at_start = self._z(self._start)
        reach = FURTHEST / np.abs(self._unit) if plain.estimand.is_ratio else _MOST_ERRORS
        self._reach = np.broadcast_to(reach, self._start.shape)

    def _z(self, effect: Floats) -> Floats:
        is_finite = np.isfinite(effect)
        score = self._statistic.score(self._comparison.supposing(np.where(is_finite, effect, 0)))
        # With no variance left, any U but 0 rejects.
        z = np.where(score.value == 0, 0, score.value / np.sqrt(np.maximum(score.variance, 0)))
        return np.where(is_finite, z, np.nan)

    def effect_at(self, z: Floats | float) -> Floats:
        """Infinite where no effect gives that z."""
        excess = self._at_start - z
        way, start, unit = np.sign(excess), self._start, self._unit

        def left(errors: Floats) -> Floats:
            return way * (self._z(start + way * errors * unit) - z)

        errors = root_above_zero(left, np.where(np.isinf(z), 0, way * excess), self._reach)
        return start + way * np.where(np.isinf(z), np.inf, errors) * unit

    def estimate(self, variance: Floats) -> tuple[Floats, Floats]:
        """The effect at which z is 0, and its standard error if the test gives U that variance."""
        root = self.effect_at(0)
        step = _SMALL_STEP * self._unit
        error = np.abs(step / self._z(root + step)) * np.sqrt(variance / self._variance)
        return np.where(np.isfinite(root), root, np.nan), error

    def limits(self, acceptance: Acceptance) -> tuple[Floats, Floats]:
        """NaN if there is no variance where U is 0, so that the test accepts no effect."""
        spread = np.sqrt(self._variance)
        ends = [self.effect_at(score / spread) for score in (acceptance.low, acceptance.high)]
        is_point = np.abs(ends[0] - ends[1]) < _SMALL_STEP * np.abs(self._unit)
        lower, upper = np.where(is_point, np.nan, [np.minimum(*ends), np.maximum(*ends)])
        return lower, upper
