"""The score for treatment, its model-based variances, and each patient's part in it.

μ(t) = S¹(t) / S⁰(t) is the treated share of the risk at time t. It is a running mean over the
rows, weighted by the fit's shares; see `cox`. Shares and weights are (trials, rows).
A weight w multiplies its time's term of a score, and w² its term of a variance; None stands for 1.
"""

from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import indicator


class TreatmentScore(NamedTuple):
    """Each is (trials,)."""

    score: Floats
    """Σ over events of I − μ."""
    information: Floats
    """Σ over events of μ(1 − μ)."""
    hypergeometric: Floats
    """The same with each of d tied events among Y at risk weighted by (Y − d) / (Y − 1)."""


@kernel
def _sum_scores(
    sets: RiskSets, share: Floats, treated: Flags, weights: Floats | None, sums: Floats
) -> None:
    order, event, at_risk, _, deaths = sets
    for r in range(len(share)):
        mu = score = information = hypergeometric = 0.0
        for i in range(share.shape[1]):
            arm, d = indicator(treated[r, order[r, i]]), deaths[r, i]
            mu = share[r, i] * arm + (1 - share[r, i]) * mu
            excess, term = indicator(event[r, i]) * arm - d * mu, d * mu * (1 - mu)
            if weights is not None:
                excess, term = excess * weights[r, i], term * weights[r, i] * weights[r, i]
            score += excess
            information += term
            if d > 1:
                term *= (at_risk[r, i] - d) / (at_risk[r, i] - 1)
            hypergeometric += term
        sums[0, r], sums[1, r], sums[2, r] = score, information, hypergeometric


def treatment_score(
    sets: RiskSets, share: Floats, treated: Flags, weights: Floats | None
) -> TreatmentScore:
    sums = np.empty((3, len(share)))
    _sum_scores(sets, share, treated, weights, sums)
    return TreatmentScore(*sums)


@kernel
def _fill_score_residuals(
    sets: RiskSets,
    share: Floats,
    values: Floats,
    weights: Floats | None,
    means: Floats,
    residuals: Floats,
) -> None:
    order, event, _, closes, deaths = sets
    for r in range(len(share)):
        mean = 0.0
        for i in range(len(means)):
            means[i] = mean = share[r, i] * values[r, order[r, i]] + (1 - share[r, i]) * mean
        # S⁰ × ∫ w dΛ̂ and S⁰ × ∫ w x̄ dΛ̂ up to the row's time.
        hazard = mean_hazard = kept = 0.0
        for i in range(len(means) - 1, -1, -1):
            if closes[r, i]:
                mean = means[i]
            weight = 1.0 if weights is None else weights[r, i]
            hazard = weight * deaths[r, i] + kept * hazard
            mean_hazard = weight * deaths[r, i] * means[i] + kept * mean_hazard
            kept, value = 1 - share[r, i], values[r, order[r, i]]
            expected = share[r, i] * (value * hazard - mean_hazard)
            residuals[r, order[r, i]] = weight * indicator(event[r, i]) * (value - mean) - expected


def score_residuals(
    sets: RiskSets, share: Floats, values: Flags | Floats, weights: Floats | None
) -> Floats:
    """∫ w (x_i − x̄(t)) dM_i(t), for (trials, patients) values x whose mean over the risk is x̄."""
    means, residuals = np.empty(share.shape[1]), np.empty(share.shape)
    _fill_score_residuals(sets, share, np.asarray(values, float), weights, means, residuals)
    return residuals


def derived_outcomes(sets: RiskSets, share: Floats, treated: Flags) -> Floats:
    """O_i = ∫ (I_i − μ(t)) dM_i(t), negated in the control arm: (trials, patients)."""
    return score_residuals(sets, share, treated, None) * (2.0 * treated - 1)


@kernel
def _fill_martingale_residuals(
    sets: RiskSets, share: Floats, weights: Floats | None, residuals: Floats
) -> None:
    order, event, _, _, deaths = sets
    for r in range(len(share)):
        hazard = kept = 0.0
        for i in range(share.shape[1] - 1, -1, -1):
            weight = 1.0 if weights is None else weights[r, i]
            hazard, kept = weight * deaths[r, i] + kept * hazard, 1 - share[r, i]
            residuals[r, order[r, i]] = weight * indicator(event[r, i]) - share[r, i] * hazard


def martingale_residuals(sets: RiskSets, share: Floats, weights: Floats | None = None) -> Floats:
    """∫ w dM_i(t): (trials, patients)."""
    residuals = np.empty(share.shape)
    _fill_martingale_residuals(sets, share, weights, residuals)
    return residuals


@kernel
def _fill_shares(sets: RiskSets, treated: Flags, ratios: Floats, shares: Floats) -> None:
    order, _, at_risk, _, _ = sets
    for r in range(len(order)):
        treated_at_risk = 0.0
        for i in range(order.shape[1]):
            arm = indicator(treated[r, order[r, i]])
            treated_at_risk = arm if at_risk[r, i] == 1 else treated_at_risk + arm
            total = treated_at_risk * ratios[r] + (at_risk[r, i] - treated_at_risk)
            shares[r, i] = (arm * ratios[r] + (1 - arm)) / total


def risk_shares(sets: RiskSets, treated: Flags, theta: Floats) -> Floats:
    """(trials, rows): each row's share of the risk so far, at a finite log hazard ratio."""
    shares = np.empty(treated.shape)
    _fill_shares(sets, treated, np.exp(theta), shares)
    return shares
