"""Limiting rejection rates and efficacies, from Theorems 1 and 2 of Ye and Shao (2020).

Their variance components and drifts are estimated from one very large sample. It is analysed in
sections, by the kernels that analyse a trial. The spread between the sections gives the standard
error of anything derived from them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import PydanticCustomError
from scipy.special import ndtr, ndtri

from carsurv.inference.moments import residual_moments
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Limit, Test
from carsurv.inference.trials import Model
from carsurv.numerics.arrays import Floats
from carsurv.randomization.coins import Simple
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.evaluation import Probe
from carsurv.simulation.cases.patients import Look, Patients, cut, follow_up, planned_looks

MODELS: tuple[Model, ...] = ("logrank", "score")
SECTIONS = 20
# The half-width of the central difference in θ. Its error, of order step², is about 0.05%.
_STEP = 0.05


class NoTheory(Exception):
    """The paper's theory does not cover the scenario. The message says why."""


class Components(NamedTuple):
    """For one model, per planned patient and at 1:1 allocation, where O = M / 2.

    Each is an array with a value for every section, or their mean.
    """

    within: Floats
    """E var(O | Z)."""
    between: Floats
    """var E(O | Z)."""
    information: Floats
    """P(event) / 4, the limit of the model-based variance."""
    drift: Floats
    """d E(U / n) / dθ at θ = 0: the paper's σ_L² or σ_S² when the model is right."""

    def mean(self) -> "Components":
        return Components(*np.array(self).mean(axis=1))


def _section(patients: Patients, look: Look, steps: tuple[float, float]) -> Floats:
    """The components of one section, (models, components)."""
    arms, planned = patients.assign(Simple()), patients.shape[1]
    trials = {}
    for theta in dict.fromkeys((0.0, *steps)):
        data = cut(follow_up(patients, theta, arms), look)
        if data.failure[0] or not data.event.any() or data.entered.sum() < 2:
            raise NoTheory("a large trial of this case cannot be analysed")
        trials[theta] = data.trials()
    null = trials[0.0]
    rows = []
    for model in MODELS:
        if not all(trial.fit(model).converged[0] for trial in trials.values()):
            raise NoTheory("the Cox fit did not converge in a large trial")
        size, mean, variance = residual_moments(null, model, null.strata)
        # A stratum's squared mean is too large by its squared standard error. Without that part,
        # a right model gives 0 on average.
        between = (size * mean**2 - variance).sum() + variance.mean(where=size > 0)
        residuals = [trials[theta].residuals(model)[0] for theta in steps]
        low, high = (residual[arms[0] == 1].sum() for residual in residuals)
        total = (size * mean**2 + (size - 1) * variance).sum()
        drift = (high - low) / (steps[1] - steps[0])
        rows.append([(total - between) / 4, between / 4, null.event.sum() / 4, drift])
    return np.array(rows) / planned


def estimate_components(
    scenario: Scenario, seed: int, patients: int, n: int
) -> dict[Model, Components]:
    """Estimate from `patients` patients. A trial's `n` matters only if its follow-up varies."""
    if scenario.case.looks > 1:
        raise NoTheory("the limits are those of a trial with no interim analyses")
    if len(scenario.case.endpoint_names) > 1:
        raise NoTheory("the limits are those of a trial with one endpoint")
    if scenario.case.has_prior:
        raise NoTheory("the limits are those of trials that are alike, and per_trial varies them")
    probe = Probe(scenario)
    if probe.depends_on_treatment(0):
        raise NoTheory("the arms differ at θ = 0, against the null hypothesis or condition (C3)")
    steps = []
    for step in (-_STEP, _STEP):
        try:
            probe.check_times([step])
        except PydanticCustomError:  # The case is defined on one side of 0 only.
            step = 0.0
        steps.append(step)
    if steps[0] == steps[1]:
        raise NoTheory(f"the case is not defined at θ = ±{_STEP}")
    size = patients // SECTIONS
    [look] = planned_looks(scenario, size / n)
    samples = (Patients(scenario, seed, size, np.array([k]), size / n) for k in range(SECTIONS))
    sections = np.array([_section(sample, look, (steps[0], steps[1])) for sample in samples])
    return {model: Components(*sections[:, m].T) for m, model in enumerate(MODELS)}


class WithError(NamedTuple):
    value: float
    se: float


def with_error(formula: Callable[..., Any], *sections: Components) -> WithError:
    """A formula at the whole sample's components, with its jackknife standard error."""
    count = len(sections[0].within)

    def without_each_section(components: Components) -> Components:
        return Components(*((values.sum() - values) / (count - 1) for values in components))

    whole = [section.mean() for section in sections]
    without = [without_each_section(section) for section in sections]
    with np.errstate(all="ignore"):
        error = np.sqrt((count - 1) * np.var(formula(*without)))
        return WithError(float(formula(*whole)), float(error))


def limit_under(test: Test, design: Design) -> Limit | None:
    """The theory covers the tests that state a limit, under two-arm designs with a ν."""
    return None if design.nu is None or design.arms > 2 else test.limit


def score_variance(c: Components, nu: float) -> Any:
    """Theorem 1: the limiting variance of U / √n at 1:1 allocation."""
    return c.within + nu * c.between


def efficacy(c: Components, nu: float) -> Any:
    """Pitman's efficacy of a calibrated test, per unit γ², at 1:1 allocation."""
    return c.drift**2 / score_variance(c, nu)


def critical_value(
    c: Components, limit: Limit, design: Design, alpha: float, alternative: Alternative
) -> Any:
    """The test's critical value in true standard deviations of U: above z if it is conservative."""
    true = score_variance(c, design.nu or 0.0)
    variances = {"information": c.information, "fair_coin": score_variance(c, 1), "design": true}
    assumed = variances[limit.assumption]
    return -ndtri(alpha / 2 if alternative == "two-sided" else alpha) * np.sqrt(assumed / true)


def shift(c: Components, design: Design, n: Any, theta: Any) -> Any:
    """The mean of U in its own standard deviations, under the local alternative θ."""
    balance = 4 * design.allocation * (1 - design.allocation)
    return theta * c.drift * np.sqrt(n * balance / score_variance(c, design.nu or 0.0))


def rejection_rate(
    c: Components,
    limit: Limit,
    design: Design,
    n: Any,
    theta: Any,
    alpha: float,
    alternative: Alternative,
) -> Any:
    """Asymptotic power; at θ = 0 the limiting type I error of Corollaries 1 and 2."""
    critical = critical_value(c, limit, design, alpha, alternative)
    mean = shift(c, design, n, theta)
    lower, upper = ndtr(-critical - mean), ndtr(mean - critical)
    return {"two-sided": lower + upper, "less": lower, "greater": upper}[alternative]
