"""The results as flat records and as one long table, and the notes that go with them."""

import gc
import math
import pickle
from collections import Counter
from types import FunctionType, ModuleType
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from crossed import ENDPOINTS, PLANS, TRIAL, numbers_in, two_endpoints
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test
from support import DATA, noted

from carsurv import InputError, analyze
from carsurv.common.notes import Scope
from carsurv.common.references import Reference, citing
from carsurv.data.patients.table import PatientTable
from carsurv.data.source import Source
from carsurv.inference.statistics.logrank import FlemingHarrington
from carsurv.inference.testing.registry import METHODS

pytestmark = pytest.mark.usefixtures("unmeasured")
TABLE = two_endpoints()
KEYS = ["endpoint", "set", "hypothesis", "table", "arm", "subgroup", "level", "look", "time"]
FLAGS = "--time months --event died --treatment arm --control placebo --design simple "


def analysis(plan, data=TABLE, **keys):
    return analyze(data, drop_missing=True, **TRIAL | plan | keys)


@pytest.fixture(scope="module", params=PLANS)
def found(request):
    return analysis(PLANS[request.param], survival_at=3)


def test_every_number_of_the_json_is_in_the_long_table(found):
    def without_settings(value):
        settings = "design", "monitoring", "seed", "confidence", "resamples"
        if not isinstance(value, dict):
            return value
        return {k: without_settings(v) for k, v in value.items() if k not in settings}

    in_json = {each for each in numbers_in(without_settings(found.to_dict())) if each is not None}
    in_table = set(found.results.select_dtypes("number").astype(float).to_numpy().ravel())
    assert len(in_json) > 50 and in_json <= in_table


def test_a_rows_place_tells_it_from_every_other(found):
    """But for a hypothesis's bounds, which repeat for each level that it may hold."""
    rows = found.results.query("table != 'bounds'")
    assert not rows.duplicated([*KEYS, "method", "quantity"]).any()


def test_results_hold_no_patient(found):
    seen, waiting = set(), [found]
    while waiting:
        if id(each := waiting.pop()) in seen or isinstance(each, type | FunctionType | ModuleType):
            continue
        assert not isinstance(each, Source | PatientTable)
        seen.add(id(each))
        waiting += gc.get_referents(each)
    assert len(seen) > len(found.records)


def test_results_can_be_pickled(found):
    assert pickle.loads(pickle.dumps(found)).results.equals(found.results)


def test_rows_agree_with_lifelines():
    rows = analysis(PLANS["populations"], primary="cox").results
    data = TABLE.query("kind == 'late' and arm != 1").dropna(subset="time")
    [cox] = rows.query(
        "endpoint == 'late' and arm == '2' and table == 'hazard_ratios' and method == 'cox' "
        "and quantity == 'hazard ratio'"
    ).itertuples()
    fit = CoxPHFitter().fit(data.assign(arm=data["arm"] / 2), "time", "event", formula="arm")
    assert (cox.control, cox.n, cox.events) == ("0", len(data), data["event"].sum())
    limits = np.exp(fit.confidence_intervals_.iloc[0]).tolist()
    expected = [fit.hazard_ratios_.iloc[0], *limits]
    assert [cox.estimate, cox.lower, cox.upper] == pytest.approx(expected, rel=1e-4)

    rows = analysis(PLANS["populations"], primary="logrank").results
    [high] = rows.query("hypothesis == 'high' and pvalue > 0").itertuples()
    one, other = (each for _, each in data.query("x >= 0").groupby("arm"))
    test = logrank_test(one["time"], other["time"], one["event"], other["event"])
    assert (high.set, high.n) == ("x>=0", len(one) + len(other))
    assert high.pvalue == pytest.approx(test.p_value) and high.alternative == "two-sided"


def test_a_time_has_its_unit_and_one_that_is_not_reached_says_so():
    rows = analysis(PLANS["looks"], time_unit="months", where="kind=late", looks=8).results
    medians = rows.query("table == 'arms' and quantity == 'q75'")
    assert medians["estimate"].isna().all() and set(medians["remark"]) == {"not reached"}
    with_unit = set(rows.query("unit == 'months'")["quantity"])
    assert with_unit == {"RMST difference", "rmst", "median_follow_up", "q25", "median", "q75"}
    assert set(rows["date"]) == {"8"}


@pytest.mark.parametrize(
    ("ending", "read"),
    [("csv", pd.read_csv), ("xlsx", pd.read_excel), ("parquet", pd.read_parquet)],
)
def test_the_file_has_the_table(command, tmp_path, ending, read):
    path, flags = tmp_path / f"results.{ending}", FLAGS + "--subgroups age>=60"
    for _ in range(2):  # It replaces its own.
        assert command("analyze", DATA / "tied.csv", "--results", path, flags=flags)[0] == 0
    keys = dict(zip(*[iter(flags.replace("--", "").split())] * 2, strict=True))
    expected, written = analyze(DATA / "tied.csv", **keys).results, read(path)
    assert list(written) == list(expected) and "≥ 60" in set(written["level"])
    numbers = expected.select_dtypes("number").astype(float)
    np.testing.assert_allclose(written[numbers.columns].astype(float), numbers, rtol=1e-14)


def test_no_file_is_lost_and_no_text_becomes_a_formula(command, tmp_path):
    trial = tmp_path / "trial.csv"
    pd.read_csv(DATA / "tied.csv").replace({"drug": "=1+1"}).to_csv(trial, index=False)
    (tmp_path / "mine.csv").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, cause in [("trial.csv", "trial's file"), ("mine.csv", "--force"), ("a.txt", ".xlsx")]:
        assert cause in command("analyze", trial, "--results", tmp_path / name, flags=FLAGS)[2]
    assert "formula" in command("analyze", trial, "--results", tmp_path / "a.csv", flags=FLAGS)[2]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    command("analyze", trial, "--results", tmp_path / "a.xlsx", flags=FLAGS)
    assert "=1+1" in set(pd.read_excel(tmp_path / "a.xlsx")["arm"])


def test_each_endpoints_outcome_is_decoded_once(monkeypatch):
    read, distinct = Counter(), Source.distinct
    monkeypatch.setattr(
        Source, "distinct", lambda s, name: read.update([name]) or distinct(s, name)
    )
    analysis(PLANS["populations at looks"], data=TABLE.astype({"time": str}))
    assert read["event"] == read["time"] == len(ENDPOINTS)


def test_a_population_is_its_endpoint_with_a_where():
    keys = {"where": "kind=late", "treated": 2, "primary": "logrank_design", "tests": ()}
    masked = analysis(keys, hypotheses={"high": {"weight": 1, "where": "x>=0"}})
    alone = analysis(keys, where=["kind=late", "x>=0"]).tests["logrank_design"]
    assert masked.hypotheses["high"].result == alone


def test_a_population_needs_its_terms_only_for_its_own_patients():
    data = TABLE.query("kind == 'early'").assign(dose=lambda rows: rows["x"].where(rows["x"] >= 0))
    high = {"weight": 1, "arm": 1, "test": "logrank(adjusted=[dose])"}
    keys = TRIAL | {"missing_covariates": "drop"}
    found = analyze(data, **keys, hypotheses={"high": high | {"where": "x>=0"}})
    assert not noted(found, "dropped")
    assert found.hypotheses["high"].result.n == len(data.query("x >= 0 and arm < 2"))
    assert noted(analyze(data, **keys, hypotheses={"high": high}), "dropped")


def test_a_population_that_nobody_has_entered_has_no_statistic_at_that_look():
    late = {"weight": 1, "arm": 1, "where": "entry>=9", "planned_events": 60}
    keys = {"where": "kind=early", "entry": "entry", "looks": [8, 40], "hypotheses": {"late": late}}
    first, last = analysis(keys).hypotheses["late"].looks
    assert (first.patients, first.crossed) == (0, False) and first.failure
    assert math.isfinite(last.statistic)


def test_one_arms_selective_gaps_are_refused_though_the_others_hide_them():
    data = TABLE.query("kind == 'early'").copy()
    data["event"] = (data.index % 5 > 0) ^ (data["arm"] == 2)
    data.loc[(data["arm"] == 2) & ~data["event"], "time"] = np.nan
    data = pd.concat([data, data.query("arm == 1").assign(event=False, patient=None)])
    with pytest.raises(InputError, match="dropping would bias"):
        analysis({}, data)


def test_so_are_a_populations():
    data = TABLE.query("kind == 'early'").assign(event=lambda rows: rows.index % 2)
    data.loc[(data["x"] > 0.7) & (data["event"] == 0), "time"] = np.nan
    assert analysis({}, data).arms["patients"].sum() == data["time"].count()
    with pytest.raises(InputError, match="dropping would bias"):
        analysis({}, data, hypotheses={"high": {"weight": 1, "arm": 1, "where": "x>0.7"}})


class TestNotes:
    def test_each_is_said_once(self, found):
        texts = {each.text for each in found.remarks}
        said = [*found.notes, *found.warnings]
        assert all(sum(line.endswith(text) for line in said) == 1 for text in texts)
        assert len(said) == len(texts)

    def test_each_has_the_scope_of_what_it_is_about(self):
        found = analysis(PLANS["endpoints"])
        scopes = {(each.kind, each.scope) for each in found.remarks}
        assert {("dropped", Scope("late")), ("status", Scope("early"))} <= scopes
        assert ("dropped", Scope("early")) not in scopes
        assert all(each.scope.arm for each in found.remarks if "A pair" in each.text)
        assert [line[:9] for line in found.notes if "Dropped" in line] == ["For late:"] * 3
        assert not any("Dropped" in line for line in found.endpoints["early"].notes)
        assert sum(line.startswith("Dropped") for line in found.endpoints["late"].notes) == 3

    def test_one_of_a_single_arm_names_it(self):
        data = TABLE.copy()
        data.loc[(data["arm"] != 2) & (data["kind"] == "late") & (data.index % 9 > 0), "event"] = 0
        found = analysis({"endpoints": ENDPOINTS}, data)
        [few] = (each for each in found.remarks if each.kind == "few events")
        assert (
            few.scope == Scope("late", "1") and f"For arm 1 in late: {few.text}" in found.warnings
        )
        arms = found.endpoints["late"].comparisons
        assert few.text in arms["1"].warnings and few.text not in arms["2"].warnings


@pytest.mark.parametrize("name", PLANS)
def test_the_answer_is_printed_first_and_the_notes_last(name):
    found = analysis(PLANS[name])
    lines, first = str(found).splitlines(), found.parts[0].pairs[0]
    answer = next(iter(found.hypotheses), found.parts[0].primary)
    assert answer in lines[0] and not lines[0].startswith(tuple(found.notes))
    assert lines.index(found.notes[0]) > max(k for k, line in enumerate(lines) if "Median" in line)
    assert ("cox_stratified" in str(found)) == (first is found) and "cox_stratified" in str(first)


@pytest.mark.usefixtures("forgetting_plugins")
def test_a_new_statistic_needs_only_its_class_and_its_registration(tmp_path):
    source = Reference("Tarone and Ware, 1977", "Tarone RE, Ware J. Biometrika 1977;64:156–160.")

    class Early(FlemingHarrington):
        title, explanation = "early", citing("It stresses early events ({}).", source)
        method: Literal["early"] = "early"

    METHODS["early"] = Early
    found = analysis(PLANS["part of a pair"], primary="early(rho=0.5,gamma=0,variance=design)")
    found.report(tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "design-calibrated early test (ρ = 0.5, γ = 0)" in text and Early.explanation in text
    assert "Tarone RE" in text and "Fleming TR" not in text
    assert found.primary in set(found.results["method"])
