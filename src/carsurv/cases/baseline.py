"""A scenario's covariates for a batch of trials, and their population quantiles."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from carsurv.cases.evaluation import ROW, Evaluator
from carsurv.cases.expressions import Draw, Expression, Name, Node
from carsurv.cases.scenario import Scenario
from carsurv.numerics.arrays import Floats
from carsurv.numerics.streams import Stream

# Quantiles with no closed form come from this many patients: group sizes err by under 0.1 point.
_REFERENCE_PATIENTS = 400_000


def start_evaluator(
    scenario: Scenario,
    uniforms: Callable[[str, int], Floats],
    quantiles: Callable[[str, Node, Floats], Floats] | None = None,
) -> Evaluator:
    """An evaluator that knows the scenario's parameters and any rows, and no covariates yet."""

    def population(name: str, node: Node, probabilities: Floats) -> Floats:
        return _population_quantiles(scenario, name, node, tuple(probabilities))

    values: dict[str, Any] = {k: np.float64(v) for k, v in scenario.parameters.items()}
    if pool := scenario.case.pool:
        values[ROW] = (uniforms("population", 0) * len(pool)).astype(np.int64)
    return Evaluator(values, uniforms, quantiles or population, pool)


def parameter_value(scenario: Scenario, expression: Expression) -> float:
    """The value of an expression that uses nothing but the parameters."""
    return float(start_evaluator(scenario, lambda *draw: np.empty(0)).evaluate("", expression))


def draw_covariates(scenario: Scenario, uniforms: Callable[[str, int], Floats]) -> Evaluator:
    """An evaluator that knows the parameters and covariates, and reuses each draw's uniforms."""
    evaluator = start_evaluator(scenario, cache(uniforms))
    evaluator.has_trials = True
    for name, expression in scenario.case.covariates.items():
        evaluator.values[name] = evaluator.evaluate(f"covariates.{name}", expression)
    return evaluator


@lru_cache(maxsize=1024)
def _population_quantiles(
    scenario: Scenario, name: str, node: Node, probabilities: tuple[float, ...]
) -> Floats:
    covariates = scenario.case.covariates
    while isinstance(node, Name) and node.name in covariates:
        name, node = f"covariates.{node.name}", covariates[node.name].tree
    # A fixed stream, so that the groups belong to the case and not to the seed.
    stream, first = Stream.named("population quantiles"), np.arange(1)
    evaluator = start_evaluator(
        scenario, lambda *draw: stream.branch(*draw).uniforms(first, _REFERENCE_PATIENTS)
    )
    needed = set(Expression("", node).names)
    if isinstance(node, Draw) and node.position == 0 and needed <= scenario.parameters.keys():
        return evaluator.draw(name, node, np.array(probabilities))

    for covariate in reversed(covariates):
        if covariate in needed:
            needed.update(covariates[covariate].names)
    for covariate in (each for each in covariates if each in needed):
        tree = covariates[covariate].tree
        evaluator.values[covariate] = evaluator.value(f"covariates.{covariate}", tree)
    return np.nanquantile(evaluator.value(name, node), probabilities, method="inverted_cdf")
