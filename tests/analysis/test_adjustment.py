"""A real trial with an adjusted primary test, or one against a margin."""

import re

import numpy as np
import pandas as pd
import plain
import pytest
from support import COLUMNS, DATA, simple_analysis

from carsurv import InputError, analyze

pytestmark = pytest.mark.usefixtures("unmeasured")
TRIAL = pd.read_csv(DATA / "untied.csv")
ADJUSTED = "logrank(adjusted=true)"


def analysis(primary=ADJUSTED, data=TRIAL, **options):
    options = {"design": "minimization", "tests": "logrank", "resamples": 200} | options
    return analyze(data, **COLUMNS | options, primary=primary)


def by_hand(data):
    """The adjusted z, and the share of the variance that is left."""
    time, event = data["months"].to_numpy(), data["died"].to_numpy(bool)
    treated = (data["arm"] != "placebo").to_numpy()
    weights = [lambda *_: 1.0]
    [u], [[v]], [phi], _ = plain.weighted(time, event, treated, 0 * time, weights)
    x = np.column_stack([plain.indicators(data["stage"], data["region"]), data["age"]])
    adjusted, left, _ = plain.ancova(u, v, phi, treated, x)
    return adjusted / left**0.5, left / v


def report_of(found, folder):
    found.report(folder / "report.md")
    return " ".join((folder / "report.md").read_text(encoding="utf-8").split())


def test_the_gain_is_a_share_of_the_variance_and_a_number_of_patients(tmp_path):
    found, (z, left) = analysis(), by_hand(TRIAL)
    result = found.tests[ADJUSTED]
    expected = z, 1 - left, len(TRIAL) / left - len(TRIAL)
    assert (result.statistic, result.variance_saved, result.patients_gained) == pytest.approx(
        expected
    )
    assert found.tests["logrank"].variance_saved is None
    assert "Adjustment reduced the variance by 22%." in report_of(found, tmp_path)
    assert re.search(r"21\.8% +84", str(found))


@pytest.mark.parametrize("primary", [ADJUSTED, "logrank_adjusted", "rmst(tau=24,adjusted=true)"])
def test_the_headline_the_figure_and_the_methods_give_the_adjusted_estimate(primary, tmp_path):
    found = analysis(primary)
    result, digits = found.tests[primary], 2 if "rmst" in primary else 3
    estimate = f"{result.estimand} {result.estimate:.{digits}f}"
    assert f"Primary test, {primary}: {estimate}" in " ".join(str(found).split())
    assert f"the adjusted {result.estimand} was {result.estimate:.{digits}f}" in report_of(
        found, tmp_path
    )
    legend = " ".join(
        text.get_text()
        for text in found.plot(show="hazard_ratio").findobj(lambda each: hasattr(each, "get_text"))
    )
    assert f"adjusted {estimate}" in legend
    assert f"{found.hazard_ratios['cox'].estimate:.3f}" not in legend
    assert f"Its {result.estimand} is the adjusted estimate" in found.methods


def test_named_terms_stand_for_the_working_model():
    data = TRIAL.assign(code=pd.factorize(TRIAL["region"])[0] * 7)
    named = "logrank(adjusted=[age,factor(code)])"
    found = analysis(named, data, strata="stage", covariates=[])
    assert found.tests[named].statistic == pytest.approx(by_hand(TRIAL)[0])
    with pytest.raises(InputError, match="agee"):
        analysis("logrank(adjusted=[agee])")


@pytest.mark.parametrize("primary", [ADJUSTED, "logrank(adjusted=[age])"])
def test_a_missing_term_costs_only_the_tests_that_need_it(primary, tmp_path):
    data = TRIAL.assign(age=TRIAL["age"].where(TRIAL.index >= 9))
    found = analysis(primary, data, drop_missing=True)
    assert found.tests == analysis(primary, data, missing_covariates="drop").tests
    assert found.tests[primary].statistic == pytest.approx(by_hand(TRIAL[9:])[0])
    assert [found.tests[name].n for name in (primary, "logrank")] == [291, 300]
    assert "but missing values cost it 9 patients." in report_of(found, tmp_path)


def test_subgroups_are_adjusted_as_the_primary_test_is():
    found = analysis(subgroups="region")
    rows = found.subgroups.loc["region"]
    for row in rows.itertuples():
        alone = analysis(data=TRIAL[TRIAL["region"] == row.Index]).tests[ADJUSTED]
        expected = alone.estimate, alone.lower, alone.upper
        assert (row.estimate, row.lower, row.upper) == pytest.approx(expected)
    assert len(rows) > 1 and "are adjusted as the primary test is" in found.methods


def test_each_of_several_arms_is_adjusted_on_its_own_pair():
    data = TRIAL.assign(arm=np.resize(["placebo", "low", "high"], len(TRIAL)))
    for arm, pair in analysis(data=data).comparisons.items():
        expected = by_hand(data[data["arm"].isin(["placebo", arm])])[0]
        assert pair.tests[ADJUSTED].statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("primary", "side", "verdict"),
    [
        ("logrank(margin=1.3)", "less", "1.3, non-inferiority is shown at a one-sided 2.5%"),
        ("logrank(margin=1.3)", "two-sided", "1.3, non-inferiority is shown at a two-sided 5%"),
        ("logrank(margin=0.8)", "less", "0.8, superiority by a margin is not shown"),
        ("logrank(margin=0.3)", "two-sided", "0.3, superiority by a margin is not shown"),
        ("cox(margin=0.5)", "greater", "0.5, non-inferiority is shown"),
        ("rmst(tau=24,margin=-1)", "less", "−1, non-inferiority is shown"),
    ],
)
def test_a_report_says_what_a_margin_shows(primary, side, verdict, tmp_path):
    found = simple_analysis(TRIAL, primary=primary, tests="logrank", alternative=side)
    assert f"With a margin of {verdict}" in " ".join(str(found).split())
    assert verdict in report_of(found, tmp_path) and "against the hypothesis that" in found.methods


def test_a_margin_moves_the_test_and_its_bounds_but_not_the_estimate():
    data = TRIAL.assign(entry=np.linspace(0, 12, len(TRIAL)))
    looks = {"entry": "entry", "looks": [15, 30], "planned_events": 220, "alternative": "less"}
    found = simple_analysis(
        data, primary="cox(margin=1.3)", tests="cox", earlier_looks="recomputed", **looks
    )
    for shifted, usual in zip(found.looks["cox(margin=1.3)"], found.looks["cox"], strict=True):
        se = np.log(usual.hazard_ratio) / usual.statistic
        assert shifted.statistic == pytest.approx(usual.statistic - np.log(1.3) / se)
        assert (shifted.hazard_ratio, shifted.bound) == (usual.hazard_ratio, usual.bound)
        assert shifted.bound_hazard_ratio == pytest.approx(1.3 * usual.bound_hazard_ratio)
    assert "crossed its non-inferiority bound" in " ".join(str(found).split())
