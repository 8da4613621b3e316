"""Limiting rejection rates and efficacies, from Theorems 1 and 2 of Ye and Shao (2020)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Limit, Test
from carsurv.randomization.design import Design
from carsurv.theory.components import Components


class WithError(NamedTuple):
    value: float
    se: float


def with_error(formula: Callable[..., Any], *sections: Components) -> WithError:
    """A formula at the whole sample's components, with its jackknife standard error."""
    count = len(sections[0].within)

    def without_each_section(components: Components) -> Components:
        return Components(*((values.sum() - values) / (count - 1) for values in components))

    whole = [each.mean() for each in sections]
    without = [without_each_section(each) for each in sections]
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
