"""A test is a statistic with a variance, and perhaps an adjustment and a margin."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from pydantic import InstanceOf, model_validator

from carsurv.common.settings import Label, Number, Settings, mistake
from carsurv.inference.fits.efron import Ties
from carsurv.inference.result import Alternative, Validity
from carsurv.inference.statistics.adjusted import Adjusted, adjusted
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import (
    Assumption,
    AtMargin,
    Baseline,
    Combination,
    Statistic,
    StratifiedStatistic,
    check_margin,
)
from carsurv.inference.trials import Comparison, Model, Stratification, Terms
from carsurv.inference.variances.variance import Request, Resampled, Usual, Variance
from carsurv.randomization.design import Design

NON_INFERIORITY = "non-inferiority"
_OPTIONS = {"adjusted", "flexible", "margin"}


class Limit(NamedTuple):
    """What the large-sample theory needs to know of a test."""

    model: Model
    assumption: Assumption


class Test(Settings):
    """Everything that the rest of carsurv asks about a test, it asks here."""

    __test__ = False  # Not one of pytest's.

    statistic: InstanceOf[Statistic]
    variance: InstanceOf[Variance] = Usual()
    adjusted: Terms = False
    flexible: bool = False
    """It implies `adjusted`."""
    margin: Number | None = None
    """On the scale that the estimate is reported on."""
    label: Label = ""
    subscript: Label = ""
    """Tables call the test T with this subscript, or else by its label."""
    estimates: bool = False
    """Also give the statistic's estimate, with the interval that agrees with the test."""

    @model_validator(mode="before")
    @classmethod
    def _imply_adjusted(cls, keys: Any) -> Any:
        return {**keys, "adjusted": keys.get("adjusted") or True} if keys.get("flexible") else keys

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if not self.variance.works_with(self.statistic):
            statistic = ", ".join(f"{key}: {value}" for key, value in self.statistic)
            raise mistake(f"{self.variance.name} does not work with {statistic}", "variance")
        return self

    @model_validator(mode="after")
    def _check_adjusted(self) -> Self:
        key = "flexible" if self.flexible else "adjusted"
        if self.adjusted and isinstance(self.statistic, Cox):
            raise mistake(
                f"cox cannot be adjusted: logrank({key}=true) estimates the same, marginal "
                "hazard ratio more precisely, and cox(covariates=true) the conditional one",
                key,
            )
        if self.adjusted and self.variance.uses_design and not self.variance.is_exact:
            raise mistake(
                f"`{key}` allows for the design already, so it does not work with `variance: "
                f"{self.variance.name}`; leave one of them out",
                "variance",
            )
        return self

    @model_validator(mode="after")
    def _check_margin(self) -> Self:
        if self.margin is not None:
            check_margin(self.statistic, self.margin)
            if not self.variance.takes_any_effect:
                raise mistake(
                    f"`variance: {self.variance.name}` can test only for no effect, so it does not "
                    "work with `margin`; `variance: design`, `adjusted` and `flexible` do",
                    "variance",
                )
        return self

    @property
    def null(self) -> float:
        """The effect under test, on the scale of computation."""
        if self.margin is None or (estimand := self.statistic.estimand) is None:
            return 0
        return math.log(self.margin) if estimand.is_ratio else self.margin

    def has_margin_at(self, theta: float) -> bool:
        """Its margin is a ratio, and is exp(θ) to three digits."""
        estimand = self.statistic.estimand
        return (
            bool(self.margin and estimand and estimand.is_ratio) and abs(theta - self.null) < 1e-3
        )

    def worse(self, side: Alternative) -> int:
        """The sign of a worse effect. Fewer events are better, unless `side` is `greater`."""
        assert self.statistic.estimand is not None
        return 1 if self.statistic.estimand.rises_with_events != (side == "greater") else -1

    def claim(self, side: Alternative) -> str:
        """What rejecting its margin shows."""
        return NON_INFERIORITY if self.null * self.worse(side) > 0 else "superiority by a margin"

    @property
    def adjustment(self) -> Adjusted | None:
        if not self.adjusted:
            return None
        tested = self.null if self.flexible and self.margin is not None else None
        return adjusted(self.statistic, self.adjusted, self.flexible, tested)

    @property
    def computed(self) -> Statistic:
        """The statistic with its adjustment, at its margin."""
        statistic = self.adjustment or self.statistic
        if self.margin is None:
            return statistic
        return AtMargin.model_construct(plain=statistic, effect=self.null)

    @property
    def is_adjusted(self) -> bool:
        return bool(self.adjusted) or isinstance(self.statistic, AdjustedLogRank)

    @property
    def unadjusted(self) -> "Test":
        """It has the same estimand."""
        if isinstance(self.statistic, AdjustedLogRank):
            return Test(statistic=self.statistic.plain)
        return self.changed(adjusted=False, flexible=False)

    @property
    def estimator(self) -> "Test":
        """Tests that differ only in their variance, adjustment, margin or ties have one estimand.

        A Cox model of treatment alone has the log-rank test's, whose estimate no ties bias.
        """
        statistic = self.unadjusted.statistic
        if isinstance(statistic, Cox) and statistic.covariates:
            statistic = Cox(covariates=True, stratified=statistic.stratified)
        elif isinstance(statistic, Cox):
            statistic = LogRank(stratified=statistic.stratified)
        return Test(statistic=statistic)

    def request(self, comparison: Comparison) -> Request:
        return Request(self.computed, self.variance, comparison)

    def changed(self, **changes: Any) -> "Test":
        """Nothing is checked."""
        return self.model_copy(update=changes)

    def with_estimates(self) -> "Test":
        """This test with its estimate, if it has one."""
        return self.changed(estimates=self.statistic.estimand is not None)

    @property
    def stratified(self) -> Stratification:
        statistic = self.unadjusted.statistic
        return isinstance(statistic, StratifiedStatistic) and statistic.stratified

    def stratified_on(self, stratified: Stratification) -> "Test":
        return self.changed(statistic=self.statistic.model_copy(update={"stratified": stratified}))

    def with_ties(self, ties: Ties | None) -> "Test":
        """Under a study's or a plan's `ties`, which only a Cox model with none of its own takes."""
        if ties != "breslow" or not isinstance(self.statistic, Cox) or self.statistic.ties:
            return self
        return self.changed(statistic=self.statistic.model_copy(update={"ties": ties}))

    def without_ties(self, ties: Ties) -> "Test":
        """As it would be written in a study or a plan that has these `ties`."""
        if not isinstance(self.statistic, Cox) or self.statistic.ties != ties:
            return self
        return self.changed(statistic=self.statistic.model_copy(update={"ties": None}))

    @property
    def has_pvalues(self) -> bool:
        """Its p-values need not follow from its z."""
        statistic = self.computed
        return self.variance.is_exact or statistic.is_plugin or isinstance(statistic, Combination)

    @property
    def takes_any_effect(self) -> bool:
        return self.statistic.takes_any_effect and self.variance.takes_any_effect

    @property
    def resamples(self) -> bool:
        return isinstance(self.variance, Resampled)

    def resamples_under(self, design: Design) -> bool:
        return isinstance(self.variance, Resampled) and self.variance.resamples_under(design)

    @property
    def follows_arrivals(self) -> bool:
        return isinstance(self.variance, Resampled) and self.variance.follows_arrivals

    @property
    def needs(self) -> set[Baseline]:
        """A real patient who lacks one of these cannot be in the test."""
        needs = set(self.statistic.needs)
        if self.variance.uses_design:
            needs.add("strata")
        if self.adjusted:
            needs.add("factors")
        if self.adjusted is True:
            needs.add("covariates")
        if self.follows_arrivals:
            needs.add("order")
        return needs

    @property
    def terms(self) -> tuple[str, ...]:
        """Those that it is adjusted for by name."""
        return () if isinstance(self.adjusted, bool) else self.adjusted

    @property
    def named(self) -> tuple[str, ...]:
        """Its factors and terms, which a patient needs too."""
        return *self.statistic.factors, *self.terms

    @property
    def limit(self) -> Limit | None:
        """None unless both the statistic and the variance state theirs."""
        model, assumption = self.computed.limit_model, self.variance.assumption(self.statistic)
        return Limit(model, assumption) if model and assumption else None

    def validity(self, design: Design) -> Validity:
        return self.variance.validity(self.computed, design)

    def lacks_nu(self, design: Design) -> bool:
        """The test is calibrated by a ν that the design does not have."""
        return self.variance.needs_nu and design.nu is None

    @property
    def stated_settings(self) -> dict[str, Any]:
        """The statistic's settings, the adjustment and the margin, unless at their defaults."""
        own = self.statistic.model_dump(mode="json", exclude_defaults=True)
        options = _OPTIONS - {"adjusted"} if self.flexible and not self.terms else _OPTIONS
        return own | self.model_dump(mode="json", include=options, exclude_defaults=True)

    def settings(self) -> dict[str, Any]:
        """Everything that affects the results. A setting at its default is left out."""
        stated = self.stated_settings
        if self.estimates:
            stated["estimates"] = True
        return stated | {"method": self.statistic.method, "variance": self.variance.name}


def factors_of(tests: Iterable[Test]) -> list[str]:
    """The factors that the tests stratify on by name, each once."""
    return list(dict.fromkeys(factor for test in tests for factor in test.statistic.factors))


def terms_of(tests: Iterable[Test]) -> list[str]:
    """The terms that the tests are adjusted for by name, each once."""
    return list(dict.fromkeys(term for test in tests for term in test.terms))
