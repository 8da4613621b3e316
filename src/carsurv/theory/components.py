"""The variance components and drifts of a scenario, estimated from one very large sample.

The sample is analysed in sections, by the kernels that analyse a trial. The spread between the
sections gives the standard error of anything derived from them.
"""

from typing import NamedTuple

import numpy as np
from pydantic_core import PydanticCustomError

from carsurv.cases.cut import cut
from carsurv.cases.follow_up import follow_up
from carsurv.cases.patients import Patients
from carsurv.cases.probe import Probe
from carsurv.cases.scenario import Scenario
from carsurv.cases.schedule import Look, planned_looks
from carsurv.inference.moments import residual_moments
from carsurv.inference.trials import Model
from carsurv.numerics.arrays import Floats
from carsurv.randomization.simple import Simple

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
        if not all(each.fit(model).converged[0] for each in trials.values()):
            raise NoTheory("the Cox fit did not converge in a large trial")
        size, mean, variance = residual_moments(null, model, null.strata)
        # A stratum's squared mean is too large by its squared standard error. Without that part,
        # a right model gives 0 on average.
        between = (size * mean**2 - variance).sum() + variance.mean(where=size > 0)
        residuals = [trials[theta].residuals(model)[0] for theta in steps]
        low, high = (each[arms[0] == 1].sum() for each in residuals)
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
    sections = np.array([_section(each, look, (steps[0], steps[1])) for each in samples])
    return {model: Components(*sections[:, m].T) for m, model in enumerate(MODELS)}
