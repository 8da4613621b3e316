"""Accrual, hazard ratios and looks in a study file."""

import math

import numpy as np
import pytest
from scipy import stats
from support import monitored_study, patients_of, small_study

from carsurv import InputError, run_study
from carsurv.common.settings import parse_number
from carsurv.simulation.study.loading import load_study_file


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("log(0.8)", math.log(0.8)),
        ("−log( 2/3 )", -math.log(2 / 3)),
        ("log(2) / 12", math.log(2) / 12),
        ("1/sqrt(2)", 1 / math.sqrt(2)),
        ("exp(-1e-1)", math.exp(-0.1)),
    ],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    "text", ["log(0)", "log(-1)", "exp(999)", "ln(2)", "log(x)", "log()", "1/log(1)"]
)
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match="expected a number"):
        parse_number(text)


def test_a_hazard_ratio_is_its_logarithm(write_study):
    by_ratio = run_study(write_study(small_study(theta=None, hazard_ratio=[1, 0.8])))
    assert set(by_ratio.pop("hazard_ratio")) == {1, 0.8}
    assert by_ratio.equals(run_study(write_study(small_study(theta=[0, "log(0.8)"]))))
    assert set(by_ratio["theta"].round(6)) == {0, -0.223144}


def test_accrual_is_a_poisson_process_with_its_rates():
    accrual = {"rates": [10, 0, 20, 35], "breaks": [6, 8, 12]}
    entry = patients_of(n=400, trials=2000, accrual=accrual).entry
    assert (np.diff(entry) > 0).all()
    for start, stop, mean in ((0, 6, 60), (6, 8, 0), (8, 12, 80), (12, 14, 70)):
        counts = ((start < entry) & (entry < stop)).sum(axis=1)
        assert counts.mean() == pytest.approx(mean, abs=4 * (mean / 2000) ** 0.5)
        assert counts.var() == pytest.approx(mean, rel=4 * (2 / 2000) ** 0.5)
    assert stats.kstest(140 + 35 * (entry[:, -1] - 12), stats.gamma(400).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("case", "study", "message"),
    [
        ({"entry_time": 1}, {}, "either `accrual` or `entry_time`"),
        ({"accrual": {"rates": [1, 2]}}, {}, "one more rate than breaks"),
        ({"accrual": {"rates": [1, 0], "breaks": 3}}, {}, "the last rate runs until n"),
        ({"accrual": {"rates": [-1, 1], "breaks": 3}}, {}, "must not be negative"),
        ({"accrual": {"rates": [1, 2, 3], "breaks": [6, 6]}}, {}, "6 follows 6"),
        ({"accrual": "uniform(0, 18)"}, {}, "use `entry_time`"),
        ({"accrual": "z"}, {}, "'z' is not a parameter"),
        ({"event_time": "hazard_ratio"}, {}, "is exp(theta) here"),
        ({"event_time": "1"}, {}, "hazard_ratio is not 1, but"),
        ({"analysis": {"events": [80, 40]}}, {}, "40 follows 80"),
        ({"analysis": {"events": [0.5, 1]}}, {}, "a whole number above 0"),
        ({"analysis": {"events": []}}, {}, "at least one value"),
        ({"analysis": {"events": list(range(1, 12))}}, {}, "the limit is 10"),
        ({"analysis": {"events": [1, 2, 3], "time": [1, 2]}}, {}, "all 3 looks or one for each"),
        ({"analysis": {"events": [100, 201]}}, {}, "cannot have the 201 events"),
        (
            {"analysis": {"events": 100}},
            {"futility": {"z": 0}},
            "no case of this study has interim",
        ),
        ({}, {"theta": 0}, "either `hazard_ratio` or `theta`"),
        ({}, {"hazard_ratio": -0.3}, "must be greater than 0"),
        ({}, {"tests": "maxcombo"}, "maxcombo has several statistics"),
        ({}, {"tests": "logrank_bootstrap"}, "logrank_bootstrap cannot be used with interim"),
        ({}, {"tests": "cox(variance=rerandomization)"}, "since rerandomization gives no"),
        ({}, {"spending": "obrien-fleming"}, "did you mean 'obrien_fleming'"),
        ({}, {"spending": "hwang_shih_decani"}, "needs `gamma`"),
        ({}, {"spending": {"method": "pocock", "gamma": 1}}, "only hwang_shih_decani"),
        ({}, {"futility": {"z": [0, 0, 0]}}, "2 interim looks, but there are 3 values"),
        ({}, {"futility": {"z": 0, "hazard_ratio": 1}}, "either `z` or `hazard_ratio`"),
        ({}, {"futility": {"hazard_ratio": [0, 1]}}, "must be greater than 0"),
    ],
)
def test_a_mistake_names_its_line_and_cause(write_study, case, study, message):
    with pytest.raises(
        InputError, match=r"study.yaml, line \d+: (cases.one|studies.main)"
    ) as caught:
        load_study_file(write_study(monitored_study(case, **study)))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("case", "tests", "warning"),
    [
        ({}, "rmst(tau=4)", None),
        (
            {"censoring_time": 5},
            "logrank",
            "look 3 of one, n = 200, HR = 0.7: 100% of trials never",
        ),
        ({"censoring_time": 5, "analysis": {"events": 150}}, "logrank", "the analysis of one"),
        (
            {},
            "rmst(tau=17)",
            "look 1 of one, n = 200, HR = 0.7: in 100% of trials an arm is not yet",
        ),
        (
            {"analysis": {"time": [0.5, 30]}},
            "logrank",
            "have no event by then; the look is then passed",
        ),
        (
            {"analysis": {"events": [150, 190], "time": 20}},
            "logrank",
            "on the date of the next look",
        ),
    ],
)
def test_check_warns_of_looks_out_of_reach(command, write_study, case, tests, warning):
    status, output, _ = command("check", write_study(monitored_study(case, tests=tests)))
    output = " ".join(output.split())
    assert status == 0 and (warning in output if warning else "Warning" not in output)


def test_init_writes_the_template_that_is_named(command, tmp_path):
    assert "did you mean 'confirmatory'" in command("init", tmp_path, "--template", "confirm")[2]
    assert command("init", tmp_path, "--template", "confirmatory")[0] == 0
    output = command("check", tmp_path / "study.yaml")[1]
    assert "HR      0.7, 0.8, 1" in output and "Warning" not in output
