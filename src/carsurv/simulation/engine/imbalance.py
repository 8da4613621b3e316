"""The variance of each stratum's imbalance under a design."""

from collections import defaultdict
from typing import Any

import numpy as np

from carsurv.cases.case import Case
from carsurv.cases.patients import Patients
from carsurv.cases.scenario import Scenario
from carsurv.randomization.design import Design
from carsurv.simulation.engine.batches import batch_size


def imbalance_variances(
    case: Case, design: Design, n: int, replicates: int, seed: int
) -> list[dict[str, Any]]:
    """Each stratum's variance of D = 2 Σ (I − π), which at 1:1 is treated minus control."""
    scenario, size = Scenario("imbalance", case, {}), batch_size(n)
    # The sums of D to D⁴. A trial without the stratum has D = 0 and adds nothing.
    sums: dict[tuple[float, ...], Any] = defaultdict(float)
    for first in range(0, replicates, size):
        patients = Patients(scenario, seed, n, np.arange(first, min(first + size, replicates)))
        codes, trials = patients.strata.codes, len(patients.replicates)
        imbalance = np.zeros((patients.strata.count, trials))
        steps = 2 * (patients.assign(design) - design.allocation)
        np.add.at(imbalance, (codes, np.arange(trials)[:, None]), steps)
        for code, example in zip(*np.unique(codes, return_index=True), strict=True):
            levels = tuple(float(factor.flat[example]) for factor in patients.factors)
            sums[levels] += (imbalance[code] ** np.arange(1, 5)[:, None]).sum(axis=1)
    rows = []
    for levels, total in sorted(sums.items()):
        m1, m2, m3, m4 = total / replicates
        second = m2 - m1**2
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        rows.append(
            {"n": n}
            | dict(zip(case.covariates, levels, strict=True))
            | {
                "variance": round(second * replicates / (replicates - 1), 6),
                "mcse": round(np.sqrt(max(fourth - second**2, 0) / replicates), 6),
                "replicates": replicates,
            }
        )
    return rows
