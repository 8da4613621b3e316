"""What a real trial gets with no test named, and the flexible test among other features."""

import numpy as np
import pandas as pd
import pytest
from support import DATA, default_analysis, noted

import carsurv
from carsurv import InputError
from carsurv.inference import flexible_columns
from carsurv.inference.testing.registry import FLEXIBLE, FLEXIBLE_EXACT

CURVED = pd.read_csv(DATA / "curved.csv")
REFERENCE = pd.read_csv(DATA / "flexible.csv").query("test == 'logrank'")["z"].tolist()
KEYS = {"design": "permuted_block", "strata": ["stage", "sex"], "covariates": ["age", "marker"]}
STRATIFIED, CALIBRATED = "logrank_stratified", "logrank_calibrated"
LOOKS = {"entry": "patient", "looks": [300, 500], "planned_events": 270, "resamples": 99}


def analysis(data=CURVED, **options):
    return default_analysis(data, **KEYS | options)


@pytest.mark.parametrize(
    ("options", "others", "primary"),
    [
        ({}, [STRATIFIED, CALIBRATED], FLEXIBLE),
        ({"design": "minimization"}, [STRATIFIED], FLEXIBLE),
        ({"design": "simple", "strata": ()}, [], FLEXIBLE),
        ({"design": "simple", "strata": (), "covariates": (), "order": "patient"}, [], "logrank"),
        ({"design": "urn", "strata": (), "covariates": ()}, [], CALIBRATED),
        (
            {"design": "urn", "strata": (), "covariates": (), "order": "patient"},
            [CALIBRATED],
            FLEXIBLE,
        ),
        (LOOKS, [STRATIFIED, CALIBRATED], FLEXIBLE),
        (LOOKS | {"design": "urn", "strata": (), "covariates": (), "entry": "day"}, [], CALIBRATED),
    ],
)
def test_the_short_set(options, others, primary, unmeasured):
    found = analysis(CURVED.assign(day=290), **options)
    assert [*found.tests] == [*dict.fromkeys(["logrank", *others, primary])]
    assert found.primary == primary and found.tests[primary].is_valid


def test_with_competing_events_it_has_grays_test(unmeasured):
    data = CURVED.assign(event=CURVED["event"] * (1 + (CURVED.index % 4 == 0)))
    found = analysis(data, event_value=1, competing_value=2)
    assert [*found.tests][-2:] == ["gray", "gray(flexible=true)"] and found.primary == FLEXIBLE


def test_the_wide_set_has_its_own_primary_test_and_the_other_hazard_ratios(tmp_path, unmeasured):
    for default_tests, count, primary in ((False, 4, FLEXIBLE), (True, 10, "logrank_design")):
        found = analysis(default_tests=default_tests, resamples=99)
        found.report(path := tmp_path / "report.md")
        assert (len(found.tests), found.primary) == (count, primary)
        for text in (str(found), path.read_text(encoding="utf-8")):
            assert ("from other models" in text) == default_tests
        assert len(found.hazard_ratios) == 5


def test_the_order_counts_only_if_it_is_stated(unmeasured):
    unknown, known = REFERENCE
    for data, options, expected in (
        (CURVED, {}, unknown),
        (CURVED.sort_values("time"), {}, unknown),
        (CURVED, {"rows_in_order": True}, known),
        (CURVED.sort_values("time"), {"order": "patient"}, known),
        (CURVED.sort_values("time"), {"entry": "patient", "design": "simple"}, known),
    ):
        found = analysis(data, **options)
        assert found.tests[FLEXIBLE].statistic == pytest.approx(expected, abs=1e-6)
        assert ("curves of the order of arrival" in found.methods) == (expected == known)
        assert ("no drift is adjusted for" in str(found)) == (expected == unknown)


@pytest.mark.parametrize("tests", [{}, {"primary": "rmst(tau=15,flexible=true)"}])
def test_an_order_that_follows_the_outcome_is_refused_under_a_fair_coin_too(tests):
    with pytest.raises(InputError, match="too closely to be that of their arrival"):
        analysis(CURVED.sort_values("time"), design="simple", rows_in_order=True, **tests)


def test_the_methods_name_the_skews_correction_only_at_an_unequal_allocation(unmeasured):
    equal, unequal = (analysis(design=f"simple(allocation={pi})").methods for pi in (0.5, 0.6))
    assert "Hall, 1992" in unequal and "Hall" not in equal
    assert "flexibly adjusted log-rank test is reported" in equal and "cos(πjr)/j" in equal


def test_a_subgroup_is_the_flexible_test_on_its_rows(unmeasured):
    table = analysis(subgroups="sex", order="patient").subgroups
    alone = analysis(CURVED.query("sex == 1"), order="patient").tests[FLEXIBLE]
    row = table.loc["sex", "1"]
    assert (row.estimate, row.lower, row.upper) == pytest.approx(
        (alone.estimate, alone.lower, alone.upper)
    )


def test_arms_and_hypotheses_take_it_by_default(unmeasured):
    data = CURVED.assign(arm=CURVED["arm"] * (1 + CURVED.index % 2))
    graph = {"low": {"arm": 1, "weight": 1, "passes": "high"}, "high": {"arm": 2, "where": "sex=1"}}
    found = analysis(data, design="simple(ratio=[2,1,1])", hypotheses=graph)
    pair = data.query("arm != 1 and sex == 1")
    alone = analysis(pair, design="simple(allocation=1/3)").tests[FLEXIBLE]
    assert [each.test for each in found.hypotheses.values()] == [FLEXIBLE] * 2
    assert found.hypotheses["high"].result.statistic == pytest.approx(alone.statistic)


def test_past_its_limit_the_default_is_another_test(monkeypatch, unmeasured):
    monkeypatch.setattr(flexible_columns, "MOST_COLUMNS", 20)
    found = analysis(design="minimization", resamples=99)
    assert found.primary == "logrank_design" and 29 in noted(found, "default tests")
    with pytest.raises(InputError, match="29 columns"):
        analysis(primary=FLEXIBLE)


def blocked(n, log_hazard, allocation=0.5):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(2, size=n), "b": rng.integers(2, size=n), "event": 1})
    design = carsurv.PermutedBlock(allocation=allocation)
    arm = carsurv.randomize(data, design=design, strata=["a", "b"], seed=1, control=0, treated=1)
    time = rng.exponential(size=n) / np.exp(log_hazard(data))
    return data.assign(arm=arm, time=time), {"design": design, "strata": ["a", "b"]}


def test_linear_terms_are_not_called_valid_where_their_level_is_too_low():
    data, keys = blocked(200, lambda data: 2.0 * (data["a"] == data["b"]))
    found = default_analysis(data, **keys, tests="logrank(adjusted=true)")
    [linear] = found.tests.values()
    assert linear.level < 0.02 and not linear.is_valid
    assert linear.validity == f"conservative here; use {FLEXIBLE}"
    assert found.primary is None and f"Run {FLEXIBLE}." in str(found)


def test_where_its_level_is_too_high_the_default_is_its_rerandomization_test():
    data, keys = blocked(48, lambda data: 0 * data["a"], allocation=0.75)
    data["event"] = data["time"] < data["time"].quantile(0.3)
    found = default_analysis(data, **keys, alternative="less", resamples=999)
    assert found.tests[FLEXIBLE].validity == f"liberal here; use {FLEXIBLE_EXACT}"
    assert found.primary == FLEXIBLE_EXACT
    assert carsurv.analyze(data, plan=found.plan).tests == found.tests
    assert FLEXIBLE_EXACT not in default_analysis(data, **keys, alternative="greater").tests
