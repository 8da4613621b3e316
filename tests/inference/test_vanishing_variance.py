"""The interval of `logrank_adjusted`, whose variance can be negative at effects other than 0."""

import numpy as np
import pytest
from support import ROOT

import carsurv
from carsurv.inference.trials import compare
from carsurv.simulation.cases.patients import Look, Patients, cut, follow_up
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.loading import load_study_file

TEST, TRIALS = "logrank_adjusted", 100


@pytest.fixture(scope="module")
def study():
    """Case 6 at 2:1, with a large effect."""
    case = load_study_file(ROOT / "config" / "config.yaml").as_data()["cases"]["case6"]
    main = {"cases": "c", "designs": "d", "n": 200, "theta": 0.7, "tests": TEST, "estimates": True}
    parts = {"cases": {"c": case}, "designs": {"d": {"method": "permuted_block", "ratio": [1, 2]}}}
    return parts | {"theory_patients": 100_000, "studies": {"s": main | {"replicates": TRIALS}}}


@pytest.fixture(scope="module")
def simulated(study):
    return carsurv.simulate(study, progress=False)


def test_the_limits_are_where_a_fine_grid_finds_the_test_to_change(study, simulated):
    file = load_study_file(study)
    [cell] = cells(file, "s")
    patients = Patients(cell.scenario, file.seed, cell.n, np.arange(TRIALS))
    arms = patients.assign(cell.design)
    comparison = compare(cut(follow_up(patients, 0.7, arms), Look()).trials(), cell.design, arms)
    effects = np.arange(0, -0.9, -0.004)
    scores = [cell.tests[TEST].computed.score(comparison.supposing(each)) for each in effects]
    u, variance = np.array([[each.value, each.variance] for each in scores]).swapaxes(0, 1)
    rows = simulated.replicates
    has_interval = rows[f"{TEST}_lower"].notna()
    assert (variance <= 0).any(axis=0)[has_interval].sum() > 3
    for limit, z in (("lower", 1.96), ("upper", -1.96)):
        expected = effects[(u > z * np.sqrt(variance.clip(0))).argmax(axis=0)]
        assert (rows[f"{TEST}_{limit}"] - expected)[has_interval].between(0, 0.0041).all()


def test_a_trial_with_no_interval_is_counted_and_says_why(study, simulated, unmeasured):
    rows = simulated.replicates
    lacking = rows[rows[f"{TEST}_lower"].isna() & rows[TEST].notna()]
    assert simulated.estimates["failed"][0] == len(lacking) + rows[TEST].isna().sum()
    trial = carsurv.simulate_trial(study, replicate=int(lacking["replicate"].iloc[0]))
    roles = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    baseline = {"strata": "z_group", "covariates": "z", "design": "simple"}
    found = carsurv.analyze(trial, **roles, **baseline, tests=TEST)
    assert "variance" in found.tests[TEST].estimate_failure and "nan" not in repr(found)
