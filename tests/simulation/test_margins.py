"""Studies, sizes and checks of tests against a margin."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from support import DATA, monitored_study, study_of_arms

import carsurv
from carsurv import InputError

MARGINAL, CONDITIONAL = "logrank(margin=1.3)", "cox(margin=1.3,covariates=true,stratified=true)"
QUICK = {"theory_patients": 200_000}


def simulated(study):
    return carsurv.simulate(study, progress=False)


def of_rpact(**changes):
    case = {"entry_time": "uniform(0, 20)", "analysis": {"events": 460}}
    case["event_time"] = "exponential(rate=log(2)/12 * exp(theta*treated))"
    settings = {"n": 700, "hazard_ratio": [1.3, 1], "tests": [MARGINAL]} | changes
    return monitored_study(**settings) | QUICK | {"cases": {"one": case}}


def report_of(result, folder):
    result.report(folder / "report.md")
    return " ".join((folder / "report.md").read_text(encoding="utf-8").split())


def test_the_power_is_that_of_rpact():
    theirs = pd.read_csv(DATA / "noninferiority_power.csv")
    ours = simulated(
        of_rpact(hazard_ratio=theirs["hazard_ratio"].tolist(), replicates=3000)
    ).summary
    errors = np.hypot(ours["mcse"], theirs["se"])
    assert (abs(ours["rate"] - theirs["simulated_power"]) < 3 * errors).all()
    assert ours["truth"].tolist() == pytest.approx(theirs["hazard_ratio"].tolist(), abs=0.01)
    assert ours["measure"].tolist() == ["type I error", "power", "power", "power"]


@pytest.mark.usefixtures("blank_pictures")
def test_each_rate_is_read_against_its_own_tests_estimand(tmp_path):
    tests = [MARGINAL, CONDITIONAL, "rmst(tau=4,margin=-0.5,adjusted=true)", "logrank"]
    result = simulated(monitored_study(hazard_ratio=[1, 1.3, 2], tests=tests) | QUICK)
    rows = result.summary.assign(ratio=np.exp(result.summary["theta"]).round(1))
    by_test = rows.set_index(["test", "ratio"]).sort_index()
    assert by_test.loc[MARGINAL, "measure"].tolist() == ["power", "power", "beyond the margin"]
    assert by_test.loc[CONDITIONAL, "measure"].tolist()[:2] == ["power", "type I error"]
    assert by_test.loc["logrank", "measure"].tolist() == ["type I error"] * 3
    assert 1.15 < by_test.loc[(MARGINAL, 1.3), "truth"] < 1.25
    assert by_test.loc["logrank", ["margin", "truth"]].isna().all(axis=None)
    assert set(result.differences.query("theta == 0")["test"]) == set(tests[1:3])

    text, power = report_of(result, tmp_path), by_test.loc[(MARGINAL, 1), "rate"]
    assert f"power to show non-inferiority of {power:.1%} at a hazard ratio of 1 (true" in text
    assert f"type I error of {power:.1%}" not in text and "▲ |" not in text
    assert re.search(
        rf"margin=1\.3\) +{by_test.loc[(MARGINAL, 1.3), 'truth']:.3f} +power", repr(result)
    )


def test_a_large_grid_has_its_true_values_in_a_table_of_their_own(tmp_path):
    study = of_rpact(n=list(range(500, 525)), replicates=5)
    del study["cases"]["one"]["analysis"]
    text = report_of(simulated(study), tmp_path)
    assert "true values, and what each rate is" in text and "1.000 (power)" in text
    assert re.search(r"a type I error of .* at a hazard ratio of 1.3 \(true hazard ratio 1\.", text)


def test_any_rejection_is_a_power_if_one_arm_is_inside_the_margin():
    result = simulated(study_of_arms(hazard_ratio=1.3, tests=[CONDITIONAL], replicates=5) | QUICK)
    assert result.comparisons["measure"].tolist() == ["power", "type I error"]
    assert result.summary[["measure", "truth"]].to_numpy().tolist() == [["power", 1]]


def test_check_warns_of_a_cell_that_misses_the_margin_and_names_one_that_meets_it(
    write_study, command
):
    def warnings(ratio):
        study = monitored_study(hazard_ratio=[1, ratio], tests=[MARGINAL, CONDITIONAL])
        return study, " ".join(command("check", write_study(study))[1].split())

    _, text = warnings(1.3)
    assert (
        text.count("Warning") == 1
        and f"{MARGINAL} estimates a true hazard ratio of about 1.2" in text
    )
    study, text = warnings(float(re.search(r"one near HR = ([\d.]+) would", text)[1]))
    assert "Warning" not in text
    assert simulated(study | QUICK).summary["measure"].tolist()[2] == "type I error"


def test_size_takes_no_effect_for_the_alternative(write_study, command):
    sizes = carsurv.find_size(of_rpact(), solve="events", replicates=2000, progress=False)
    schoenfeld = 4 * (1.959964 + 0.841621) ** 2 / math.log(1.3) ** 2
    assert sizes.loc[0, "lower"] < schoenfeld < sizes.loc[0, "upper"]
    study = monitored_study(hazard_ratio=1, tests=[MARGINAL, "logrank(margin=1.3,adjusted=true)"])
    status, out, _ = command("size", write_study(study), flags="--replicates 100")
    assert status == 0 and "is to show non-inferiority" in " ".join(out.split()) and "Saved" in out


def test_size_refuses_what_has_no_power():
    with pytest.raises(InputError, match="which is not inside its margin"):
        carsurv.find_size(of_rpact(), hazard_ratio=1.3)
    with pytest.raises(InputError, match="no effect to detect at θ = 0 for logrank; name those"):
        carsurv.find_size(of_rpact(tests=[MARGINAL, "logrank"]), hazard_ratio=1)
