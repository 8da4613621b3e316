"""A missing baseline value costs no patient, and a result that lacks some says so."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, default_analysis, noted

import carsurv
from carsurv import InputError
from carsurv.inference.testing.registry import FLEXIBLE
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.loading import load_study_file

pytestmark = pytest.mark.usefixtures("unmeasured")
CURVED = pd.read_csv(DATA / "curved.csv")
NO_AGE, NO_GRADE = CURVED["age"] > 75, CURVED.index % 11 == 0
GRADE = pd.Series(np.resize(["a", "b", "b", "c"], 360))
GAPPY = CURVED.assign(age=CURVED["age"].mask(NO_AGE), grade=GRADE.mask(NO_GRADE))
KEYS = {"design": "permuted_block", "strata": ["stage", "sex"], "covariates": ["age", "grade"]}
COMPLETE = int((~NO_AGE & ~NO_GRADE).sum())


def analysis(data=GAPPY, **options):
    return default_analysis(data, **KEYS | options)


def said(found, folder):
    found.report(folder / "report.md")
    texts = str(found), (folder / "report.md").read_text(encoding="utf-8")
    return [" ".join(text.split()) for text in texts]


@pytest.mark.parametrize(
    "test", ["logrank(adjusted=true)", "logrank_adjusted", "score_robust", "cox(covariates=true)"]
)
def test_it_is_as_if_the_user_had_filled_and_flagged_it(test):
    filled = GAPPY.fillna({"age": GAPPY["age"].mean(), "grade": "none given"}).assign(
        flag=NO_AGE * 1
    )
    by_hand = analysis(filled, covariates=["age", "flag", "grade"], tests=test).tests[test]
    found = analysis(tests=test).tests[test]
    assert found.n == 360 and found.statistic == pytest.approx(by_hand.statistic)


@pytest.mark.parametrize("kind", ["adjusted=true", "flexible=true"])
def test_terms_that_a_test_names_are_filled_alike(kind):
    named = f"logrank({kind.replace('adjusted=true', 'flexible=false')},adjusted=[age,grade])"
    [expected], [found] = (
        analysis(**keys).tests.values()
        for keys in ({"tests": f"logrank({kind})"}, {"tests": named, "covariates": ()})
    )
    assert (found.n, found.statistic) == pytest.approx((360, expected.statistic))


def test_the_notes_and_the_methods_say_what_was_filled(tmp_path):
    found = analysis()
    assert {NO_AGE.sum(), NO_GRADE.sum()} <= set(noted(found, "filled")) and not found.warnings
    assert f"missing for age ({NO_AGE.sum()}) and grade (33)" in found.methods
    assert not any("who were randomized" in text for text in said(found, tmp_path))


@pytest.mark.parametrize(
    ("options", "patients"),
    [
        ({"missing_covariates": "drop"}, COMPLETE),
        ({"drop_missing": True}, COMPLETE),
        ({"drop_missing": True, "missing_covariates": "fill"}, 360),
    ],
)
def test_dropping_is_on_request(options, patients):
    found = analysis(**options)
    assert (found.tests[FLEXIBLE].n, found.tests["logrank"].n) == (patients, 360)
    assert carsurv.analyze(GAPPY, plan=found.plan).tests == found.tests


@pytest.mark.parametrize("design", ["simple", "permuted_block"])
@pytest.mark.parametrize(
    ("data", "options", "patients"),
    [
        (GAPPY, {"drop_missing": True}, COMPLETE),
        (GAPPY.assign(time=CURVED["time"].mask(NO_GRADE)), {"drop_missing": True}, COMPLETE),
        (GAPPY, {"where": "sex=1"}, 163),
        (GAPPY, {"hypotheses": {"men": {"weight": 1, "where": "sex=1"}}}, 163),
        (GAPPY, {"entry": "patient", "looks": [200, 300], "planned_events": 270}, 300),
    ],
)
def test_a_result_with_fewer_patients_says_so(data, options, patients, design, tmp_path):
    for text in said(analysis(data, **options, design=design), tmp_path):
        assert f"That is from {patients} of the 360 patients who were randomized." in text[:900]


def test_another_endpoints_rows_are_no_further_patients(tmp_path):
    both = pd.concat([GAPPY.assign(PARAMCD="OS"), GAPPY.assign(PARAMCD="PFS")])
    for text in said(analysis(both, where="PARAMCD=OS"), tmp_path):
        assert "who were randomized" not in text


def test_a_missing_stratum_stops_only_a_test_that_would_lose_the_patient():
    data = CURVED.assign(stage=CURVED["stage"].mask(NO_GRADE))
    keys = {"covariates": "age", "design": "minimization"}
    found, own_level = (analysis(table, **keys) for table in (data, data.fillna(9)))
    assert [*found.tests] == ["logrank", FLEXIBLE] and 33 in noted(found, "filled")
    assert found.tests[FLEXIBLE].statistic == pytest.approx(own_level.tests[FLEXIBLE].statistic)
    for asked in (
        {"tests": "logrank_stratified"},
        {"tests": "logrank_design"},
        {"default_tests": True},
    ):
        with pytest.raises(InputError, match=r"'stage', rows 0, 11.* missing.*drop_missing"):
            analysis(data, **keys, **asked)


@pytest.mark.parametrize(
    ("gaps", "cause"),
    [
        (CURVED["arm"] == 0, "tells each patient's arm"),
        (CURVED["arm"] >= 0, "every value is missing"),
    ],
)
def test_gaps_that_cannot_be_baseline_data_are_refused(gaps, cause):
    with pytest.raises(InputError, match=f"'age'.*{cause}"):
        analysis(CURVED.assign(age=CURVED["age"].mask(gaps)), covariates="age")


def study_of(**population):
    population |= {"file": GAPPY, "time": "time", "event": "event", "model": ["age", "grade"]}
    case = {"population": population, "strata": "grade"}
    case |= {"event_time": "fitted(hazard_ratio=exp(theta*treated))", "censoring_time": 20}
    grid = {"cases": "drawn", "designs": "blocks", "n": 150, "replicates": 1000}
    return {
        "cases": {"drawn": case},
        "designs": {"blocks": {"method": "permuted_block"}},
        "studies": {"main": grid | {"tests": [FLEXIBLE, "logrank(adjusted=[age])"]}},
        "theory_patients": 0,
    }


def test_a_population_keeps_its_rows_and_its_model_flags_the_gaps():
    [filled], [dropped] = (
        scenarios(load_study_file(study_of(**keys)), "main")
        for keys in ({}, {"missing_covariates": "drop"})
    )
    assert (len(filled.case.pool), len(dropped.case.pool)) == (360, COMPLETE)
    matrix, names = filled.case.pool.matrix
    assert names[:2] == ["age", "age: (missing)"] and names[-1] == "grade: (missing) against a"
    np.testing.assert_allclose(matrix[:2], [GAPPY["age"].fillna(GAPPY["age"].mean()), NO_AGE])


def test_a_simulated_trial_with_gaps_keeps_its_level_and_is_analysed_as_a_real_one():
    result = carsurv.simulate(study := study_of(), progress=False, cores=1)
    for test in result.summary["test"]:
        assert stats.kstest(result.replicates[test], "norm").pvalue > 0.001
    trial = carsurv.simulate_trial(study, replicate=0)
    assert trial["term_1"].isna().any()
    keys = {"treatment": "treated", "strata": "grade", "covariates": ["term_1", "factor(term_2)"]}
    found = analysis(trial, **keys, rows_in_order=True).tests[FLEXIBLE]
    assert found.statistic == pytest.approx(result.replicates[FLEXIBLE][0])
