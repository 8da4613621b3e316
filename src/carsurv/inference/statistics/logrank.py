"""The log-rank statistic, its weighted forms, and their combination.

The weights come from Ŝ, the Kaplan–Meier curve of both arms just before each time, taken within
each stratum. Strata add their U and V.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from carsurv.common.references import Reference, citing
from carsurv.common.settings import Distinct, Number, mistake, setting, short_text
from carsurv.common.text import joined
from carsurv.inference.fits.risk_sets import TIE_TOLERANCE, RiskSets
from carsurv.inference.fits.treatment_score import (
    martingale_residuals,
    score_residuals,
    treatment_score,
)
from carsurv.inference.fits.two_groups import Root, Score
from carsurv.inference.moments import independent_increments
from carsurv.inference.result import HAZARD_RATIO
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Combination,
    Estimate,
    Numerator,
    StratifiedStatistic,
)
from carsurv.inference.trials import Comparison, Model, Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import take_in_rows

MOST_WEIGHTS = 6
_USUAL_WEIGHTS = ((0.0, 0.0), (0.0, 1.0), (1.0, 0.0), (1.0, 1.0))
Exponent = Annotated[Number, Field(ge=0, le=10)]
_FLEMING_HARRINGTON = Reference(
    "Fleming and Harrington, 1991",
    "Fleming TR, Harrington DP. Counting Processes and Survival Analysis. New York: Wiley; 1991.",
)
_MAGIRR_BURMAN = Reference(
    "Magirr and Burman, 2019",
    "Magirr D, Burman CF. Modestly weighted logrank tests. Stat Med 2019;38:3782–3790.",
)
_LIN = Reference(
    "Lin and others, 2020",
    "Lin RS, Lin J, Roychoudhury S, et al. Alternative analysis methods for time to event "
    "endpoints under nonproportional hazards: a comparative analysis. Stat Biopharm Res "
    "2020;12:187–198.",
)


class RankStatistic(StratifiedStatistic):
    """Σ w (observed − expected events on treatment), with Σ w² × the hypergeometric variance."""

    has_contributions = True
    has_null_scores = True

    def weights(self, trials: Trials) -> Floats | None:
        """w for each row of the risk sets, which must not depend on the arms. None stands for 1."""
        return None

    def weight_scale(self, trials: Trials) -> Floats:
        """(trials,): what the formula's weights were divided by."""
        return np.ones(len(trials.time))

    def score(self, comparison: Comparison) -> Numerator:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        weights = self.weights(comparison.trials)
        parts = treatment_score(sets, fit.share, comparison.treated, weights)
        return Numerator(parts.score, parts.hypergeometric)

    def contributions(self, comparison: Comparison) -> Floats:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        return score_residuals(sets, fit.share, comparison.treated, self.weights(comparison.trials))

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        """The increments are independent whatever the weights (Tsiatis, 1982)."""
        scales = [self.weight_scale(look.trials) for look in looks]
        variances = [self.score_once(look).variance for look in looks]
        return independent_increments(np.array(variances) * np.square(scales))

    def null_scores(self, trials: Trials) -> Floats:
        sets, fit = trials.without_covariates(self.stratified)
        return martingale_residuals(sets, fit.share, self.weights(trials))


def _theta(comparison: Comparison) -> Floats:
    return np.zeros(len(comparison.treated)) if comparison.effect is None else comparison.effect


class LogRank(RankStatistic):
    """Observed less expected events on treatment, with the hypergeometric variance."""

    version: ClassVar[int] = 1
    takes_any_effect = True
    estimand = HAZARD_RATIO
    title = "log-rank"
    estimate_explanation = (
        "Its hazard ratio is the one at which its score is zero, which without ties is Cox's, "
        "with the interval of the values that it does not reject."
    )

    method: Literal["logrank"] = "logrank"

    def _at_effect(self, comparison: Comparison) -> Score:
        table = comparison.two_groups(self.stratified)
        return comparison.once(("at effect", self), lambda: table.score(_theta(comparison)))

    def score(self, comparison: Comparison) -> Numerator:
        return Numerator(*self._at_effect(comparison)[:2])

    def contributions(self, comparison: Comparison) -> Floats:
        return comparison.two_groups(self.stratified).contributions(_theta(comparison))

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        """Ties make U steeper in θ than its variance says."""
        return 1 / self._at_effect(comparison).steepness

    def root(self, comparison: Comparison) -> Root:
        """The log hazard ratio at which U is 0. Without ties it is Cox's estimate."""
        table = comparison.two_groups(self.stratified)
        return comparison.as_observed.once(("root", self), table.root)

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """The `root`, with the interval of the values that the score test would not reject.

        In a test of θ₀, the interval is the θ at which U(θ) √(V(θ₀) / V(θ)) lies among the values
        of U(θ₀) that the test accepts. So it excludes θ₀ exactly when the test rejects.
        """
        at_null, (theta, information) = self.score_once(comparison).variance, self.root(comparison)
        lower, upper = (
            comparison.two_groups(self.stratified).root(z=score / np.sqrt(at_null)).theta
            for score in (acceptance.high, acceptance.low)
        )
        se = np.sqrt(acceptance.variance / at_null / information)
        estimate, se = np.where(np.isfinite(theta), [theta, se], np.nan)
        return Estimate(estimate, se, lower, upper)

    @property
    def nanoseconds(self) -> float:
        return 25 if self.stratified else 5

    @property
    def residual_model(self) -> Model | None:
        return None if self.stratified else "logrank"

    @property
    def limit_model(self) -> Model | None:
        return self.residual_model

    @property
    def usual_assumption(self) -> Assumption:
        return "fair_coin"


@kernel
def _fill_survival(at_risk: Integers, closes: Flags, deaths: Floats, before: Floats) -> None:
    for r in range(len(deaths)):
        survival = earlier = 1.0
        for i in range(deaths.shape[1] - 1, -1, -1):
            if closes[r, i]:
                earlier, survival = survival, survival * (1 - deaths[r, i] / at_risk[r, i])
            before[r, i] = earlier
            if at_risk[r, i] == 1:
                survival = 1.0


def survival_before(sets: RiskSets, deaths: Floats) -> Floats:
    """Ŝ just before each row's time, (trials, rows), counting only the given `deaths`."""
    before = np.empty(deaths.shape)
    _fill_survival(sets.at_risk, sets.closes, deaths, before)
    return before


class _Weighted(RankStatistic):
    @abstractmethod
    def _weigh(self, trials: Trials, sets: RiskSets) -> Floats: ...

    def _scaled(self, trials: Trials) -> tuple[Floats, Floats]:
        def scaled() -> tuple[Floats, Floats]:
            # No z depends on the scale, but a variance of tiny weights would pass for none.
            sets = trials.risk_sets_within(self.stratified)
            weights = self._weigh(trials, sets)
            largest = (weights * sets.event).max(axis=1)
            return weights / np.where(largest > 0, largest, 1)[:, None], largest

        return trials.once(self, scaled)

    def weights(self, trials: Trials) -> Floats:
        return self._scaled(trials)[0]

    def weight_scale(self, trials: Trials) -> Floats:
        return self._scaled(trials)[1]

    @property
    def nanoseconds(self) -> float:
        return 40 if self.stratified else 20


class FlemingHarrington(_Weighted):
    """The weight Ŝ^ρ (1 − Ŝ)^γ of Fleming and Harrington (1991)."""

    version: ClassVar[int] = 1
    title = "Fleming–Harrington"
    explanation = citing("Weights ρ and γ stress early and late events ({}).", _FLEMING_HARRINGTON)

    method: Literal["fleming_harrington"] = "fleming_harrington"
    rho: Exponent = setting(..., "Above 0, early events count for more.")
    gamma: Exponent = setting(..., "Above 0, late events count for more.")

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return [f"ρ = {short_text(self.rho)}, γ = {short_text(self.gamma)}"]

    def _weigh(self, trials: Trials, sets: RiskSets) -> Floats:
        survival = trials.once(
            ("survival", self.stratified), lambda: survival_before(sets, sets.deaths)
        )
        return survival**self.rho * (1 - survival) ** self.gamma


class Modest(_Weighted):
    """The modest weight 1 / max(Ŝ, s*) of Magirr and Burman (2019)."""

    version: ClassVar[int] = 1
    title = "modestly weighted log-rank"
    explanation = citing("Modest weights stress later events, up to a bound ({}).", _MAGIRR_BURMAN)

    method: Literal["modest"] = "modest"
    t_star: Annotated[Number, Field(gt=0)] | None = setting(
        None, "The time at which the weight stops growing: s* is Ŝ just before it."
    )
    s_star: Annotated[Number, Field(gt=0, le=1)] | None = setting(
        None, "The survival at which the weight stops growing."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.t_star is None) == (self.s_star is None):
            raise mistake("modest needs either `t_star` or `s_star`, and not both")
        return self

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        return [f"{'t' if self.t_star else 's'}* = {short_text(self.t_star or self.s_star or 0)}"]

    def _weigh(self, trials: Trials, sets: RiskSets) -> Floats:
        deaths = sets.deaths
        if self.t_star is not None:
            time = take_in_rows(trials.time, sets.order)
            deaths = deaths * (time < self.t_star * (1 - TIE_TOLERANCE))
        return 1 / np.maximum(survival_before(sets, deaths), self.s_star or 0)


def _as_pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("expected pairs of rho and gamma, as in [[0, 0], [0, 1]]")
    return value


class MaxCombo(Combination, StratifiedStatistic):
    """The most extreme of several Fleming–Harrington statistics (Lin and others, 2020)."""

    version: ClassVar[int] = 1
    has_contributions = True
    has_null_scores = True
    title = "MaxCombo"
    explanation = citing(
        "The MaxCombo test takes the most extreme of its weighted log-rank tests, and allows for "
        "that choice ({}).",
        _LIN,
    )

    method: Literal["maxcombo"] = "maxcombo"
    weights: Annotated[
        Distinct[Annotated[tuple[Exponent, Exponent], BeforeValidator(_as_pair)]],
        Field(max_length=MOST_WEIGHTS),
    ] = setting(_USUAL_WEIGHTS, "Pairs of rho and gamma.")

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        pairs = (f"({short_text(rho)}, {short_text(gamma)})" for rho, gamma in self.weights)
        return [f"weights {joined(pairs)}"]

    @property
    def components(self) -> list[FlemingHarrington]:
        return [
            FlemingHarrington.model_construct(rho=rho, gamma=gamma, stratified=self.stratified)
            for rho, gamma in self.weights
        ]

    def usual_covariance(self, comparison: Comparison) -> Floats:
        """Σ w_j w_k × the hypergeometric term, the variance under the weight √(w_j w_k)."""
        sets, fit = comparison.trials.without_covariates(self.stratified)
        weights = [component.weights(comparison.trials) for component in self.components]
        covariance = np.empty((len(fit.share), len(weights), len(weights)))
        for j, k in combinations_with_replacement(range(len(weights)), 2):
            between = np.sqrt(weights[j] * weights[k])
            parts = treatment_score(sets, fit.share, comparison.treated, between)
            covariance[:, j, k] = covariance[:, k, j] = parts.hypergeometric
        return covariance

    @property
    def nanoseconds(self) -> float:
        """Mostly the p-values', spread over some hundreds of patients. A rank above 3 is slower."""
        is_quick = len(self.weights) <= 3 or self.weights == _USUAL_WEIGHTS
        return 120 * len(self.weights) * (1 if is_quick else 15)
