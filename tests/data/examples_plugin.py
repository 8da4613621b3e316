"""Our own log-rank test and designs, written again as a user would write plug-ins."""

import numpy as np

import carsurv


def logrank_parts(trial):
    """U, its hypergeometric variance, and each patient's contribution."""
    times = np.unique(trial.time[trial.event])
    at_risk = trial.time >= times[:, None]
    dies = trial.event & (trial.time == times[:, None])
    y, d = at_risk.sum(axis=1), dies.sum(axis=1)
    share = at_risk[:, trial.treated].sum(axis=1) / y
    residuals = dies - at_risk * (d / y)[:, None]
    contributions = ((trial.treated - share[:, None]) * residuals).sum(axis=0)
    variance = d * share * (1 - share) * (y - d) / np.maximum(y - 1, 1)
    return contributions.sum(), variance.sum(), contributions


@carsurv.statistic
def plain(trial):
    return carsurv.Score(*logrank_parts(trial))


@carsurv.statistic(estimand="log hazard ratio")
def one_step(trial):
    u, v, contributions = logrank_parts(trial)
    return carsurv.Score(u, v, contributions, estimate=u / v, se=v**-0.5)


@carsurv.statistic
def noisy(trial, spread=1.0):
    u, v, _ = logrank_parts(trial)
    return carsurv.Score(u + trial.rng.normal(0, spread), v)


@carsurv.design(nu=0)
def blocks(history, patient, size=4):
    counts = history.in_stratum
    left = (counts.sum() // size + 1) * size * history.shares - counts
    return left / left.sum()


@carsurv.design
def margins(history, patient, p=2 / 3):
    lead = (history.in_margins[:, 1] - history.in_margins[:, 0]).sum()
    treated = 0.5 if lead == 0 else (p if lead < 0 else 1 - p)
    return [1 - treated, treated]


@carsurv.design
def moody(history, patient):
    treated = history.rng.random()
    return [1 - treated, treated]
