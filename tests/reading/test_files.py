import csv
import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import COLUMNS, DATA

from carsurv import InputError
from carsurv.analysis.design import design_for
from carsurv.data.columns.covariates import strata_of
from carsurv.data.files.opening import read_file
from carsurv.data.patients.arms import find_arms
from carsurv.data.patients.rows import choose_rows
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import read_patients

CLEAN = pd.read_csv(DATA / "tied.csv")
TEXT = (DATA / "tied.csv").read_text()


def read(path, sheet=None, decimal=None, encoding=None, **changes):
    columns = ColumnRoles(**COLUMNS | changes, rows_in_order=True)
    source = read_file(path, columns.names, sheet, decimal, encoding)
    rows = choose_rows(source, roles := columns.found_in(source))
    _, compared = design_for(
        {"method": "simple", "allocation": 0.5},
        arms := find_arms(rows.selected, roles),
        roles,
        None,
    )
    return read_patients(rows, roles, arms.by_row(compared))


def saved(tmp_path, content, ending="dat"):
    path = tmp_path / f"trial.{ending}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(trial):
    rows = trial.by_arrival()
    assert trial.time[rows].tolist() == CLEAN["months"].tolist()
    assert trial.event[rows].tolist() == (CLEAN["died"] == 1).tolist()
    assert trial.arm[rows].tolist() == (CLEAN["arm"] == "drug").tolist()
    np.testing.assert_array_equal(trial.covariates[-1].values[rows], CLEAN["age"])
    assert len(strata_of(trial.strata, rows)[1]) == CLEAN.groupby(["stage", "region"]).ngroups


FORMS = {
    "utf-16 tabs": CLEAN.to_csv(sep="\t", index=False).encode("utf-16"),
    "bom and crlf": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": TEXT.replace("\n", "\r"),
    "quoted decimal commas": CLEAN.to_csv(decimal=",", quoting=csv.QUOTE_ALL),
    "sep line": "sep=;\n" + CLEAN.to_csv(sep=";", index=False),
    "aligned": CLEAN.to_string(index=False),
    "R's write.table": CLEAN.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "padded": TEXT.replace(",", " , "),
    "title with a lone quote": 'The 5" study, final\n"see notes\n\n' + TEXT + "\n,,,,,,\n",
    "capital headings": TEXT.replace("months,died", "Months ,DIED"),
    "repeated headings": TEXT + TEXT.split("\n")[0],
    "true and false": CLEAN.assign(died=CLEAN["died"] == 1).to_csv(float_format="%.2f"),
    "float status": CLEAN.astype({"died": float}).to_csv(sep=";", decimal=",", float_format="%.3f"),
    "stray spellings": TEXT.replace("III", "ＩＩＩ", 1).replace("north", "North.", 1),
    "padded quotes": CLEAN.to_csv(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "bars": CLEAN.to_csv(sep="|"),
    "tabs and spaces": TEXT.replace(",", "\t", 2).replace(",", "  "),
    "a long preamble": "# Exported on 4 January by the data centre\n" * 90 + TEXT,
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert_clean(read(saved(tmp_path, FORMS[form])))


WRITERS = {
    "xlsx": lambda path: CLEAN.to_excel(path, startrow=2, startcol=1, index=False),
    "parquet": lambda path: CLEAN.astype({"arm": "category"}).to_parquet(path),
    "old.dta": lambda path: CLEAN.to_stata(path, version=114),
    "labelled.dta": lambda path: CLEAN.astype({"arm": "category"}).to_stata(path, version=118),
    "XPT": lambda path: pyreadstat.write_xport(CLEAN, path, file_format_version=5),
    "sav": lambda path: pyreadstat.write_sav(CLEAN, path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_binary_formats_whole_packed_misnamed_and_cut_short(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"whole.{ending}")
    data = path.read_bytes()
    assert_clean(read(path))
    assert_clean(read(saved(tmp_path, gzip.compress(data), f"{ending}.gz")))
    with pytest.raises(InputError, match=r"trial\.dat.*save it as \.xlsx, .* with that ending"):
        read(saved(tmp_path, data))
    with pytest.raises(InputError, match=rf"trial\.{ending}"):
        read(saved(tmp_path, TEXT, ending))
    with pytest.raises(InputError, match=rf"trial\.{ending}"):
        read(saved(tmp_path, data[: len(data) * 3 // 4 + 3], ending))


def test_value_labels_outrank_codes(tmp_path):
    labels = {"died": {1: "Dead", 2: "Alive"}}
    pyreadstat.write_dta(
        CLEAN.assign(died=2 - CLEAN["died"]), tmp_path / "t.dta", variable_value_labels=labels
    )
    assert_clean(read(tmp_path / "t.dta"))


def test_a_labelled_covariate_is_categories(tmp_path):
    CLEAN.astype({"region": "category"}).to_stata(tmp_path / "t.dta")
    assert read(tmp_path / "t.dta", covariates=["region"]).covariates[0].is_factor


def test_two_fitting_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        CLEAN.head(50).to_excel(book, sheet_name="interim")
        CLEAN.to_excel(book, sheet_name="final")
    with pytest.raises(InputError, match="name one with sheet"):
        read(tmp_path / "t.xlsx")
    assert_clean(read(tmp_path / "t.xlsx", "final"))


@pytest.mark.parametrize(("mark", "cell"), [(",", "1.250"), (".", "1,250")])
def test_thousands_or_decimals(tmp_path, mark, cell):
    text = f"months;died;arm;age\n{cell};1;drug;40\n950;1;placebo;50\n"
    bare = {"strata": [], "covariates": []}
    with pytest.raises(InputError, match=r"line 2.*decimal="):
        read(saved(tmp_path, text), **bare)
    assert read(saved(tmp_path, text), decimal=mark, **bare).time[0] == 1250
    assert read(saved(tmp_path, text.replace("40", f"40{mark}5")), **bare).time[0] == 1250


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("63.1", "6x.1", "'age', line 3: expected a number"),
        ("63.1", "63,1", "line 3: 8 cells"),
        ("drug,30,0", "drug,-30,0", "'months', line 3: a time must not be negative"),
        ("drug,30,0", "drug,30,2", "line 3: .*found '0', '1', '2'"),
        ("drug,30,0", "durg,30,0", "treated="),
        ("drug,30,0", "NA,30,0", "'arm', line 3: the value is missing"),
        ("drug,30,0", '"drug,30,0', "line 3: a quote"),
        ("patient", "age", "2 columns are called 'age'"),
        ("months", "month", "did you mean 'month'"),
    ],
)
def test_mistakes_name_their_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, TEXT.replace(old, new, 1)))


def test_dates_give_the_order_unless_ambiguous(tmp_path):
    dates = pd.date_range("2024-01-01", periods=len(CLEAN))
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y"):
        assert_clean(
            read(
                saved(tmp_path, CLEAN.assign(day=dates.strftime(form))[::-1].to_csv()), order="day"
            )
        )
    with pytest.raises(InputError, match="day or the month"):
        read(
            saved(tmp_path, CLEAN.assign(day=["01/02/2024", "02/01/2024"] * 60).to_csv()),
            order="day",
        )
