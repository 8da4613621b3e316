"""The statistics straight from their formulas, in slow numpy: the kernels' specification.

Covariates are (patients, columns). Nothing here imports carsurv.
"""

from functools import partial
from itertools import combinations, product

import numpy as np
from scipy import linalg, stats
from scipy.optimize import brentq


def risk_shares(time, event, predictor, strata=None, efron=False):
    """For each event, every patient's share of the risk at its time: (events, patients)."""
    at_risk = time[None, :] >= time[event][:, None]
    if strata is not None:
        at_risk &= strata[None, :] == strata[event][:, None]
    logs = np.where(at_risk, predictor, -np.inf)
    largest = logs.max(axis=1, keepdims=True)
    risks = np.exp(logs - largest)
    if efron:  # The k-th of d tied events sees only 1 − k/d of each of them.
        tied = tied_with(time, event, strata)
        earlier = np.tril(tied[:, event], -1).sum(axis=1, keepdims=True)
        risks *= 1 - tied * earlier / tied.sum(axis=1, keepdims=True)
    totals = risks.sum(axis=1, keepdims=True)
    return risks / totals, predictor[event].sum() - (largest + np.log(totals)).sum()


def tied_with(time, event, strata):
    """For each event, the patients who have the event at its time in its stratum."""
    strata = 0 * time if strata is None else strata
    return event & (time == time[event][:, None]) & (strata == strata[event][:, None])


def cox(time, event, w, strata=None, efron=False):
    """Breslow's or Efron's estimate and its information, by Newton's method with step halving."""
    beta, at = np.zeros(w.shape[1]), partial(risk_shares, time, event, strata=strata, efron=efron)
    for _ in range(500):
        shares, likelihood = at(w @ beta)
        gaps = w[None] - (shares @ w)[:, None]
        score = gaps[np.arange(event.sum()), np.flatnonzero(event)].sum(axis=0)
        information = np.einsum("ei,eij,eik->jk", shares, gaps, gaps)
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        if step @ score < 1e-15:
            break
        while at(w @ (beta + step))[1] < likelihood - 1e-12:
            step /= 2
        beta = beta + step
    return beta, information


def residuals(time, event, w):
    return event - risk_shares(time, event, w @ cox(time, event, w)[0])[0].sum(axis=0)


def logrank_parts(time, event, treated, strata):
    score = variance = 0.0
    for z, t in set(zip(strata[event], time[event], strict=True)):
        at_risk, dying = (strata == z) & (time >= t), (strata == z) & (time == t) & event
        y, d, share = at_risk.sum(), dying.sum(), treated[at_risk].mean()
        score += treated[dying].sum() - d * share
        variance += d * share * (1 - share) * (y - d) / max(y - 1, 1)
    return score, variance


def derived_outcomes(time, event, treated, predictor, strata=None):
    shares = risk_shares(time, event, predictor, strata)[0]
    increments = np.eye(len(time))[event] - shares
    score_residuals = ((treated[None, :] - (shares @ treated)[:, None]) * increments).sum(axis=0)
    return np.where(treated, 1, -1) * score_residuals


def pooled_term(m, pi, nu):
    spread = m[0] ** 2 if len(m) == 1 else len(m) * (m.var(ddof=1) + nu * m.mean() ** 2)
    return pi * (1 - pi) * spread


def closed_form(time, event, treated, w, strata, pi, nu):
    """Every closed-form statistic but the adjusted ones."""
    found = {}
    for name, groups in (("logrank", strata * 0), ("logrank_stratified", strata)):
        score, variance = logrank_parts(time, event, treated, groups)
        found[name] = score / np.sqrt(variance)
    groups = [strata == z for z in np.unique(strata)] if nu != 1 else [strata >= 0]
    for model, own in (("logrank", w[:, :0]), ("score", w)):
        predictor, m = own @ cox(time, event, own)[0], residuals(time, event, own)
        score, o = m[treated].sum(), derived_outcomes(time, event, treated, predictor)
        by_arm = 0.0
        for g in groups:
            o1, o0 = o[g & treated], o[g & ~treated]
            if min(len(o1), len(o0)) < 2:
                by_arm += pooled_term(m[g], pi, nu)
            else:
                within = pi * o1.var(ddof=1) + (1 - pi) * o0.var(ddof=1)
                by_arm += g.sum() * (within + nu * pi * (1 - pi) * (o1.mean() + o0.mean()) ** 2)
        found[f"{model}_calibrated"] = score / np.sqrt(
            sum(pooled_term(m[g], pi, nu) for g in groups)
        )
        found[f"{model}_calibrated_by_arm"] = score / np.sqrt(by_arm)
    mu = risk_shares(time, event, predictor)[0] @ treated
    found["score_model"] = score / np.sqrt((mu * (1 - mu)).sum())
    found["score_robust"] = score / np.sqrt(pi * (1 - pi) * (m**2).sum())
    beta, information = cox(time, event, np.column_stack([w, treated]), efron=True)
    found["wald_model"] = beta[-1] / np.sqrt(np.linalg.inv(information)[-1, -1])
    return found


def is_sparse(rows, treated):
    return min(treated[rows].sum(), (~treated[rows]).sum()) < 2


def pooled_strata(strata, treated):
    """The strata with under two patients in an arm become the one stratum −1."""
    sparse = [z for z in np.unique(strata) if is_sparse(strata == z, treated)]
    return np.where(np.isin(strata, sparse), -1, strata)


def fitted_outcomes(o, arm, w, strata):
    """One arm's least-squares fit of O on W and the strata's indicators, for every patient.

    Gives the part from W, and the part from the strata.
    """
    indicators = strata[:, None] == np.unique(strata)
    b = np.linalg.lstsq(np.column_stack([w, indicators])[arm], o[arm], rcond=None)[0]
    return w @ b[: w.shape[1]], indicators @ b[w.shape[1] :]


def adjustment(o, treated, w, strata, stratified):
    """Each patient's part in U − U_adj, and V − V_adj, for the derived outcomes O."""
    if stratified:
        groups = strata
        fits = [fitted_outcomes(o, arm, w, strata)[0] for arm in (treated, ~treated)]
    else:
        groups, pooled, fits = 0 * strata, pooled_strata(strata, treated), []
        for arm in (treated, ~treated):
            from_w, from_strata = fitted_outcomes(o, arm, w, pooled)
            # If even the pool is sparse, its patients take their arm's mean intercept.
            if is_sparse(pooled == -1, treated):
                from_strata[pooled == -1] = (o - from_w)[arm].mean()
            fits.append(from_w + from_strata)
    f1, f0 = (f - np.array([f[groups == g].mean() for g in groups]) for f in fits)
    # The variance within strata is a mean weighted by their sizes; a stratum of one has none.
    within = [(f1 + f0)[groups == g] for g in np.unique(groups) if (groups == g).sum() > 1]
    variance = np.average([f.var(ddof=1) for f in within], weights=[len(f) for f in within])
    share = treated.mean()
    return np.where(treated, f1, -f0), len(o) * share * (1 - share) * variance


def adjusted(time, event, treated, w, strata, stratified=False):
    """The adjusted log-rank statistic."""
    risk_sets = strata if stratified else 0 * strata
    o = derived_outcomes(time, event, treated, np.zeros(len(time)), risk_sets)
    by_patient, explained = adjustment(o, treated, w, strata, stratified)
    score, variance = logrank_parts(time, event, treated, risk_sets)
    return (score - by_patient.sum()) / np.sqrt(variance - explained)


def adjusted_log_hazard_ratio(time, event, treated, w, strata, stratified=False):
    """The root of U(θ) less the adjustment at Cox's estimate, and its standard error."""
    risk_sets = strata if stratified else 0 * strata
    score = partial(score_at, time, event, treated, strata=risk_sets)
    unadjusted = brentq(lambda theta: score(theta)[0], -10, 10)
    o = derived_outcomes(time, event, treated, unadjusted * treated, risk_sets)
    by_patient, explained = adjustment(o, treated, w, strata, stratified)
    root = brentq(lambda theta: score(theta)[0] - by_patient.sum(), -10, 10)
    information = score(root)[1]
    return root, np.sqrt(information - explained) / information


def survival_before(time, event, t):
    """The Kaplan–Meier curve just before t."""
    times, deaths = np.unique(time[event & (time < t)], return_counts=True)
    return np.prod(1 - deaths / (time >= times[:, None]).sum(axis=1))


def weighted(time, event, treated, strata, weights):
    """U, its covariance, φ and ∫ w dM for weights w(the stratum's curve, t)."""
    k, n = len(weights), len(time)
    score, covariance, phi, scores = np.zeros(k), np.zeros((k, k)), *np.zeros((2, k, n))
    for z, t in set(zip(strata[event], time[event], strict=True)):
        own = strata == z
        at_risk, dying = own & (time >= t), own & (time == t) & event
        y, d, share = at_risk.sum(), dying.sum(), treated[at_risk].mean()
        curve = partial(survival_before, time[own], event[own])
        w, martingale = np.array([each(curve, t) for each in weights]), dying - at_risk * d / y
        score += w * (treated[dying].sum() - d * share)
        covariance += np.outer(w, w) * d * share * (1 - share) * (y - d) / max(y - 1, 1)
        phi += np.outer(w, (treated - share) * martingale)
        scores += np.outer(w, martingale)
    return score, covariance, phi, scores


def fleming_harrington(rho, gamma):
    return lambda curve, t: curve(t) ** rho * (1 - curve(t)) ** gamma


def survival_difference(time, event, treated, horizon, is_area):
    """Treated less control, Greenwood's variance, and φ."""
    difference, variance, phi = 0.0, 0.0, np.zeros(len(time))
    for sign, arm in ((1, treated), (-1, ~treated)):
        times = np.unique(time[arm & event & (time <= horizon)])
        at_risk, dying = arm & (time >= times[:, None]), arm & event & (time == times[:, None])
        y, d = at_risk.sum(axis=1), dying.sum(axis=1)
        curve = np.cumprod([1, *(1 - d / y)])
        strips = curve * np.diff([0, *times, horizon])
        difference += sign * (strips.sum() if is_area else curve[-1])
        for k in np.flatnonzero(y > d):
            g = strips[k + 1 :].sum() if is_area else curve[-1]
            variance += g**2 * d[k] / (y[k] * (y[k] - d[k]))
            phi -= sign * g * (dying[k] - at_risk[k] * d[k] / y[k]) / (y[k] - d[k])
    return difference, variance, phi


def wald(time, event, treated, w, strata=None, efron=True):
    """θ̂, its variance, and φ: the last row of the inverse information times the score residuals."""
    x = np.column_stack([w, treated])
    beta, information = cox(time, event, x, strata, efron)
    shares = risk_shares(time, event, x @ beta, strata, efron)[0]
    tied = tied_with(time, event, strata)
    increments = tied / tied.sum(axis=1, keepdims=True) - shares
    gaps = x[None] - (shares @ x)[:, None]
    last = np.linalg.inv(information)[-1]
    return beta[-1], last[-1], np.einsum("ei,eij->ij", increments, gaps) @ last


def score_at(time, event, treated, theta, strata=None):
    """The Cox score and information for treatment alone."""
    mu = risk_shares(time, event, theta * treated, strata)[0] @ treated
    return treated[event].sum() - mu.sum(), (mu * (1 - mu)).sum()


def tied_score(time, event, treated, theta, strata):
    """U, V and φ at a log hazard ratio, with tied events taken one by one."""
    score, variance, phi = 0.0, 0.0, np.zeros(len(time))
    for z, t in set(zip(strata[event], time[event], strict=True)):
        at_risk, dying = (strata == z) & (time >= t), (strata == z) & (time == t) & event
        y, y1, d, m = at_risk.sum(), (at_risk & treated).sum(), dying.sum(), 0.0
        for k in range(d):
            left_1, left_0 = y1 - m, y - y1 - (k - m)
            mu = np.exp(theta) * left_1 / (np.exp(theta) * left_1 + left_0)
            mu = max(min(mu, left_1), 1 - left_0)
            m, variance = m + mu, variance + mu * (1 - mu) * (y - d) / max(y - 1, 1)
        chance = np.where(treated, m / max(y1, 1), (d - m) / max(y - y1, 1))
        score += (dying & treated).sum() - m
        phi += at_risk * (treated - mu) * (dying - chance)
    return score, variance, phi


def ancova(score, variance, phi, treated, x):
    """U, V and φ, adjusted for an intercept and the columns of `x`."""
    n, c = len(phi), treated - treated.mean()
    y = pseudo_outcomes(score, phi, treated)
    x = np.column_stack([np.ones(n), x])
    arm, rest = (each - x @ np.linalg.lstsq(x, each, rcond=None)[0] for each in (c, y))
    parts = arm * rest * (c @ c) / (arm @ arm)
    scale = (parts @ parts) / (phi @ phi) * n / (n - np.linalg.matrix_rank(x))
    return parts.sum(), variance * scale, parts


def unit(block):
    centred = block - block.mean(axis=0)
    spread = np.sqrt(centred.var(axis=0).sum())
    return centred / spread if spread > 1e-10 else 0 * centred


def flexible_columns(factors, terms, order=None, flags=()):
    """X and Z, each (patients, columns)."""
    n = len([*factors, *terms][0])

    def rank(x):
        return (stats.rankdata(x)[:, None] - 0.5) / n

    def curves(x):
        return np.hstack([np.cos(np.pi * j * rank(x)) / j for j in range(1, 7)])

    def levels(x):
        return (x[:, None] == np.unique(x)) * 1.0

    def crossed(pairs):
        return [np.einsum("ij,ik->ijk", a, b).reshape(n, -1) for a, b in pairs]

    small = [levels(f) for f in factors if len(set(f)) <= 10]
    of_factors, of_terms = list(map(unit, small)), [unit(rank(x)) for x in terms]
    groups = [
        [curves(x) for x in terms if len(set(x)) > 2],
        crossed(combinations(of_factors, 2)),
        crossed(product(of_factors, of_terms)),
        crossed(combinations(of_terms, 2)),
        [levels(np.array(list(map(str, zip(*factors, strict=True)))))] * (len(factors) > 2),
        [] if order is None else [curves(order)],
        [levels(f) for f in factors if len(set(f)) > 10],
    ]
    z = [unit(np.hstack(list(map(unit, group)))) for group in groups if group]
    return np.column_stack([np.ones(n), *small, *terms, *flags]), np.hstack([np.zeros((n, 1)), *z])


def pseudo_outcomes(score, phi, treated):
    c = treated - treated.mean()
    return phi / c + c * (score - phi.sum()) / (c @ c)


def mixed_model(y, x, z):
    """The matrix that takes y to its residuals, averaged over the variance ratio by REML."""
    free = linalg.null_space(x.T, 1e-10)
    deviances, makers, products = [], [], free.T @ z @ z.T @ free
    for ratio in [0, *4.0 ** np.arange(-5, 3)]:
        covariance = np.eye(free.shape[1]) + ratio * products
        makers.append(free @ np.linalg.solve(covariance, free.T))
        deviances.append(
            len(covariance) * np.log(y @ makers[-1] @ y) + np.linalg.slogdet(covariance)[1]
        )
    return np.average(makers, axis=0, weights=np.exp((min(deviances) - np.array(deviances)) / 2))


def flexible_z(score, variance, phi, treated, maker, pi=0.5):
    """z, and the contributions."""
    n, c, y = len(phi), treated - treated.mean(), pseudo_outcomes(score, phi, treated)
    e, w = maker @ y, maker @ c
    z = c @ e / np.sqrt(variance * (c * w) @ e**2 / (phi @ phi) * n / np.trace(maker))
    excess = (e**3).sum() / (e @ e) - e @ y**2 / (y @ y)
    a = (1 - 2 * pi) / np.sqrt(pi * (1 - pi) * (e @ e)) * excess / 2
    return z + a * z**2 + a**2 * z**3 / 3, c * e


def indicators(*factors):
    return np.column_stack([each == level for each in factors for level in set(each)])


def design_covariance(phi, treated, reruns, pi):
    """For (statistics, patients) φ and (patients, reruns) arms. Its diagonal is effect × Σφ²."""
    q, s = pi * (1 - pi), phi / (treated - pi)
    t = s + 2 * (1 - 2 * pi) * phi / q
    change = (s @ (reruns - pi)) @ (t @ (reruns - pi)).T / reruns.shape[1] - q * s @ t.T
    return phi @ phi.T + (change + change.T) / 2


def design_degrees(phi, treated, reruns, pi):
    count = reruns.shape[1]
    each = [design_covariance(phi[None], treated, arms[:, None], pi)[0, 0] for arms in reruns.T]
    return count if pi == 0.5 else min(count, 2 * count * np.mean(each) ** 2 / np.var(each))


def design_z(score, variance, phi, treated, reruns, pi):
    effect = design_covariance(phi[None], treated, reruns, pi)[0, 0] / (phi @ phi)
    degrees = design_degrees(phi, treated, reruns, pi)
    return stats.norm.ppf(stats.t.cdf(score / np.sqrt(variance * effect), degrees))


def correlation(covariance):
    spread = np.sqrt(covariance.diagonal())
    return covariance / np.outer(spread, spread)


def calibrated_residuals(m, strata, nu):
    """M − (1 − √ν) m_z. A stratum of one keeps its M, as it does in the variance."""
    means = [m[strata == z].mean() if (strata == z).sum() > 1 else 0 for z in strata]
    return m - (1 - np.sqrt(nu)) * np.array(means)


def effects_by_level(time, event, treated, levels, reruns, pi):
    """Each level's θ̂, their covariance under the design, and their degrees of freedom."""
    k = len(levels)
    theta, usual, phi = np.zeros(k), np.zeros(k), np.zeros((k, len(time)))
    for j, rows in enumerate(levels):
        no_covariates = np.empty((rows.sum(), 0))
        theta[j], usual[j], phi[j, rows] = wald(
            time[rows], event[rows], treated[rows], no_covariates
        )
    joint = design_covariance(phi, treated, reruns, pi)
    se = np.sqrt(usual * joint.diagonal() / (phi**2).sum(axis=1))
    degrees = [design_degrees(each, treated, reruns, pi) for each in phi]
    return theta, correlation(joint) * np.outer(se, se), degrees


def interaction(theta, covariance, degrees):
    """Wald's χ², as the estimates' distance from their best common value, and Hotelling's p."""
    precision = np.linalg.inv(covariance)
    gaps = theta - (precision @ theta).sum() / precision.sum()
    chi_square, df = gaps @ precision @ gaps, len(theta) - 1
    spare = degrees - df + 1
    return chi_square, df, stats.f.sf(chi_square * spare / (degrees * df), df, spare)


def random_trial(seed, n=80, p=2, tied=False, strata=3):
    rng = np.random.default_rng(seed)
    w, z = rng.normal(size=(n, p)), rng.integers(strata, size=n)
    failure = rng.exponential(np.exp(-w.sum(axis=1) / max(p, 2) - z / strata))
    time = np.minimum(failure, rng.uniform(0.5, 3, n))
    return np.ceil(time * 6) if tied else time, failure == time, rng.random(n) < 0.5, w, z
