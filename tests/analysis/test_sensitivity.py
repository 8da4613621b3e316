"""What finishes a study report: the conventional estimate, censoring, sets, and a tipping point."""

import json

import numpy as np
import pandas as pd
import pytest
from adam import ADSL, ADTTE, FOLDER, INTERIM, LEAVING, PLAN, WHOLE_PLAN, analysis
from crossed import PLANS, TRIAL, two_endpoints

import carsurv
from carsurv import InputError
from carsurv.analysis import sensitivity
from carsurv.inference.imputation import Imputations
from carsurv.inference.result import Failure
from carsurv.inference.testing.running import run_tests

pytestmark = pytest.mark.usefixtures("unmeasured", "blank_pictures", "few_futures")
SETS = {"sets": {"per_protocol": "PPROTFL=Y"}}
TIPPING = LEAVING | {"tipping_point": True, "primary": "logrank"}


@pytest.fixture(autouse=True)
def with_few_imputations(monkeypatch):
    monkeypatch.setattr(sensitivity, "Imputations", lambda *given: Imputations(*given, 10))


def numbers(result):
    return result.pvalue, result.estimate, result.lower, result.upper


def report_of(found, tmp_path):
    """Its body and its appendix."""
    found.report(tmp_path / "report.md")
    return (tmp_path / "report.md").read_text().split("## Appendix")


def test_the_conventional_analysis_is_rs():
    """survival 3.5's survdiff and coxph, with strata(ECOG, REGION)."""
    found = analysis(conventional=True, **SETS)
    assert numbers(found.tests[found.primary]) == numbers(found.sensitivity[0])
    assert [numbers(row) for row in found.sensitivity] == [
        pytest.approx((0.0004454259563, 0.6685010138, 0.5332135588, 0.8381137314)),
        pytest.approx((0.002950567686, 0.6974018773, 0.5493551906, 0.8853459235)),
    ]
    tied = analysis(ADTTE.assign(AVAL=np.ceil(ADTTE["AVAL"] / 90)), conventional=True)
    assert numbers(tied.tests[tied.primary]) == pytest.approx(
        (0.0004851197528, 0.6674432437, 0.5323259643, 0.8368565756)
    )


def test_conventional_is_a_shorthand_that_a_flag_replaces_and_a_saved_plan_spells_out():
    found = analysis(conventional=True, **SETS)
    spelled = {"primary": "logrank_stratified", "estimate": "cox(stratified=true)"}
    assert found.plan.items() >= spelled.items() and "conventional" not in found.plan
    again = carsurv.analyze(ADTTE, patients=ADSL, plan=found.plan)
    assert again.results.equals(found.results) and again.plan == found.plan
    other = carsurv.analyze(ADTTE, plan=PLAN | {"conventional": True}, primary="logrank")
    assert other.tests["logrank"].estimate_by is None
    assert (
        carsurv.analyze(ADTTE, plan=PLAN | {"primary": "cox"}, conventional=True).tests
        == found.tests
    )
    assert list(analysis(conventional=True, strata=None).tests) == ["logrank", "cox"]


@pytest.mark.parametrize("keys", [SETS, LEAVING | {"tipping_point": True}])
def test_a_saved_plan_gives_the_sensitivity_table_of_the_tests_that_were_left_to_carsurv(keys):
    found = analysis(**keys)
    assert {row.test for row in found.sensitivity} == set(found.tests) != {found.primary}
    assert carsurv.analyze(ADTTE, patients=ADSL, plan=found.plan).results.equals(found.results)


@pytest.mark.parametrize("over", [{"estimate": "cox"}, {"endpoints": {"os": {"estimate": "cox"}}}])
def test_another_estimate_does_not_take_away_the_conventional_primary_test(over):
    with pytest.raises(InputError, match="it chooses the `estimate` itself"):
        carsurv.analyze(ADTTE, plan=PLAN | {"conventional": True}, **over)


def test_an_estimate_may_be_of_another_kind_and_goes_to_the_primary_test_alone(tmp_path):
    found = analysis(
        primary="maxcombo", tests="logrank", estimate="rmst(tau=24)", show="hazard_ratio"
    )
    alone = analysis(tests=["logrank", "maxcombo", "rmst(tau=24)"]).tests
    expected = alone["maxcombo"].pvalue, *numbers(alone["rmst(tau=24)"])[1:]
    assert (
        numbers(found.tests["maxcombo"]) == expected and found.tests["logrank"] == alone["logrank"]
    )
    assert "the RMST difference was 2.18 months" in report_of(found, tmp_path)[0]


def test_with_looks_and_hypotheses_the_estimate_is_of_the_deciding_look():
    graph = {
        "whole": {"weight": 0.5},
        "old": {"weight": 0.5, "where": "AGE>=60", "planned_events": 200},
    }
    found = analysis(conventional=True, hypotheses=graph, earlier_looks="recomputed", **INTERIM)
    for tested in found.hypotheses.values():
        looks = INTERIM | {"looks": INTERIM["looks"][: tested.result_look]}
        where = ["PARAMCD=OS", *tested.where]
        [cox] = analysis(primary="cox(stratified=true)", where=where, **looks).tests.values()
        assert numbers(tested.result)[1:] == pytest.approx(numbers(cox)[1:])


def test_the_reasons_for_censoring_are_counted_by_arm():
    found = analysis(primary="logrank", **LEAVING).censoring
    expected = ADTTE.query("PARAMCD == 'OS'").groupby(["CNSDTDSC", "TRT01P"]).size()
    assert found["patients"].to_dict() == expected.to_dict()
    assert {*found.query("left_early").index.unique("reason")} == {*LEAVING["dropout_value"]}
    assert analysis(primary="logrank").censoring.empty


def test_a_status_may_hold_the_reasons_and_a_reason_may_be_missing():
    coded = ADTTE.assign(CNSR=ADTTE["CNSR"] + (ADTTE["CNSDTDSC"] == "Withdrew consent"))
    found = analysis(coded, primary="logrank", dropout_value=2).censoring
    assert found.query("left_early")["patients"].tolist() == [30, 21]
    blank = ADTTE.replace({"CNSDTDSC": {"Withdrew consent": None}})
    found = analysis(blank, primary="logrank", reason="CNSDTDSC").censoring
    assert found.loc["Not recorded", "patients"].tolist() == [30, 21]


def test_at_a_look_nothing_later_is_known():
    """The file as it stood then gives the same table, forecast and imputations."""
    cut = INTERIM["looks"][-1]
    then = ADTTE.copy()
    days = (pd.Timestamp(cut) - pd.to_datetime(then["STARTDT"])).dt.days + 1
    later = then["ADT"] > cut
    then.loc[later, ["ADT", "CNSR", "CNSDTDSC"]] = cut, 1, "Still followed at the cut"
    then["AVAL"] = then["AVAL"].mask(later, days)
    keys = TIPPING | INTERIM | {"rows_in_order": True}
    found, expected = (analysis(data, **keys) for data in (ADTTE, then))
    assert found.censoring.equals(expected.censoring) and found.forecast.equals(expected.forecast)
    for row, then in zip(found.tipping_point.rows, expected.tipping_point.rows, strict=True):
        assert numbers(row) == pytest.approx(numbers(then)) and len(found.forecast) == 2
    assert found.tipping_point.alpha == found.looks["logrank"][-1].bound_p


def test_a_set_is_the_primary_analysis_of_its_patients_and_is_not_primary(tmp_path):
    keys = {"primary": "logrank_design", "tests": ["logrank"], "resamples": 200}
    found = analysis(**keys, sets={"per_protocol": ["PPROTFL=Y", "AGE<80"]})
    within = analysis(**keys, where=["PARAMCD=OS", "PPROTFL=Y", "AGE<80"]).tests["logrank_design"]
    assert [(row.set, row.test, numbers(row)) for row in found.sensitivity] == [
        ("main", "logrank_design", numbers(found.tests["logrank_design"])),
        ("per_protocol", "logrank_design", numbers(within)),
        ("main", "logrank", numbers(found.tests["logrank"])),
    ]
    rows = found.results.query("set == 'per_protocol'")
    assert rows["n"].iloc[0] == within.n and not rows["is_primary"].any()
    assert report_of(found, tmp_path)[0].count("the hazard ratio was") == 1


def test_advice_is_for_the_terminal_and_the_appendix(monkeypatch, tmp_path):
    monkeypatch.setattr("carsurv.analysis.validity.MOST_PATIENTS", 5000)
    visits = ADTTE.assign(AVAL=np.ceil(ADTTE["AVAL"] / 1000))
    keys = {"where": "PARAMCD=PFS", "entry": None, "primary": "logrank_adjusted"}
    found = analysis(visits, **keys | SETS, tests="logrank")
    body, appendix = report_of(found, tmp_path)
    for advice in ("; use ", "ties=", "further patients"):
        assert advice not in body and advice in appendix and advice in " ".join(repr(found).split())


def test_a_close_call_has_one_p_value(monkeypatch):
    monkeypatch.setattr("carsurv.analysis.testing.MOST_RESAMPLES", 100_000)
    keys = {
        "primary": "logrank_design",
        "design": "minimization",
        "where": ["PARAMCD=OS", "AGE>70"],
        **SETS,
    }
    pvalue = analysis(**keys).tests["logrank_design"].pvalue
    found = analysis(**keys, confidence=1 - pvalue)
    assert found.sensitivity[0].resamples > 10_000
    assert numbers(found.sensitivity[0]) == numbers(found.tests["logrank_design"])


def test_a_set_with_one_arm_fails_and_says_so():
    [_, row] = analysis(primary="logrank", sets={"treated": "TRT01P=Drug"}).sensitivity
    assert "no patients on Placebo" in row.failure


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sets": {"pp": "PPROT=Y"}}, r"sets\.pp.*unknown column 'PPROT'"),
        ({"sets": {"pp": "PPROTFL=Q"}}, r"sets\.pp.*unknown value 'Q'"),
        ({"sets": {"pp": "PPROTFL"}}, r"sets\.pp"),
        ({"sets": {"pp": None}}, r"sets\.pp.*conditions"),
        ({"sets": {"main": "PPROTFL=Y"}}, "other than main"),
        ({"estimate": "maxcombo"}, "maxcombo has no estimate"),
        ({"conventional": True, "primary": "logrank"}, "only one of them"),
        ({"tipping_point": True}, "say who left early"),
        (TIPPING | {"primary": "maxcombo"}, "tipping_point.*maxcombo"),
        (TIPPING | {"primary": "logrank_rerandomization"}, "tipping_point.*rerandomization"),
        (TIPPING | {"primary": "logrank_bootstrap"}, "tipping_point.*bootstrap"),
        (TIPPING | {"dropout_value": "Moved"}, "unknown value 'Moved'"),
    ],
)
def test_refused(keys, message):
    with pytest.raises(InputError, match=message):
        analysis(**keys)


@pytest.mark.parametrize("limit", ["MOST_PATIENTS", "MOST_COLUMNS"])
def test_a_tipping_point_has_its_limits(limit, monkeypatch):
    monkeypatch.setattr(f"carsurv.inference.imputation.{limit}", 2)
    with pytest.raises(InputError, match=r"tipping_point.*the limit is 2"):
        analysis(**TIPPING | {"primary": "logrank_stratified"})


def test_the_tipping_point_is_the_least_delta_that_does_not_reject():
    found = carsurv.analyze(ADTTE, plan=WHOLE_PLAN)
    tipping = json.loads(json.dumps(found.to_dict(), allow_nan=False))["tipping_point"]
    rows = pd.DataFrame(tipping["rows"]).set_index("delta")
    assert 3 < tipping["delta"] < 10 and rows["estimate"].is_monotonic_increasing
    assert ((rows["pvalue"] <= 0.05) == (rows.index < tipping["delta"])).all()
    assert rows.loc[tipping["delta"], "pvalue"] < 0.06
    assert (tipping["treated_dropouts"], tipping["control_dropouts"]) == (47, 55)
    listed = found.results.query("table == 'tipping_point' and quantity == 'hazard ratio'")
    assert listed["estimate"].tolist() == rows["estimate"].tolist()


def test_flags_give_what_the_plan_gives(command):
    flags = """--where PARAMCD=OS --time AVAL --censor CNSR --entry STARTDT --time-unit days
        --treatment TRT01P --control Placebo --design permuted_block --strata ECOG,REGION
        --conventional --sets '{per_protocol: PPROTFL=Y}' --tipping-point --reason CNSDTDSC
        --dropout-value 'Withdrew consent,Lost to follow-up' --json"""
    files = FOLDER / "adtte.csv", "--patients", FOLDER / "adsl.csv"
    found = json.loads(command("analyze", *files, flags=flags)[1])
    keys = {"conventional": True, "primary": None, "convert_to": None, "covariates": None}
    expected = analysis(**TIPPING | SETS | keys).to_dict()
    assert all(found[key] == expected[key] for key in ("sensitivity", "tipping_point", "censoring"))


def test_if_nobody_left_every_delta_gives_the_primary_result(tmp_path):
    data = ADTTE.assign(CNSDTDSC=ADTTE["CNSDTDSC"].where(ADTTE["PARAMCD"] == "PFS", "Alive"))
    found = analysis(data, **TIPPING | {"primary": "logrank(flexible=true)"})
    expected = pytest.approx(numbers(found.tests[found.primary]))
    assert all(numbers(row) == expected for row in found.tipping_point.rows)
    assert found.tipping_point.delta is None and "No patient left" in report_of(found, tmp_path)[0]


def test_a_result_for_more_events_is_tipped_by_a_lower_hazard():
    tipping = analysis(control="Drug", **TIPPING).tipping_point
    assert 0.01 < tipping.delta < 1 and tipping.rows[0].estimate > tipping.rows[-1].estimate


def test_a_result_that_is_not_significant_tips_at_once(tmp_path):
    found = analysis(where=["PARAMCD=OS", "ECOG=0"], **TIPPING)
    assert found.tipping_point.delta == 1 and "no tipping point" in report_of(found, tmp_path)[0]


def test_no_sorting_or_unit_moves_the_tipping_point():
    found = analysis(**TIPPING).tipping_point
    other = analysis(ADTTE[::-1], **TIPPING, convert_to="years").tipping_point
    assert [numbers(row) for row in other.rows] == [pytest.approx(numbers(r)) for r in found.rows]


def test_the_nominal_level_allows_for_the_other_hypotheses():
    """Progression is rejected first and passes its alpha on, so survival has it all."""
    endpoints = {"os": {"where": "PARAMCD=OS"}, "pfs": {"where": "PARAMCD=PFS"}}
    graph = {"pfs": {"weight": 0.2, "passes": "os"}, "os": {"weight": 0.8}}
    found = analysis(where=None, endpoints=endpoints, hypotheses=graph, **TIPPING, **SETS)
    assert [h.tipping_point.alpha for h in found.hypotheses.values()] == [0.01, 0.05]
    assert all(len(h.sensitivity) == 2 for h in found.hypotheses.values())
    assert not any(part.sensitivity for part in found.parts)


@pytest.mark.parametrize("name", PLANS)
def test_it_all_works_with_arms_endpoints_populations_and_looks(name, tmp_path):
    data = two_endpoints()
    data["why"] = np.where(data["patient"] % 3, "done", "moved")
    keys = {"reason": "why", "dropout_value": "moved", "tipping_point": True, "estimate": "cox"}
    keys |= {"sets": {"low": "x<1.5"}, "drop_missing": True, "primary": "logrank_design"}
    found = carsurv.analyze(data, plan=TRIAL | PLANS[name] | keys)
    pairs = [pair for part in found.parts for pair in part.pairs]
    primaries = list(found.hypotheses.values()) or pairs
    for primary in primaries:
        own = primary.result if found.hypotheses else primary.tests[primary.primary]
        assert numbers(primary.sensitivity[0]) == numbers(own) and own.estimate_by == "cox"
        assert primary.sensitivity[1].n <= own.n and primary.tipping_point.rows[0].pvalue > 0
    assert report_of(found, tmp_path)[0].count("| Primary analysis |") == len(primaries)
    assert json.dumps(found.to_dict(), allow_nan=False) and repr(found) and len(found.results)


def test_a_committees_forecast_is_that_of_the_blinded_team(tmp_path):
    found = analysis(primary="logrank", **INTERIM | LEAVING)
    plan = PLAN | INTERIM | LEAVING
    blinded = carsurv.forecast(ADTTE, plan=plan, as_of="2023-03-31", confidence=0.95).targets
    assert found.forecast.equals(blinded.set_index("events").loc[[260, 310]])
    assert found.forecast["date"][310] in report_of(found, tmp_path)[0]
    wait = found.results.query("table == 'forecast' and quantity == 'wait'")["estimate"].iloc[-1]
    days = (pd.Timestamp(found.forecast["date"][310]) - pd.Timestamp("2023-03-31")).days
    assert wait * 365.25 / 12 == pytest.approx(days, abs=0.5)


def test_there_is_no_forecast_at_the_end_or_while_the_trials_size_is_unknown():
    keys = {"primary": "logrank", **INTERIM, **LEAVING}
    assert analysis(**keys, final=True).forecast.empty
    early = keys | {"looks": "2022-06-30"}
    found = analysis(**early)
    assert found.forecast.empty and any("still entering" in note for note in found.notes)
    assert not analysis(**early, n=600).forecast.empty


def test_there_is_no_forecast_from_two_of_several_arms():
    plan = TRIAL | PLANS["looks"] | {"treated": 1, "design": "simple", "planned_events": 300}
    found = carsurv.analyze(two_endpoints(), plan=plan, drop_missing=True)
    assert found.forecast.empty and any("some of the trial's arms" in n for n in found.notes)


def test_an_imputation_with_no_statistic_is_counted_and_shown(monkeypatch, tmp_path):
    def failing_once(wanted, *sides, **level):
        [results] = found = run_tests(wanted, *sides, **level)
        for result in results.values():
            result.failing(np.arange(len(result.statistic)) == 0, Failure.NO_VARIANCE)
        return found

    monkeypatch.setattr("carsurv.inference.imputation.run_tests", failing_once)
    found = analysis(**TIPPING)
    assert all(row.failed == 1 and row.pvalue > 0 for row in found.tipping_point.rows)
    assert "Left out 1 imputation" in report_of(found, tmp_path)[0]
