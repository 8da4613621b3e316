"""From bytes to the labels that were typed, or to an error that says where they do not fit."""

import pandas as pd
import pyreadstat
import pytest
from support import REPORTED

from carsurv import InputError
from carsurv.data.columns.labels import read_labels
from carsurv.data.files.opening import read_file
from carsurv.data.source import Source

NAMES = ["arm", "days", "region"]


@pytest.fixture
def regions(tmp_path):
    """The column `region` of a file with these bytes."""

    def regions(data, ending="csv", encoding=None):
        (path := tmp_path / f"trial.{ending}").write_bytes(data)
        return read_file(path, NAMES, encoding=encoding).column("region").str.strip().tolist()

    return regions


def text_of(labels):
    return "region,arm,days\r\n" + "".join(f"{label},A,3.5\r\n" for label in labels)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("labels", [["é"], ["ÄÖÜ", "±2°", "€5"] * 9, ["x"] * 900 + ["Zürich"]])
def test_the_usual_encodings_are_recognized(regions, labels, encoding):
    assert regions(text_of(labels).encode(encoding)) == labels


@pytest.mark.parametrize("labels", [["≥65", "<65"] * 30, ["北京", "Омск"]])
def test_utf_8_need_not_look_like_prose(regions, labels):
    assert regions(text_of(labels).encode()) == labels


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1250", "Łódź"), ("Shift_JIS", "東京、北"), ("utf-16-be", "Genève")]
)
def test_a_named_encoding(regions, encoding, label):
    assert regions(text_of([label]).encode(encoding), encoding=encoding) == [label]


def test_another_8_bit_encoding_is_read_as_windows_1252(regions):
    assert regions(text_of(["Łomża"]).encode("cp1250")) == ["£om¿a"]


@pytest.mark.parametrize(
    ("written", "named", "message"),
    [
        ("shift-jis", None, r"trial\.csv, line 3: the byte 0x93 does not fit utf-8; .* encoding="),
        ("shift-jis", "ascii", r"trial\.csv, line 3: the byte 0x93 does not fit ascii"),
        ("utf-16-le", None, r"trial\.csv: .* UTF-16 with no mark, .* encoding="),
        ("utf-8", "klingon", r"trial\.csv: encoding: unknown encoding 'klingon'"),
        ("utf-8", "hex", "unknown encoding 'hex'"),
    ],
)
def test_text_that_does_not_fit(regions, written, named, message):
    with pytest.raises(InputError, match=message):
        regions(text_of(["north", "東京、北"]).encode(written), encoding=named)


@pytest.fixture
def stored(tmp_path):
    """A file with these bytes for a region's name, and for the label of a column not in use."""

    def stored(ending, region, label=b""):
        write = getattr(pyreadstat, "write_xport" if ending == "xpt" else f"write_{ending}")
        data = pd.DataFrame({"arm": ["A"], "days": [3.5], "region": ["R" * 16], "dose": [1.0]})
        write(data, path := tmp_path / f"plain.{ending}", column_labels={"dose": "L" * 16})
        plain = path.read_bytes()
        return plain.replace(b"R" * 16, region.ljust(16)).replace(b"L" * 16, label.ljust(16))

    return stored


@pytest.mark.parametrize("of_label", ["utf-8", "cp1252"])
@pytest.mark.parametrize("of_region", ["utf-8", "cp1252"])
def test_a_transport_files_encoding_is_recognized(regions, stored, of_region, of_label):
    data = stored("xpt", "Genève".encode(of_region), "Dose (µg)".encode(of_label))
    assert regions(data, "xpt") == ["Genève"]


@pytest.mark.parametrize("ending", ["xpt", "dta", "sav"])
def test_a_statistical_file_in_another_encoding(regions, stored, ending):
    data = stored(ending, "東京、北".encode("shift-jis"))
    assert regions(data, ending, "sjis") == ["東京、北"]
    with pytest.raises(InputError, match=rf"trial\.{ending}: column 'region': .* encoding="):
        regions(data, ending, "utf-8")


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_a_label_that_is_not_in_the_stated_encoding(regions, stored, ending):
    data = stored(ending, b"north", "Dose (µg)".encode("cp1252"))
    with pytest.raises(InputError, match=r"names and labels: the text does not fit.* encoding="):
        regions(data, ending)
    assert regions(data, ending, "latin1") == ["north"]


def test_stata_before_version_14(regions, tmp_path):
    pd.DataFrame({"region": ["Genève"]}).to_stata(tmp_path / "old.dta", version=117)
    assert regions((tmp_path / "old.dta").read_bytes(), "dta") == ["Genève"]


def test_bytes_in_a_dataframe_stay_apart():
    source = Source(pd.DataFrame({"region": [b"G\xe8ne", b"G\xe9ne", "Zürich".encode()]}))
    assert read_labels(source, "region").texts == [r"G\xe8ne", r"G\xe9ne", "Zürich"]


def joined_files(clean, sites, in_utf_8):
    data = clean.assign(site=[sites[k % 2] for k in clean.index])
    lines = data.to_csv(index=False).splitlines(keepends=True)
    return "".join(lines[: 1 + in_utf_8]).encode() + "".join(lines[1 + in_utf_8 :]).encode("cp1252")


@pytest.mark.parametrize("in_utf_8", [3, 30, 57])
@pytest.mark.parametrize("sites", [("Genève", "Zürich"), ("Città", "Sevíl")])
def test_rows_in_two_encodings_never_split_a_stratum(run, clean, sites, in_utf_8):
    mixed = joined_files(clean, sites, in_utf_8)
    assert "column 'site', line" in (error := run(mixed, "--strata site").error)
    assert "in another encoding" in error and run(mixed).is_same()


def test_rows_in_two_encodings_that_together_fit_neither(run, clean):
    mixed = joined_files(clean, ("ÁVILA", "Cádiz"), 30)
    assert "line 32: the byte 0xc1 does not fit utf-8" in run(mixed, "--strata site").error


def test_the_file_with_two_encodings(command, unmeasured):
    flags = "--time time --event ev --treatment arm --control c --design simple --strata site"
    status, _, errors = command("analyze", REPORTED / "two_encodings.csv", flags=flags)
    assert status == 2 and "'Genève' is 'GenÃ¨ve' in another encoding" in errors
    assert " 0.770" in command("analyze", REPORTED / "one_encoding.csv", flags=flags)[1]
