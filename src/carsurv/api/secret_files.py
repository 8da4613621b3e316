"""A randomization list and its record as files. Neither replaces one unless it is forced."""

import hashlib
import io
import re
from typing import Any

import pandas as pd
import yaml

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, shorten
from carsurv.common.files import checked_path

# What a spreadsheet would compute. A sign alone, or before a number, is only a level's name.
_FORMULA = re.compile(r"[=@].*|[-+].*[^-+\d.].*")


def _as_csv(rows: pd.DataFrame) -> bytes:
    names = {
        *rows.columns,
        *(text for key in rows.select_dtypes(exclude="number") for text in rows[key].unique()),
    }
    for text in filter(_FORMULA.fullmatch, sorted(names)):
        cause = f"in a CSV file, a spreadsheet would take {shorten(text)!r} for a formula"
        raise InputError(f"{cause}; rename it, or write .xlsx")
    text = rows.to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark.


def _as_workbook(rows: pd.DataFrame) -> bytes:
    with pd.ExcelWriter(contents := io.BytesIO(), engine="openpyxl") as writer:
        rows.to_excel(writer, sheet_name="schedule", index=False, freeze_panes=(1, 0))
        for row in writer.sheets["schedule"].iter_rows():
            for cell in (each for each in row if each.data_type in ("f", "e")):
                cell.data_type = "s"  # openpyxl takes some text for a formula or an error.
    return contents.getvalue()


class ListFiles:
    def __init__(self, path: Any, force: bool) -> None:
        self._force = force
        self.list = checked_path(path, (".csv", ".xlsx"), "list")
        self.record = self.list.with_name(f"{self.list.name}.yaml")
        for each in (self.list, self.record):
            if not force and (each.exists() or each.is_symlink()):
                advice = f"choose another name, or replace it with {argument('force', True)}"
                raise InputError(f"{each} exists already, and may be in use; {advice}")

    def write(self, rows: pd.DataFrame, record: dict[str, Any]) -> dict[str, Any]:
        """Give the record, with the list's name and checksum."""
        contents = (_as_csv if self.list.suffix.lower() == ".csv" else _as_workbook)(rows)
        record = record | {"file": self.list.name, "sha256": hashlib.sha256(contents).hexdigest()}
        text = yaml.safe_dump(record, sort_keys=False, allow_unicode=True, default_flow_style=None)
        self.list.parent.mkdir(parents=True, exist_ok=True)
        for path, data in ((self.record, text.encode()), (self.list, contents)):
            with path.open("wb" if self._force else "xb") as file:
                file.write(data)
        return record
