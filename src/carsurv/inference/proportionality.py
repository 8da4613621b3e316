"""Whether one trial's hazard ratio changes with time (Grambsch and Therneau, 1994).

Let the log hazard ratio be θ + γ g(t), where g is 1 less the pooled Kaplan–Meier curve just before
t. With μ the treated share of the risk at θ̂, v = μ(1 − μ), and sums over the events, the score test
of γ = 0 has

    U = Σ (g − ḡ)(I − μ),        V = Σ (g − ḡ)² v,        ḡ = Σ g v / Σ v.

This is the test of R's `cox.zph`. lifelines has only an approximation of it.
"""

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.cox_tests import Cox
from carsurv.inference.effects import Ties, cox_effect
from carsurv.inference.efron import Likelihood
from carsurv.inference.result import Result
from carsurv.inference.weighted import FlemingHarrington


def trend_in_effect(comparison: Comparison, stratified: bool, ties: Ties) -> Result:
    """A positive statistic means that the hazard ratio rises with time."""
    effect = cox_effect(Cox(stratified=stratified), comparison, ties)
    if effect.failure:
        return Result(np.array([np.nan]), np.array([effect.failure]))
    trials, arms = comparison.trials, comparison.treated * 1.0
    sets, by_patient = trials.risk_sets_within(stratified), np.empty(arms.size)
    by_patient[trials.risk_sets.order[0]] = FlemingHarrington(rho=0, gamma=1).weights(trials)[0]
    with_event = sets.order[0, sets.event[0]]
    [mu] = Likelihood(arms, sets, reduces=ties == "efron").means(np.array([effect.log]))
    g, v = by_patient[with_event], mu * (1 - mu)
    g -= np.average(g, weights=v)
    score, variance = g @ (arms[0, with_event] - mu), np.square(g) @ v
    return Result.standardized(np.array([score]), np.array([variance]))
