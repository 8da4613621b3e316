"""What each format can hide, and the limits."""

import gzip
import io
import re
import tracemalloc
import zipfile
from functools import partial

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import SIXTY

from carsurv.data.files import grids, text, workbook

CSV = (SIXTY / "clean.csv").read_bytes()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def with_notes(notes):
    """clean.csv with a last column, whose cells are written as they are."""
    lines = CSV.splitlines()
    cells = {0: b"note"} | notes
    return b"".join(line + b"," + cells.get(k, b"") + b"\n" for k, line in enumerate(lines))


@pytest.mark.parametrize(
    "name", ["zipped.csv.zip", "unused_date.xpt", "clean.sas7bdat", "openxlsx.xlsx"]
)
def test_files_that_give_the_same(run, name):
    assert run(name).is_same()


def test_a_truncated_sas7bdat(run):
    data = (SIXTY / "clean.sas7bdat").read_bytes()[:-3000]
    assert "trial.sas7bdat: the file is damaged" in run(data, ending="sas7bdat").error


def test_packed_files(run):
    assert run(gzip.compress(CSV), ending="csv.gz").is_same()
    run = partial(run, ending="zip")
    assert run(zipped({"d/": "", "d/t.csv": CSV, "__MACOSX/d/._t.csv": "x"})).is_same()
    assert run(zipped({"t.xpt": (SIXTY / "unused_date.xpt").read_bytes()})).is_same()
    two = zipped({"t.csv": CSV, "old.csv": CSV[:300]})
    assert "'t.csv', 'old.csv'; name one with --sheet" in run(two).error
    assert run(two, "--sheet t.csv").is_same()
    assert "within another" in run(zipped({"t.zip": two})).error


def test_other_workbooks(run):
    assert "the file is empty" in run(b"", ending="xlsx").error
    assert run(CSV.replace(b",", b"\t"), ending="xls").is_same()
    assert "save it as .xlsx" in run(b"\xd0\xcf\x11\xe0" + bytes(508), ending="xls").error
    assert "save it as .xlsx" in run(zipped({"mimetype": "ods"}), ending="ods").error


@pytest.mark.parametrize(
    "notes",
    [
        {3: b"x" * 140_000},
        {3: b'"' + b"a, b\n" * 30_000 + b'"'},
        {3: b'"Big" problem'},
        {3: b'5"', 7: b'6"'},
        {3: b"a\0b"},
    ],
    ids=["long", "many lines", "after a quote", "inches", "null"],
)
def test_a_column_that_is_not_used_refuses_nothing(run, notes):
    assert run(with_notes(notes)).is_same()


@pytest.mark.parametrize(
    "notes",
    [
        {3: b'"see below'},
        {3: b'"see below', 4: b'5"'},
        {3: b'"see below', 7: b'"a, b"'},
        {3: b'"see below', 5: b"a\n\n# A comment", 7: b'5"'},
    ],
    ids=["never closed", "closed by another", "before a quoted cell", "around a comment"],
)
def test_a_stray_quote_swallows_no_patient(run, notes):
    assert "line 4: a quote is out of place" in run(with_notes(notes)).error


def test_a_stray_quote_shifts_no_cell(run):
    data = b'a,b,days,status,arm,c,d\n"see,"x",5,1,drug,drug,1\n'
    assert "line 2: a quote is out of place" in run(data).error


def test_a_file_that_ends_within_quotes(run):
    assert "line 62: a quote is out of place" in run(CSV + b'61,drug,5,1,"4').error


def test_lines_are_counted_through_a_cell_of_several(run):
    data = with_notes({3: b'"a\nb"'}) + b"61,drug,x,1,40,\n"
    assert "'days', line 63: expected a number" in run(data).error


def test_zero_bytes(run):
    assert run(CSV.replace(b"drug", b"drug\0\0", 1)).is_same()
    assert "zero bytes" in run(CSV[:-200].ljust(len(CSV), b"\0")).error
    assert "not text" in run(b"\x89PNG\r\n" + bytes(range(128))).error


def test_an_impossible_date_in_use_is_named(run):
    assert re.search(
        r"'visitdt', row \d+: .* no possible date", run("unused_date.xpt", "--order visitdt").error
    )


def test_parquet_with_columns_of_lists(run, clean, tmp_path):
    clean.assign(id=[[k] for k in range(60)], more=[[1]] * 60).to_parquet(tmp_path / "t.parquet")
    assert run(tmp_path / "t.parquet").is_same()
    assert "expected a number" in run(tmp_path / "t.parquet", "--time more").error


def transport(data, tmp_path, version=5, name="ADTTE"):
    pyreadstat.write_xport(data, tmp_path / "t.xpt", file_format_version=version, table_name=name)
    return (tmp_path / "t.xpt").read_bytes()


def test_a_transport_file_cut_in_mid_row(run):
    assert (
        "truncated, or cut short in a transfer: it ends within row 42" in run("cut_short.xpt").error
    )


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_at_any_record(run, clean, tmp_path, version):
    run = partial(run, ending="xpt")
    whole = transport(clean, tmp_path, version)
    assert run(whole).is_same()
    assert [size for size in range(80, len(whole), 80) if not run(whole[:size]).error] == []


def test_version_8_is_known_to_be_cut_even_between_rows(run, clean, tmp_path):
    whole = transport(clean.assign(arm=1.0 * (clean["arm"] == "drug")), tmp_path, 8)
    assert "should have 60 rows" in run(whole[:-80], "--control 0", "xpt").error


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_members(run, clean, tmp_path, version):
    def library(first):
        return (
            transport(first, tmp_path, version, "OLD") + transport(clean, tmp_path, version)[240:]
        )

    run = partial(run, ending="xpt")
    assert "members 'OLD', 'ADTTE' all have the columns" in run(library(clean[:30])).error
    assert run(library(clean[:30]), "--sheet adtte").is_same()
    found = run(library(clean[["id", "age"]]))
    assert found.is_same() and "member 'ADTTE'" in found.notes


def test_the_zeros_that_pandas_reads_from_a_transport_file(run, clean, tmp_path):
    transport(clean.assign(arm=1 * (clean["arm"] == "drug")), tmp_path)
    assert run(pd.read_sas(tmp_path / "t.xpt"), "--control 0").is_same()


@pytest.fixture
def sheet(clean):
    """Its columns are id, arm, days, status, age and site, from A to F."""
    sheet = openpyxl.Workbook().active
    data = clean.assign(site="north")
    for row in (data.columns, *data.to_numpy().tolist()):
        sheet.append(list(row))
    return sheet


@pytest.fixture
def saved(tmp_path):
    def saved(sheet, old=b"", new=b""):
        sheet.parent.save(buffer := io.BytesIO())
        archive = zipfile.ZipFile(buffer)
        parts = {name: re.sub(old, new, archive.read(name)) for name in archive.namelist()}
        (tmp_path / "t.xlsx").write_bytes(zipped(parts))
        return tmp_path / "t.xlsx"

    return saved


def test_hidden_rows_are_read_and_noted(run, sheet, saved):
    sheet.row_dimensions[4].hidden = sheet.row_dimensions[9].hidden = True
    found = run(saved(sheet))
    assert found.is_same() and found.noted("file")[-2:] == [4, 9]


def test_merged_cells(run, sheet, saved):
    sheet.merge_cells("F2:F4")
    sheet["E70"] = "A remark"
    sheet.merge_cells("B70:D70")
    assert run(saved(sheet)).is_same()
    error = run(saved(sheet), "--strata site --drop-missing").error
    assert "'site', rows 3, 4: the cells F2:F4 are merged" in error


def test_formulas(run, sheet, saved):
    sheet["C2"], sheet["F3"] = "=240+8", "#REF!"
    value = rb"(?<=</f>)<v ?/>|(?<=</f>)<v></v>"
    assert run(saved(sheet, value, b"<v>248</v>")).is_same()
    for stored in (b"", b"<v/>", b"<v>0</v>"):
        error = run(saved(sheet, value, stored), "--drop-missing").error
        assert "'days', row 2: the formula was never calculated" in error
    error = run(saved(sheet, value, b"<v>248</v>"), "--strata site").error
    assert "'site', row 3: '#REF!' is a spreadsheet's error" in error


def test_placeholders_that_a_second_program_has_kept(run, clean):
    assert "every time is 0" in run(clean.assign(days=0)).error


def test_a_formula_that_gives_empty_text_is_missing(run, sheet, saved):
    sheet["E2"] = '=""'
    data = saved(sheet, rb'<c r="E2">(<f>.*?</f>)<v ?(/>|></v>)', rb'<c r="E2" t="str">\1<v></v>')
    assert run(data, "--covariates age").noted("filled") == [1, 2]


def test_formatted_cells_far_away_cost_nothing(run, sheet, saved, monkeypatch):
    sheet["XFD1"].number_format = sheet["A20000"].number_format = "0.00"
    rows, cells = workbook._Sheet.rows, []

    def counted(self):
        for place, row in rows(self):
            cells.append(len(row))
            yield place, row

    monkeypatch.setattr(workbook._Sheet, "rows", counted)
    assert run(saved(sheet)).is_same() and sum(cells) == 2 * 61 * 6


def test_too_many_rows_are_refused_before_they_are_parsed(run, monkeypatch):
    monkeypatch.setattr(text, "_gather", None)
    data = CSV + b"1,a,1,1,1\n" * 5_000_000
    tracemalloc.start()
    try:
        assert "the limit is 5,000,000 rows" in run(data).error
        # A string for each line would alone take six times the file's size.
        assert tracemalloc.get_traced_memory()[1] < 5 * len(data)
    finally:
        tracemalloc.stop()


def test_the_limit_counts_no_title_or_empty_line(run, clean, tmp_path, monkeypatch):
    spread = b"\n\nA title\n\n" + CSV.replace(b"\n", b"\n\n")
    clean.to_parquet(tmp_path / "t.parquet")
    clean.to_stata(tmp_path / "t.dta")
    clean.to_excel(tmp_path / "t.xlsx")
    transport(clean, tmp_path)
    files = [spread, *(tmp_path / f"t.{e}" for e in ("xpt", "parquet", "dta", "xlsx"))]
    for limit in (60, 59):
        monkeypatch.setattr(grids, "MOST_ROWS", limit)
        assert {"the limit is" in run(file).error for file in files} == {limit < 60}


def test_the_limit_on_bytes_applies_after_unpacking(run, monkeypatch):
    monkeypatch.setattr(grids, "MOST_BYTES", len(CSV) - 1)
    packed = zipped({"t.csv": CSV})
    for ending, data in {
        "csv": CSV,
        "gz": gzip.compress(CSV),
        "zip": packed,
        "xlsx": packed,
    }.items():
        assert "bytes, unpacked" in run(data, ending=ending).error


def test_running_out_of_memory_is_not_damage(run, monkeypatch):
    monkeypatch.setattr(grids, "_SPARE_BYTES", 1 << 60)
    error = run(CSV + b"1,a,1,1,1\n" * 2000).error
    assert "trial.csv: this machine ran out of memory" in error and "damaged" not in error
