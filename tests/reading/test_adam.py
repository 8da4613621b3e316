"""ADSL joined to ADTTE, and Dataset-JSON."""

import gzip
import json
import shutil
import zlib

import pandas as pd
import pyreadstat
import pytest
import yaml
from adam import ADSL, ADTTE, FOLDER, PLAN, analysis
from hypothesis import given, settings
from hypothesis import strategies as st
from support import noted

import carsurv
from carsurv import InputError

pytestmark = pytest.mark.usefixtures("unmeasured", "few_futures")
DATES = "STARTDT", "ADT", "RANDDT"


def result(data=ADTTE, **changes):
    return analysis(data, **{"primary": "logrank(flexible=true)"} | changes).to_frame()


@pytest.fixture
def merged():
    return result(ADTTE.merge(ADSL), patients=None)


@given(seed=st.integers(0, 99))
@settings(max_examples=3)
def test_a_join_gives_the_merged_tables_result_in_any_order(seed):
    shuffled = [table.sample(frac=1, random_state=seed) for table in (ADTTE, ADSL)]
    assert result(shuffled[0], patients=shuffled[1]).equals(
        result(ADTTE.merge(ADSL), patients=None)
    )


def test_each_file_has_its_own_format_and_way_of_writing(tmp_path, merged):
    """They share a date, a number and a labelled code, each of which they write differently."""
    adtte = ADTTE.merge(ADSL[["USUBJID", "AGE", "SEX", "RANDDT"]])
    adtte["RANDDT"] = pd.to_datetime(adtte["RANDDT"]).dt.date
    adtte["SEX"] = adtte["SEX"].map({"F": 1, "M": 2})
    labels = {"SEX": {1: "F", 2: "M"}}
    pyreadstat.write_sav(adtte, tmp_path / "adtte.sav", variable_value_labels=labels)
    dates = pd.to_datetime(ADSL["RANDDT"]).dt.strftime("%d.%m.%Y")
    adsl = ADSL.assign(AGE=ADSL["AGE"] * 1.0, RANDDT=dates, KILOAGE=ADSL["AGE"] + 0.125)
    adsl.to_csv(tmp_path / "adsl.csv", sep=";", decimal=",")
    found = result(tmp_path / "adtte.sav", patients=tmp_path / "adsl.csv", covariates="KILOAGE")
    pd.testing.assert_frame_equal(found, merged)


def changed(row, column, value):
    table = ADSL.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("adsl", "message"),
    [
        (ADSL.drop(2), r"adtte.csv: column 'USUBJID', lines 6, 7: .*adsl.csv has no row .*1003"),
        (pd.concat([ADSL, ADSL[4:5]]), r"adsl.csv: column 'USUBJID', lines 6, 602: .* 2 times"),
        (
            changed(0, "TRT01P", "Placebo"),
            r"'TRT01P', lines 2, 3: .*'Drug', but 'Placebo' .*line 2",
        ),
        (changed(0, "TRT01P", None), r"'TRT01P', lines 2, 3: .*'Drug', but ''"),
        (ADSL.assign(ADT="2020-01-01"), "'ADT'.*must agree"),
        (changed(3, "USUBJID", None), r"adsl.csv: column 'USUBJID', line 5: .*missing"),
        (changed(3, "AGE", "old"), r"adsl.csv: column 'AGE', line 5: .*'old'"),
        (ADSL.rename(columns={"USUBJID": "who"}), "identifies a patient in both"),
        (ADSL.drop(columns="AGE"), r"adtte.csv and .*adsl.csv: unknown column 'AGE'"),
    ],
)
def test_a_mistake_is_named_by_its_own_file_and_line(adsl, message, tmp_path):
    adsl.to_csv(tmp_path / "adsl.csv", index=False)
    with pytest.raises(InputError, match=message):
        result(FOLDER / "adtte.csv", patients=tmp_path / "adsl.csv")


def test_several_columns_may_identify_a_patient(merged):
    def split(table):
        number = table["USUBJID"].str[4:].astype(int)
        return table.drop(columns="USUBJID").assign(town=number // 50, rank=number % 50)

    assert result(split(ADTTE), patients=split(ADSL), id=["town", "rank"]).equals(merged)


def test_a_patient_with_no_outcome_was_still_randomized_but_a_screening_failure_was_not():
    failures = ADSL[:9].assign(USUBJID=[f"X{k}" for k in range(9)], TRT01P="Screen Failure")
    kept = ADSL["USUBJID"][ADSL.index % 4 > 0]
    keys = {"primary": "logrank_design", "order": "RANDDT", "resamples": 200}
    found = analysis(
        ADTTE[ADTTE["USUBJID"].isin(kept)], patients=pd.concat([ADSL, failures]), **keys
    )
    whole = ADTTE.merge(ADSL).assign(kept=lambda table: table["USUBJID"].isin(kept))
    expected = analysis(whole, patients=None, where=["PARAMCD=OS", "kept=True"], **keys)
    assert found.tests == expected.tests and found.randomized == 600
    assert noted(found, "joined")[-2:] == [159, 150]


def test_that_holds_if_one_table_has_codes_for_the_arms(tmp_path):
    coded = ADTTE[20:].assign(TRT01P=ADTTE["TRT01P"].map({"Placebo": 0, "Drug": 1}))
    labels = {"TRT01P": {0: "Placebo", 1: "Drug"}}
    pyreadstat.write_sav(coded, tmp_path / "adtte.sav", variable_value_labels=labels)
    found = analysis(tmp_path / "adtte.sav", primary="logrank")
    assert (found.tests["logrank"].n, found.randomized, found.about.arms_in_file) == (590, 600, 2)


def test_a_plans_path_counts_from_its_folder_even_when_it_is_saved_elsewhere(
    command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FOLDER, "data")
    (tmp_path / "data/plan.yaml").write_text(yaml.safe_dump(PLAN | {"patients": "adsl.csv"}))
    start = "analyze data/adtte.csv --json --primary logrank"
    first = json.loads(command(flags=f"{start} --plan data/plan.yaml --save-plan a/plan.yaml")[1])
    assert json.loads(command(flags=f"{start} --plan a/plan.yaml")[1])["tests"] == first["tests"]
    assert first["provenance"]["patients"]["file"] == "data/adsl.csv"
    assert first["provenance"]["patients"]["sha256"] != first["provenance"]["sha256"]
    status, _, error = command(flags=f"{start} --plan a/plan.yaml --results data/adsl.csv --force")
    assert status == 2 and "the patients' file" in error


def test_a_forecast_joins_too_and_compares_no_arm():
    reasons = ADTTE.query("PARAMCD == 'OS'")[["USUBJID", "CNSDTDSC"]].assign(TRT01P="hidden")
    keys = {"as_of": "2023-03-31", "events": 300, "reason": "CNSDTDSC"}
    keys |= {"dropout_value": "Withdrew consent", "plan": PLAN | {"patients": None}}
    found = carsurv.forecast(FOLDER / "adtte.csv", **keys)
    apart = ADTTE.drop(columns="CNSDTDSC")
    assert carsurv.forecast(apart, patients=reasons, **keys).targets.equals(found.targets)


def rows_of(table):
    return json.loads(table.to_json(orient="values"))


def version_11(table):
    columns = [{"name": name, "label": f"The {name}", "dataType": "string"} for name in table]
    about = {"datasetJSONVersion": "1.1.0", "records": len(table), "name": "X", "columns": columns}
    return about | {"rows": rows_of(table)}


def version_10(table):
    """Its dates are SAS's, and each row starts with its number."""
    dates = table.columns.intersection(DATES)
    days = {k: (pd.to_datetime(table[k]) - pd.Timestamp(1960, 1, 1)).dt.days for k in dates}
    table = table.assign(**days).rename_axis("ITEMGROUPDATASEQ").reset_index()
    items = [{"name": k, **({"displayFormat": "DATE9."} if k in DATES else {})} for k in table]
    group = {"records": len(table), "name": "X", "items": items, "itemData": rows_of(table)}
    return {"datasetJSONVersion": "1.0.0", "clinicalData": {"itemGroupData": {"IG.X": group}}}


def by_lines(table):
    about = version_11(table)
    rows = about.pop("rows")
    return "\r\n".join(map(json.dumps, [about, *rows])).encode()


WRITERS = {
    "a.json": lambda table: json.dumps(version_11(table), indent=1).encode("utf-8-sig"),
    "b.JSON": lambda table: json.dumps(version_10(table)).encode(),
    "c.ndjson": by_lines,
    "d.ndjson.gz": lambda table: gzip.compress(by_lines(table)),
    "e.dsjc": lambda table: b"\x1f\x8b\x08\0\0\0\0\0" + zlib.compress(by_lines(table)),
    "f.dsjc": lambda table: zlib.compress(by_lines(table)),
    "g.dsjc": lambda table: gzip.compress(by_lines(table), mtime=0),
}


@pytest.mark.parametrize("name", WRITERS)
def test_dataset_json_gives_the_same_result(name, tmp_path):
    adtte, adsl = tmp_path / f"adtte-{name}", tmp_path / f"adsl-{name}"
    adtte.write_bytes(WRITERS[name](ADTTE))
    adsl.write_bytes(WRITERS[name](ADSL.astype({"AGE": str})))
    keys = {"looks": "2023-03-31", "planned_events": 200, "primary": "logrank(flexible=true)"}
    found = analysis(adtte, patients=adsl, **keys)
    assert found.tests == analysis(**keys).tests
    assert ("The AGE" in found.methods) == (name != "b.JSON")


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.json", ADTTE.to_json(orient="records").encode(), "not CDISC's Dataset-JSON"),
        ("a.json", ADTTE.to_json(orient="split").encode(), "not CDISC's Dataset-JSON"),
        ("a.json", json.dumps(version_11(ADTTE)).encode()[:-99], "line 1, character .* cut short"),
        ("a.ndjson", by_lines(ADTTE).rpartition(b"\n")[0], "1,199 rows, but says 1,200"),
        ("a.ndjson", by_lines(ADTTE) + b"\n[1]", "row 1201: expected a list of 9"),
        ("a.dsjc", zlib.compress(by_lines(ADTTE))[:-99], "truncated"),
        ("a.json", json.dumps(version_11(ADTTE) | {"records": 10**9}).encode(), "the limit is"),
    ],
    ids=range(7),
)
def test_other_or_damaged_json_is_refused(name, contents, message, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        analysis(tmp_path / name)
