"""A rate is a type I error just where its own hypothesis is true."""

import re

import pytest
import yaml
from support import DEFAULTS, ROOT, monitored_study

import carsurv
from carsurv.report.study.results import StudyResults
from carsurv.simulation.study.loading import load_study_file

LEVEL, POWER = "type I error", "power"
EFFECT = "exponential(rate=0.05 * exp(-0.6*treated))"


def report_of(study, tmp_path):
    carsurv.simulate(study, progress=False, cores=1).report(tmp_path / "report.md")
    return (tmp_path / "report.md").read_text()


def measures(case, **study):
    case = {"covariates": {"z": "bernoulli(0.1)"}, "event_time": "exponential(rate=0.05)"} | case
    grid = {"cases": "c", "designs": "d", "n": 50, "tests": "logrank", "replicates": 2} | study
    source = {"cases": {"c": case}, "designs": {"d": "simple"}, "studies": {"s": grid}}
    found = carsurv.simulate(source, progress=False, cores=1)
    rows = found.hypotheses if "hypotheses" in study else found.summary
    results = StudyResults(load_study_file(source), "s", rows)
    return [results.measure(row) for row in rows.itertuples()]


@pytest.mark.parametrize(
    ("case", "study", "expected"),
    [
        ({"event_time": EFFECT}, {}, [POWER]),
        ({"censoring_time": "uniform(5, 20 + theta*treated)"}, {"theta": [0, 1]}, [LEVEL, LEVEL]),
        ({"censoring_time": "uniform(5, 20 + 20*treated)"}, {}, [LEVEL]),
        ({"event_time": "where(treated, exponential(rate=1), exponential(mean=1))"}, {}, [LEVEL]),
        ({"event_time": "where(treated, exponential(rate=0.9), exponential(rate=1))"}, {}, [POWER]),
        ({"event_time": EFFECT}, {"alternative": ["less", "greater"]}, [POWER, LEVEL]),
        (
            {"event_time": "piecewise_exponential(rates=[0.05, 0.05/(1 + treated)], breaks=[6])"},
            {"tests": ["rmst(tau=6)", "milestone(time=5)", "milestone(time=7)", "logrank"]},
            [LEVEL, LEVEL, POWER, POWER],
        ),
        ({"competing_time": EFFECT}, {"tests": ["logrank", "gray"]}, [LEVEL, POWER]),
        (
            {"event_time": "exponential(rate=0.05 * exp(-treated*z))"},
            {"hypotheses": {"a": {"weight": 1, "passes": "b"}, "b": {"where": "z == 0"}}},
            [POWER, LEVEL, POWER, LEVEL],
        ),
    ],
)
def test_what_each_rate_measures(case, study, expected):
    assert measures(case, **study) == expected


def test_an_effect_that_is_fixed_in_the_case_gives_a_power(tmp_path):
    text = report_of(DEFAULTS / "fixed_effect.yaml", tmp_path)
    assert "a power of 85.8%" in text and "type I error of" not in text and "▲ |" not in text


def test_a_true_hypothesis_beside_a_false_one_has_a_type_i_error(tmp_path):
    study = yaml.safe_load((DEFAULTS / "cardiovascular.yaml").read_text())
    study["studies"]["plan"] |= {"hazard_ratio": 1, "replicates": 20}
    study["theory_patients"] = 100_000
    found = carsurv.simulate(study, progress=False, cores=1)
    assert found.hypotheses["measure"].tolist()[:2] == [POWER, LEVEL]
    assert "power for ni; type I error for sup" in repr(found)
    assert re.search(r"a type I error of [\d.]+% for sup", report_of(study, tmp_path))


def test_the_published_study_of_modest_weights_has_powers():
    source = load_study_file(ROOT / "config" / "examples" / "magirr_jimenez.yaml").as_data()
    for name, study in source["studies"].items():
        study["replicates"] = 2
        summary = carsurv.run_study(source, study=name)
        assert POWER in StudyResults(load_study_file(source), name, summary).measures


def test_a_two_sided_futility_rule_asks_which_side_is_good():
    study = monitored_study(futility={"z": 0}, hazard_ratio=[1, 1.4])
    with pytest.raises(carsurv.InputError, match=r"futility: .*`alternative`"):
        load_study_file(study | {"alternative": "two-sided"})
    assert load_study_file(study | {"alternative": "greater"})
