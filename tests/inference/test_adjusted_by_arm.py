"""The adjusted log-rank tests and hazard ratios, with strata that are full, sparse or lone."""

import numpy as np
import pandas as pd
import plain
import pytest
from support import DATA, one_trial, results_of

from carsurv import PermutedBlock
from carsurv.inference.hazard_ratios import adjusted_effect
from carsurv.inference.trials import Comparison

# The treated patients and the controls of each small stratum, beside three large strata.
SMALL_STRATA = {
    "none": [],
    "two in each arm is enough": [(2, 2), (2, 3)],
    "sparse strata share an indicator": [(1, 4), (3, 1), (0, 2), (1, 1), (2, 2)],
    "strata of one": [(1, 0)] * 6 + [(0, 1)] * 5,
    "the pool is just enough": [(1, 1), (1, 1)],
    "the pool has one treated patient": [(1, 3), (0, 2)],
    "the pool has no control": [(3, 0), (1, 0)],
    "the pool is one patient": [(0, 1)],
}


def trial_with(small_strata, seed, p, tied):
    time, event, treated, w, z = plain.random_trial(seed, n=150, p=p, tied=tied)
    first = 0
    for stratum, (on_treatment, controls) in enumerate(small_strata, 3):
        rows = np.arange(first, first + on_treatment + controls)
        z[rows], treated[rows] = stratum, rows < first + on_treatment
        first += len(rows)
    return time, event, treated, w, z


def assert_as_plain(trial):
    time, event, treated, w, z = trial
    trials, design = one_trial(time, event, w, [z]), PermutedBlock()
    for test, stratified in (("logrank_adjusted", False), ("logrank_adjusted_stratified", True)):
        [statistic] = results_of(trials, design, treated, [test])[test].statistic
        assert statistic == pytest.approx(plain.adjusted(*trial, stratified), abs=1e-9)
        log, se, _ = adjusted_effect(Comparison(trials, design, treated[None]), stratified)
        expected = plain.adjusted_log_hazard_ratio(*trial, stratified)
        assert (log, se) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", SMALL_STRATA)
@pytest.mark.parametrize(("p", "tied"), [(0, False), (1, True), (2, False), (4, True)])
def test_each_kind_of_stratum_against_explicit_indicators(kind, p, tied):
    for seed in range(3):
        assert_as_plain(trial_with(SMALL_STRATA[kind], seed, p, tied))


@pytest.mark.parametrize("seed", range(10))
def test_many_strata_that_are_sparse_by_chance(seed):
    trial = _, _, treated, _, z = plain.random_trial(seed, n=150, tied=seed % 2, strata=25)
    pooled = plain.pooled_strata(z, treated)
    assert len(set(z[pooled == -1])) >= 3 and len(set(pooled)) >= 5
    assert_as_plain(trial)


@pytest.mark.parametrize(
    "row",
    [*pd.read_csv(DATA / "adjusted_hazard_ratio.csv").itertuples()],
    ids=lambda row: row.model,
)
def test_the_estimates_are_those_of_robincar2(row):
    data = pd.read_csv(DATA / row.file)
    stage, region = (pd.factorize(data[name])[0] for name in ("stage", "region"))
    w = np.column_stack([plain.indicators(stage)[:, 1:], data["age"]])
    factors = [] if row.model == "adjusted_covariates_only" else [stage, region]
    test = "logrank_adjusted" if row.model.startswith("adjusted") else "logrank"
    test += "_stratified" if row.model.endswith("stratified") else ""
    if "adjusted" not in test:
        test = f"cox(ties=breslow,stratified={row.model == 'stratified'})"
    trials = one_trial(data["months"], data["died"], w, factors)
    found = results_of(trials, PermutedBlock(), data["arm"] != "placebo", [test])[test]
    assert found.estimates["estimate"][0] == pytest.approx(row.log_hr, abs=1e-6)
    if "adjusted" in test:
        numbers = found.estimates["se"][0], found.statistic[0]
        assert numbers == pytest.approx((row.se, row.statistic), abs=1e-6)
