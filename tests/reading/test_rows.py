"""Which rows are analysed: conditions, identifiers and ADaM's flags."""

import numpy as np
import pandas as pd
import plain
import pyreadstat
import pytest
from support import SIXTY

from carsurv import InputError, analyze


@pytest.fixture
def wide(clean):
    return clean.assign(
        site=np.resize(["north", "south", "east", "east, old", ""], 60),
        ecog=np.resize([0, 1, 2], 60),
        seen=pd.date_range("2021-01-01", periods=60).strftime("%d/%m/%Y"),
        weight=np.resize([70.5, np.nan, 5.4e-79], 60),
    ).assign(
        **{"age>65": np.where(clean["age"] > 65, "yes", "no"), "AE (choice=Rash)": [0, 1] * 30}
    )


@pytest.mark.parametrize(
    ("flags", "query"),
    [
        ("'age>=65'", "age >= 65"),
        ("'age < 65' --where 'age>49.5'", "49.5 < age < 65"),
        ("site=north,south", "site in ['north', 'south']"),
        ("'site=east, old'", "site == 'east, old'"),
        ("'site=north,east, old'", "site in ['north', 'east, old']"),
        ("site=", "site == ''"),
        ("'site!='", "site != ''"),
        ("'site!=north'", "site != 'north'"),
        ("""'site=north,""'""", "site in ['north', '']"),
        ("ecog=1,0", "ecog < 2"),
        ("ecog==1", "ecog == 1"),
        ("'weight>0'", "weight > 1"),
        ("'seen<2021-02-01'", "id <= 31"),
        ("'age>65=no'", "age <= 65"),
        ("'AE (choice=Rash)=1'", "id % 2 == 0"),
    ],
)
def test_conditions(run, wide, flags, query):
    found, kept = run(wide, f"--where {flags}"), wide.query(query)
    time, status, arm = (kept[name].to_numpy() for name in ("days", "status", "arm"))
    u, v = plain.logrank_parts(time, status == 1, arm == "drug", 0 * time)
    assert found.z == pytest.approx(u / v**0.5, abs=1e-12)
    assert len(kept) in found.noted("chosen rows")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("age", "quotes around < and >"),
        ("site=north,soth", "did you mean 'south'"),
        ("'age>old'", "with a number"),
        ("'site>3'", "expected a number"),
        ("'age>200'", "leaves no row"),
        ("ecog=", "it holds '0', '1', '2'"),
        ("'agee>3'", "did you mean 'age'"),
    ],
)
def test_mistakes_in_conditions(run, wide, flags, said):
    assert said in run(wide, f"--where {flags}").error


def test_conditions_in_python(wide):
    def n(where):
        columns = {"time": "days", "event": "status", "treatment": "arm", "control": "placebo"}
        return analyze(wide, **columns, design="simple", where=where).tests["logrank"].n

    assert n({"site": ["north", None], "ecog": [0, 1]}) == n(['site=north,""', "ecog<2"]) == 16
    assert n({"weight": None}) == n("weight=") == 20
    with pytest.raises(InputError, match="unknown value 'north,south'"):
        n({"site": "north,south"})


def test_a_repeating_form(run):
    assert run("blank_filter.csv", "--where redcap_repeat_instrument=").is_same()
    assert run("blank_filter.csv", "--drop-missing").is_same()


def test_two_rows_for_each_patient(run):
    assert "'case_submitter_id', lines 2, 3: '1' comes 2 times" in run("twice.tsv").error
    assert "comes 2 times" in run("twice.tsv", "--order case_submitter_id").error
    assert run("twice.tsv", "--where treatment_type=radiation").is_same()


@pytest.mark.parametrize("name", ["id", "Patient ID", "record_id", "SUBJID", "PatNo", "subject"])
def test_recognized_identifiers(run, clean, name):
    data = pd.concat([clean, clean[5:6]]).rename(columns={"id": name})
    assert f"{name!r}, lines 7, 62" in run(data).error


def test_an_identifier_that_is_not_recognized(run, clean):
    twice = pd.concat([clean, clean]).rename(columns={"id": "code"})
    assert "as if each patient had 2 rows" in run(twice).error
    assert run(twice, "--id ''").json["tests"]["logrank"]["n"] == 120
    assert "'code', lines 2, 62" in run(twice, "--id code").error


def test_the_patients_identifier_outranks_the_rows(run, clean):
    twice = pd.concat([clean, clean]).rename(columns={"id": "patient_id"}).assign(id=range(120))
    assert "'patient_id'" in run(twice).error


def test_numbers_that_start_again_in_each_centre(run, clean):
    data = clean.assign(id=np.arange(60) % 20, centre=np.arange(60) // 20)
    assert "--id id,centre" in run(data).error and run(data, "--id id,centre").is_same()
    renamed = data.rename(columns={"centre": "town"})
    assert "--id" in run(renamed).error
    for flags in ("--id town,id", "--id ''"):
        assert (found := run(renamed, flags)).is_same() and not found.warnings


def test_a_number_in_both_arms(run, clean):
    counted = clean.groupby("arm").cumcount() + 1
    assert "--id id,arm" in run(clean.assign(id=counted)).error
    assert run(clean.assign(id=counted), "--id id,arm").is_same()
    assert "comes 2 times" in run(clean.assign(id=counted * 7)).error


def test_values_on_separate_rows(run, clean):
    for flags in ("", "--drop-missing"):
        error = run("split_rows.csv", flags).error
        assert "no row is complete" in error and "--drop-missing" not in error
    some = pd.concat([clean[1:], pd.read_csv(SIXTY / "split_rows.csv")[:2].assign(id=1)])
    assert "no row is complete for '1'" in run(some[list(clean)], "--drop-missing").error


def test_a_remark_in_a_column_that_is_not_used(run):
    found = run((SIXTY / "clean.csv").read_bytes() + b",,,,mean 57.3\n")
    assert found.is_same() and found.noted("skipped rows") == [62]


def test_adams_flags_and_actual_treatment(run, clean, tmp_path):
    data = clean.assign(ITTFL="Y", SAFFL=["N", *"Y" * 59], ANL01FL=["", "", *"Y" * 58], DTHFL="")
    pyreadstat.write_xport(data.assign(TRT01A=clean["arm"]), tmp_path / "adtte.xpt")
    found = run(tmp_path / "adtte.xpt", "--treatment trt01a")
    assert found.is_same() and "SAFFL is not Y in 1 of the 60" in found.notes
    assert "ANL01FL is not Y in 2 of the 60" in found.notes and "TRT01P" in found.notes
    assert "ITTFL" not in found.notes and "DTHFL" not in found.notes
    notes = run(tmp_path / "adtte.xpt", "--where ANL01FL=Y").notes
    assert "is not Y" not in notes and "actually received" not in notes


def test_several_endpoints_of_different_patients(run, clean):
    assert "--where PARAMCD=OS" in run(clean.assign(PARAMCD=["OS", "PFS"] * 30)).error
