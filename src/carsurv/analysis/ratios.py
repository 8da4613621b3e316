"""The hazard ratios that other programs give, and whether they hold over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from carsurv.analysis.batches import Batches
from carsurv.analysis.plan import Plan
from carsurv.analysis.records import HazardRatio
from carsurv.common.caller import argument
from carsurv.common.settings import number_text
from carsurv.inference.comparison import Comparison
from carsurv.inference.effects.hazard_ratio import Effect, adjusted_effect, cox_effect
from carsurv.inference.effects.proportionality import trend_in_effect
from carsurv.inference.fits.risk_sets import with_near_ties_merged
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.statistic import Statistic
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.patients.cohort import AnalysisSet


def _reach(time: Floats, event: Flags) -> float:
    """How far an arm's curve is known: for ever, if it has fallen to 0."""
    time = with_near_ties_merged(time)
    return np.inf if event[time == time.max()].all() else time.max()


def reason_for(
    failure: Failure, trial: AnalysisSet, among: Flags | bool = True, of_incidence: bool = False
) -> str | None:
    """Why a number is missing for the trial, or `among` some of its patients."""
    arms = dict(zip(trial.arms, (~trial.treated & among, trial.treated & among), strict=True))
    if failure == Failure.PAST_FOLLOW_UP:
        ended = trial.event | trial.competing & of_incidence
        last = min(_reach(trial.time[rows], ended[rows]) for rows in arms.values())
        return f"{failure.reason}; both reach {number_text(last)}"
    for name, rows in arms.items():
        if failure == Failure.ONE_ARM and not rows.any():
            return f"there are no patients on {name}"
        if failure == Failure.INFINITE_EFFECT and not trial.event[rows].any():
            return f"there are no events on {name}"
    return failure.reason or None


def why_withheld(statistic: Statistic, comparison: Comparison, plan: Plan) -> str | None:
    """RobinCar2's estimate is not given where ties bias it, unless the plan asks for Breslow's."""
    if plan.ties == "breslow" or not isinstance(statistic, AdjustedLogRank):
        return None
    if not statistic.is_pulled_by_ties(comparison)[0]:
        return None
    return (
        "so many times are tied that RobinCar2's estimate is biased; use logrank(adjusted=true), "
        f"or give {argument('ties', 'breslow')} to see it all the same"
    )


def _models(batches: Batches, plan: Plan) -> dict[str, Cox]:
    models = {"cox": Cox(ties=plan.ties)}
    if batches.cohort.has_strata:
        models["cox_stratified"] = Cox(stratified=True, ties=plan.ties)
    if batches.cohort.has_covariates:
        models["cox_covariates"] = Cox(covariates=True, ties=plan.ties)
    return models


def hazard_ratios(batches: Batches, plan: Plan) -> dict[str, HazardRatio]:
    cohort, ratios = batches.cohort, {}

    def add(name: str, effect: Effect, trial: AnalysisSet, withheld: str | None = None) -> None:
        shown, reason = Effect() if withheld else effect, reason_for(effect.failure, trial)
        ratios[name] = HazardRatio.of(shown, plan.confidence, len(trial.time), withheld or reason)

    for name, model in _models(batches, plan).items():
        trial = cohort.having(*model.needs)
        add(name, cox_effect(model, batches.comparison(trial)), trial)
    adjusted: Sequence[tuple[str, bool, bool]] = (
        ("adjusted", False, cohort.has_strata or cohort.has_covariates),
        ("adjusted_stratified", True, cohort.has_strata and cohort.has_covariates),
    )
    for name, stratified, applies in adjusted:
        if applies:
            trial = cohort.having("strata", "covariates")
            comparison = batches.comparison(trial)
            withheld = why_withheld(AdjustedLogRank(stratified=stratified), comparison, plan)
            add(name, adjusted_effect(comparison, stratified), trial, withheld)
    return ratios


def proportional_hazards(batches: Batches, plan: Plan) -> pd.DataFrame:
    """A row for each model that has treatment alone."""
    rows = {}
    for name, model in _models(batches, plan).items():
        if not model.covariates:
            trial = batches.cohort.having(*model.needs)
            found = trend_in_effect(batches.comparison(trial), bool(model.stratified), plan.ties)
            rows[name] = {
                "statistic": found.statistic[0],
                "chi_square": np.square(found.statistic[0]),
                "pvalue": found.pvalue("two-sided")[0],
                "failure": reason_for(Failure(found.failure[0]), trial),
            }
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="model"))
