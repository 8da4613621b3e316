"""The score for treatment, its model-based variances, and each patient's part in it.

μ(t) = S¹(t) / S⁰(t) is the treated share of the risk at time t. It is a running mean over the
rows, weighted by the fit's shares; see `partial_likelihood`. Shares and weights are (trials, rows).
A weight w multiplies its time's term of a score, and w² its term of a variance; None stands for 1.
"""

from typing import NamedTuple

import numpy as np

from carsurv.inference.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import kernel


class TreatmentScore(NamedTuple):
    """Each is (trials,)."""

    score: Floats
    """Σ over events of I − μ."""
    information: Floats
    """Σ over events of μ(1 − μ)."""
    hypergeometric: Floats
    """The same with each of d tied events among Y at risk weighted by (Y − d) / (Y − 1)."""


@kernel
def treatment_score(
    sets: RiskSets, share: Floats, treated: Flags, weights: Floats | None
) -> TreatmentScore:
    trials, n = share.shape
    result = TreatmentScore(np.empty(trials), np.empty(trials), np.empty(trials))
    for r in range(trials):
        mu = score = information = hypergeometric = 0.0
        at_risk = 0
        for i in range(n):
            arm, deaths = np.float64(treated[r, sets.order[r, i]]), sets.deaths[r, i]
            at_risk = 1 if sets.opens[r, i] else at_risk + 1
            mu = share[r, i] * arm + (1 - share[r, i]) * mu
            excess, term = sets.event[r, i] * arm - deaths * mu, deaths * mu * (1 - mu)
            if weights is not None:
                excess, term = excess * weights[r, i], term * weights[r, i] ** 2
            score += excess
            information += term
            if deaths > 1:
                term *= (at_risk - deaths) / (at_risk - 1)
            hypergeometric += term
        result.score[r], result.information[r] = score, information
        result.hypergeometric[r] = hypergeometric
    return result


@kernel
def score_residuals(
    sets: RiskSets, share: Floats, values: Flags | Floats, weights: Floats | None
) -> Floats:
    """∫ w (x_i − x̄(t)) dM_i(t), for (trials, patients) values x whose mean over the risk is x̄."""
    trials, n = share.shape
    residuals, means = np.empty((trials, n)), np.empty(n)
    for r in range(trials):
        mean = 0.0
        for i in range(n):
            means[i] = mean = share[r, i] * values[r, sets.order[r, i]] + (1 - share[r, i]) * mean
        # S⁰ × ∫ w dΛ̂ and S⁰ × ∫ w x̄ dΛ̂ up to the row's time.
        hazard = mean_hazard = kept = 0.0
        for i in range(n - 1, -1, -1):
            if sets.closes[r, i]:
                mean = means[i]
            event, deaths = np.float64(sets.event[r, i]), sets.deaths[r, i]
            if weights is not None:
                event, deaths = event * weights[r, i], deaths * weights[r, i]
            hazard = deaths + kept * hazard
            mean_hazard = deaths * means[i] + kept * mean_hazard
            kept = 1 - share[r, i]
            value = np.float64(values[r, sets.order[r, i]])
            expected = share[r, i] * (value * hazard - mean_hazard)
            residuals[r, sets.order[r, i]] = event * (value - mean) - expected
    return residuals


def derived_outcomes(sets: RiskSets, share: Floats, treated: Flags) -> Floats:
    """O_i = ∫ (I_i − μ(t)) dM_i(t), negated in the control arm: (trials, patients)."""
    return score_residuals(sets, share, treated, None) * (2.0 * treated - 1)


@kernel
def weighted_residuals(sets: RiskSets, share: Floats, weights: Floats) -> Floats:
    """∫ w dM_i(t): (trials, patients)."""
    trials, n = share.shape
    residuals = np.empty((trials, n))
    for r in range(trials):
        hazard = kept = 0.0
        for i in range(n - 1, -1, -1):
            hazard = sets.deaths[r, i] * weights[r, i] + kept * hazard
            kept = 1 - share[r, i]
            residuals[r, sets.order[r, i]] = sets.event[r, i] * weights[r, i] - share[r, i] * hazard
    return residuals
