"""The design's variance against the spread of simulated trials, where the arms are unequal."""

import numpy as np
import pytest

import carsurv

RMST = "rmst(tau=24,variance=design)"
DESIGNS = {
    "2:1": {"method": "permuted_block", "allocation": "2/3"},
    "3:1": {"method": "permuted_block", "allocation": "3/4"},
    "a pair of three arms": {"method": "permuted_block", "ratio": [1, 3, 3]},
}


def simulated(case, design, **study):
    study |= {"cases": "one", "designs": "it", "replicates": 4000, "resamples": 199}
    file = {
        "seed": 5,
        "theory_patients": 100_000,
        "cases": {"one": case},
        "designs": {"it": design},
    }
    return file | {"studies": {"main": study}}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_intervals_cover_when_only_one_stratum_benefits(design):
    case = {
        "covariates": {"b": "bernoulli(0.5)"},
        "event_time": "exponential(rate=log(2)/12 * exp(treated*(0.4 - 1.8*b)))",
        "censoring_time": "uniform(24, 48)",
        "strata": "b",
    }
    rates = np.log(2) / 12 * np.exp([0, 0.4, -1.4])
    control, *treated = -np.expm1(-24 * rates) / rates
    study = simulated(case, design, n=600, tests=[RMST], estimates=True)
    found = carsurv.simulate(study, progress=False).replicates
    truth = np.mean(treated) - control
    covered = (found[f"{RMST}_lower"] <= truth) & (truth <= found[f"{RMST}_upper"])
    assert 0.94 <= covered.mean() <= 0.965


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_one_sided_levels_with_very_strong_strata(design):
    """The paper's Case 6. Three standard errors above 2.5% is 3.24%."""
    case = {
        "covariates": {"z": "normal(0, 1)"},
        "event_time": "exp(1.5*z) + exponential(mean=1)",
        "censoring_time": "uniform(10, 20)",
        "strata": ["quantile_group(z, 4)"],
    }
    tests = ["logrank_design", "maxcombo(variance=design)"]
    study = simulated(case, design, n=200, tests=tests, alpha=0.025, alternative="less")
    assert carsurv.run_study(study)["rate"].between(0.01, 0.0324).all()
