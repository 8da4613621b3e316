"""Balance and predictability, against exact values and pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import patients_of

from carsurv import BiasedCoin, BigStick, Minimization, PermutedBlock, Simple, Urn
from carsurv.simulation import balance
from carsurv.simulation.balance import balance_of, imbalance_variances
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.patients import Patients

FACTORS = {
    "covariates": {"a": "ceil(6 * uniform(0, 1))", "b": "bernoulli(0.3)"},
    "strata": ["a", "b"],
}


def measured(design, n, replicates=2000, **case):
    [row] = balance_of(patients_of(**case).scenario, [design], n, replicates, 1)
    return row


@pytest.mark.parametrize(
    ("design", "n", "exact"),
    [
        (PermutedBlock(), 40, {"correct_guesses": 17 / 24, "forced": 1 / 3, "overall": 0}),
        (PermutedBlock(), 42, {"overall": 2 / 3, "within_strata": 2 / 3}),
        (PermutedBlock(block_size=2), 40, {"correct_guesses": 3 / 4, "forced": 1 / 2}),
        (
            PermutedBlock(ratio=[1, 1, 1], block_size=3),
            30,
            {"correct_guesses": 11 / 18, "forced": 1 / 3},
        ),
        # The last is forced, and the one before it if the two treated patients come last.
        (PermutedBlock(allocation="2/3", block_size=3), 30, {"forced": (1 + 1 / 3) / 3}),
        (PermutedBlock(block_size=[2, 4]), 600, {"forced": (1 + 4 / 3) / (2 + 4)}),
        (
            Simple(),
            100,
            {"correct_guesses": 0.5, "forced": 0, "overall": 100 * stats.binom.pmf(50, 100, 0.5)},
        ),
        (Simple(ratio=[1, 1, 1, 1]), 100, {"correct_guesses": 1 / 4}),
        (BiasedCoin(p=2 / 3), 8000, {"correct_guesses": 5 / 8, "forced": 0}),
        (BiasedCoin(p=1, ratio=[1, 1, 1]), 30, {"correct_guesses": 11 / 18, "forced": 1 / 3}),
        (BigStick(max_imbalance=1), 40, {"forced": 1 / 2}),
        (Urn(s=0), 10, {"forced": 1 / 10}),
    ],
    ids=str,
)
def test_exact_values(design, n, exact):
    row = measured(design, n, replicates=min(2000, 100_000 // n))
    for name, value in exact.items():
        assert row[name] == pytest.approx(value, abs=4 * row[f"{name}_mcse"] + 1e-6), name


def test_a_sample_of_the_assignments_is_unbiased(monkeypatch):
    monkeypatch.setattr(balance, "_STEPS", 1)
    row = measured(PermutedBlock(), 64)
    assert 0.002 < row["forced_mcse"] < 0.005
    assert row["forced"] == pytest.approx(1 / 3, abs=4 * row["forced_mcse"])


@pytest.mark.parametrize("design", [Minimization(p=1), Minimization(ratio=[2, 1, 1])], ids=str)
def test_the_studys_own_assignments_against_pandas(design):
    patients, found = patients_of(50, 8, **FACTORS), []
    for a, b, arms in zip(*patients.factors, patients.assign(design), strict=True):
        steps = pd.DataFrame(np.eye(design.arms)[arms] - design.shares)
        ends = [np.ptp(steps.groupby(by).sum().to_numpy(), axis=1) for by in (0 * a, a, b, [a, b])]
        before = (steps.groupby([a, b]).cumsum() - steps).to_numpy()
        lagging = before == before.min(axis=1, keepdims=True)
        guessed = (lagging[range(50), arms] / lagging.sum(axis=1)).mean()
        lean = sum((steps[1].groupby(by).cumsum() - steps[1]) for by in (a, b))
        forced = (lean != 0).mean() if design.p == 1 else 0
        found.append([ends[0][0], np.hstack(ends[1:3]).mean(), ends[3].mean(), guessed, forced])
    row = measured(design, 50, 8, **FACTORS)
    assert [row[name] for name in balance.MEASURES] == pytest.approx(np.mean(found, axis=0), 1e-5)
    assert row["marginal_mcse"] == pytest.approx(np.std(found, axis=0)[1] / 8**0.5, 0.01)


def test_no_factor_has_no_margin():
    assert np.isnan(measured(Simple(), 10)["marginal"])


def test_the_variance_of_each_stratums_imbalance_against_numpy():
    """With 20 patients in 12 strata, many trials lack a stratum, whose imbalance is then 0."""
    case, design = patients_of(**FACTORS).scenario.case, Minimization(allocation="2/3")
    patients = Patients(Scenario("imbalance", case, {}), 1, 20, np.arange(300))
    (a, b), steps = patients.factors, 2 * (patients.assign(design) - 2 / 3)
    rows = imbalance_variances(case, design, 20, 300, 1)
    assert len(rows) == 12
    for row in rows:
        imbalance = (steps * (a == row["a"]) * (b == row["b"])).sum(axis=1)
        error = np.std((imbalance - imbalance.mean()) ** 2) / 300**0.5
        assert (row["variance"], row["mcse"]) == pytest.approx(
            (imbalance.var(ddof=1), error), abs=1e-6
        )
