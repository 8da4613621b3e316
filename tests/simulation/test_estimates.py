"""Estimators' performance, paired differences in power, and a published study."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, ROOT, difference_rows, estimate_rows, small_study, summary_rows

from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import estimate_truths, truth_samples
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile

TESTS = [
    "logrank(stratified=[z])",
    "rmst(tau=10,variance=design)",
    "milestone(time=10)",
    "maxcombo",
]


def file_of(**changes):
    study = small_study(**{"tests": TESTS, "estimates": True} | changes)
    study["cases"]["one"]["event_time"] = "exponential(rate=0.1 * exp(theta*treated + z))"
    study["designs"]["blocks"]["allocation"] = "2/3"
    return StudyFile.model_validate(study | {"theory_patients": 200_000})


def estimates_of(file, batches):
    truths = {sample.key: estimate_truths(sample) for sample in truth_samples(file, "main")}
    return pd.DataFrame(estimate_rows(file, "main", batches, truths))


@pytest.fixture(scope="module")
def small():
    """Some of its trials have no event in an arm, or nobody followed to 10."""
    file = file_of(n=12, replicates=300)
    batches = list(simulate_study(file, "main"))
    return file, batches, estimates_of(file, batches)


def results(batches, design, theta, test):
    [batch] = [b for b in batches if (b.cell.design_name, b.cell.theta) == (design, theta)]
    return batch.results[test]


def test_the_truths_against_their_closed_forms(small):
    rows = small[2].set_index(["theta", "design", "test"]).sort_index()
    assert (rows.loc[0, ["truth", "truth_mcse"]] == 0).all(axis=None)
    rates = 0.1 * np.exp(np.add.outer([0, 0.5], [0, 1]))  # (arms, z)
    survival, mean = np.exp(-10 * rates), -np.expm1(-10 * rates) / rates
    expected = [0.5, np.diff(mean.mean(axis=1))[0], np.diff(survival.mean(axis=1))[0]]
    for design in ("blocks", "minimized"):
        found = rows.loc[0.5, design].loc[TESTS[:3]]
        assert (abs(found["truth"] - expected) < 4 * found["truth_mcse"]).all()
        assert (found["truth_mcse"] < 0.02 * np.abs(expected)).all()


def test_the_measures_against_numpy_with_failures_counted(small):
    _, batches, rows = small
    assert set(rows["test"]) == set(TESTS[:3])
    assert {"infinite_effect", "past_follow_up"} <= set(
        ";".join(rows.failures).replace("=", ";").split(";")
    )
    for row in rows.itertuples():
        found = pd.DataFrame(results(batches, row.design, row.theta, row.test).estimates).dropna()
        m, spread, squares = len(found), found["estimate"].std(), found["se"] ** 2
        covered = ((found["lower"] <= row.truth) & (row.truth <= found["upper"])).mean()
        assert (row.replicates, row.failed) == (300, 300 - m)
        assert (row.bias, row.empirical_se, row.model_se, row.coverage) == pytest.approx(
            (found["estimate"].mean() - row.truth, spread, squares.mean() ** 0.5, covered), abs=1e-5
        )
        errors = row.mean_mcse, row.empirical_se_mcse, row.model_se_mcse, row.coverage_mcse
        expected = [
            spread**2,
            spread**2 / 2,
            squares.var() / 4 / squares.mean(),
            covered * (1 - covered),
        ]
        assert errors == pytest.approx(np.sqrt(np.array(expected) / m), rel=0.01)


def test_under_a_cut_by_events_the_truth_follows_the_size():
    """The marginal hazard ratio starts at the conditional one, and falls as follow-up goes on."""
    study = small_study(tests="cox", estimates=True, n=[20, 400], replicates=2, theta=1)
    study["cases"]["one"] |= {"analysis": {"events": 18}, "censoring_time": None}
    file = StudyFile.model_validate(study | {"theory_patients": 400_000})
    rows = estimates_of(file, simulate_study(file, "main")).query("design == 'blocks'")
    assert 0.7 < rows["truth"].iloc[0] < 0.85 and 0.95 < rows["truth"].iloc[1] < 1.02


def test_paired_differences_against_numpy(small):
    file, batches, _ = small
    rows = pd.DataFrame(difference_rows(file, "main", batches))
    assert len(rows) == 2 * 3 + 4 and set(rows["theta"]) == {0.5} and rows["failed"].any()
    for row in rows.itertuples():
        one = results(batches, row.design, 0.5, row.test).pvalue("two-sided")
        other = results(batches, row.versus_design, 0.5, row.versus_test).pvalue("two-sided")
        gains = ((one <= 0.05) * 1.0 - (other <= 0.05))[np.isfinite(one + other)]
        expected = 300 - len(gains), gains.mean(), gains.std() / np.sqrt(len(gains))
        assert (row.failed, row.difference, row.mcse) == pytest.approx(expected)


def test_magirr_and_jimenez_at_a_tenth_of_the_size():
    data = load_study_file(ROOT / "config" / "examples" / "magirr_jimenez.yaml").as_data()
    data["studies"]["magirr_jimenez"]["replicates"] = 1000
    file = StudyFile.model_validate(data)
    rows = pd.DataFrame(
        summary_rows(file, "magirr_jimenez", simulate_study(file, "magirr_jimenez"))
    )
    ours = rows.pivot(index="case", columns="test", values="rate")
    theirs = pd.read_csv(DATA / "magirr_jimenez.csv", index_col="scenario")[ours.columns]
    pooled = (ours + 10 * theirs) / 11
    assert ours.shape == (27, 4) and not rows["failed"].any()
    assert (abs(ours - theirs) <= 4 * np.sqrt(pooled * (1 - pooled) * 1.1e-3)).all(axis=None)
