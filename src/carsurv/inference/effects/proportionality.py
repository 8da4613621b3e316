"""Whether one trial's hazard ratio changes with time (Grambsch and Therneau, 1994).

Let the log hazard ratio be θ + γ g(t), where g is 1 less the pooled Kaplan–Meier curve just before
t. With μ the treated share of the risk at θ̂, v = μ(1 − μ), and sums over the events, the score test
of γ = 0 has

    U = Σ (g − ḡ)(I − μ),        V = Σ (g − ḡ)² v,        ḡ = Σ g v / Σ v.

This is the test of R's `cox.zph`. lifelines has only an approximation of it.
"""

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.effects.hazard_ratio import cox_effect
from carsurv.inference.fits.efron import Risks, Ties
from carsurv.inference.result import Result
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.weighted import FlemingHarrington


def trend_in_effect(comparison: Comparison, stratified: bool, ties: Ties) -> Result:
    """A positive statistic means that the hazard ratio rises with time."""
    effect = cox_effect(Cox(stratified=stratified, ties=ties), comparison)
    if effect.failure:
        return Result(np.array([np.nan]), np.array([effect.failure]))
    trials, treated = comparison.trials, comparison.treated.astype(float)
    # g is the Fleming–Harrington weight 1 − Ŝ, which comes in the order of the pooled risk sets.
    g_by_patient = np.empty(treated.size)
    g_by_patient[trials.risk_sets.order[0]] = FlemingHarrington(rho=0, gamma=1).weights(trials)[0]
    sets = trials.risk_sets_within(stratified)
    with_event = sets.order[0, sets.event[0]]
    arms = treated[:, sets.order[0]]
    mu = Risks(sets, effect.log * arms, ties).means(arms)[sets.event]
    v = mu * (1 - mu)
    g = g_by_patient[with_event]
    g -= np.average(g, weights=v)
    score = g @ (treated[0, with_event] - mu)
    variance = np.square(g) @ v
    return Result.standardized(np.array([score]), np.array([variance]))
