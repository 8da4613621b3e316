"""A table as a CSV, Excel or Parquet file, in which a user's text stays text."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from carsurv.common.errors import InputError, shorten
from carsurv.common.files import checked_path, replacing, require_replaceable, saving

# What a spreadsheet would compute. A sign alone, or before a number, is only a level's name.
_FORMULA = re.compile(r"[=@].*|[-+].*[^-+\d.].*")


def _as_csv(rows: pd.DataFrame) -> bytes:
    words = rows.select_dtypes(exclude="number")
    names = {
        *map(str, rows.columns),
        *(str(value) for key in words for value in rows[key].unique()),
    }
    for text in filter(_FORMULA.fullmatch, sorted(names)):
        cause = f"in a CSV file, a spreadsheet would take {shorten(text)!r} for a formula"
        raise InputError(f"{cause}; rename it, or write .xlsx")
    text = rows.to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark.


def _as_workbook(rows: pd.DataFrame, sheet: str) -> bytes:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    # A workbook can hold neither a time zone nor a control character.
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("datetimetz"), str))
    rows = rows.replace(ILLEGAL_CHARACTERS_RE, "?", regex=True)
    with pd.ExcelWriter(contents := io.BytesIO(), engine="openpyxl") as writer:
        rows.to_excel(writer, sheet_name=sheet, index=False, freeze_panes=(1, 0))
        for row in writer.sheets[sheet].iter_rows():
            for cell in (cell for cell in row if cell.data_type in ("f", "e")):
                cell.data_type = "s"  # openpyxl takes some text for a formula or an error.
    return contents.getvalue()


def table_bytes(rows: pd.DataFrame, path: Path, sheet: str) -> bytes:
    match path.suffix.lower():
        case ".csv":
            return _as_csv(rows)
        case ".parquet":
            return rows.to_parquet(index=False)
    return _as_workbook(rows, sheet)


def export_path(path: Any, force: bool) -> Path:
    """For a table that may be too long for a workbook."""
    checked = checked_path(path, (".csv", ".parquet"), "table")
    require_replaceable(checked, force)
    return checked


def save_table(rows: pd.DataFrame, path: Path, sheet: str, force: bool) -> None:
    """To a file that a user named."""
    with saving(path, force), replacing(path) as temporary:
        temporary.write_bytes(table_bytes(rows, path, sheet))
