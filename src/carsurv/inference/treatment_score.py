"""The score for treatment, its model-based variances, and each patient's part in it.

μ(t) = S¹(t) / S⁰(t) is the treated share of the risk at time t. It is a running mean over the
rows, weighted by the fit's shares; see `partial_likelihood`.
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
def treatment_score(sets: RiskSets, share: Floats, treated: Flags) -> TreatmentScore:
    trials, n = share.shape
    result = TreatmentScore(np.empty(trials), np.empty(trials), np.empty(trials))
    for r in range(trials):
        mu = score = information = hypergeometric = 0.0
        at_risk = 0
        for i in range(n):
            arm, deaths = np.float64(treated[r, sets.order[r, i]]), sets.deaths[r, i]
            at_risk = 1 if sets.opens[r, i] else at_risk + 1
            mu = share[r, i] * arm + (1 - share[r, i]) * mu
            score += sets.event[r, i] * arm - deaths * mu
            term = deaths * mu * (1 - mu)
            information += term
            if deaths > 1:
                term *= (at_risk - deaths) / (at_risk - 1)
            hypergeometric += term
        result.score[r], result.information[r] = score, information
        result.hypergeometric[r] = hypergeometric
    return result


@kernel
def derived_outcomes(sets: RiskSets, share: Floats, treated: Flags) -> Floats:
    """O_i = ∫ (I_i − μ(t)) dM_i(t), negated in the control arm: (trials, patients)."""
    trials, n = share.shape
    outcomes, mu = np.empty((trials, n)), np.empty(n)
    for r in range(trials):
        mean = 0.0
        for i in range(n):
            mu[i] = mean = share[r, i] * treated[r, sets.order[r, i]] + (1 - share[r, i]) * mean
        # S⁰ × ∫ dΛ̂ and S⁰ × ∫ μ dΛ̂ up to the row's time.
        hazard = treated_hazard = kept = 0.0
        for i in range(n - 1, -1, -1):
            if sets.closes[r, i]:
                mean = mu[i]
            hazard = sets.deaths[r, i] + kept * hazard
            treated_hazard = sets.deaths[r, i] * mu[i] + kept * treated_hazard
            kept = 1 - share[r, i]
            arm = np.float64(treated[r, sets.order[r, i]])
            observed = sets.event[r, i] * (arm - mean)
            expected = share[r, i] * (arm * hazard - treated_hazard)
            outcomes[r, sets.order[r, i]] = (2 * arm - 1) * (observed - expected)
    return outcomes
