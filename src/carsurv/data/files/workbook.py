"""Excel workbooks, with what a sheet's look hides: hidden rows, merged cells and formulas."""

import io
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from zipfile import ZipFile

import openpyxl

# The public read-only mode keeps from us which cells are hidden, merged or formulas, and the full
# mode fails on the workbooks of R's openxlsx. pyproject.toml bounds the version for this import.
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from carsurv.common.notes import note
from carsurv.data.cells import Unreadable
from carsurv.data.files.grids import CellGrid, WantedColumns, find_headings, limit_bytes
from carsurv.data.source import Source

_UNCALCULATED = Unreadable(
    "the formula was never calculated; open the workbook in a spreadsheet, recalculate and save it"
)
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class _Sheet(WorkSheetParser):
    """One pass through a sheet's cells."""

    def __init__(self, sheet: Any) -> None:
        book = sheet.parent
        formats = book._date_formats, book._timedelta_formats
        super().__init__(sheet._get_source(), sheet._shared_strings, True, book.epoch, *formats)
        self.hidden: set[int] = set()
        self.formulas: dict[int, dict[int, Any]] = defaultdict(dict)
        """The results of formulas, by column and row."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        if element.find(FORMULA_TAG) is not None:
            empty_text = element.get("t") == "str" and element.find(VALUE_TAG) is not None
            if cell["value"] is None and not empty_text:
                cell["value"] = _UNCALCULATED
            self.formulas[cell["column"]][cell["row"]] = cell["value"]
        return cell

    def rows(self) -> Iterator[tuple[int, dict[int, Any]]]:
        """The rows that hold anything, each with its filled cells by column."""
        for place, cells in self.parse():
            if self.row_dimensions.pop(str(place), {}).get("hidden") in ("1", "true"):
                self.hidden.add(place)
            filled = {cell["column"]: cell["value"] for cell in cells if cell["value"] is not None}
            if any(str(value).strip() for value in filled.values()):
                yield place, filled


def _mark_merged_cells(grid: CellGrid, sheet: _Sheet, below: int) -> None:
    """Only a range's first cell has its value. A row that is all merged cells is left empty."""
    if not sheet.merged_cells:
        return
    filled = [any(cell != "" for cell in row) for row in zip(*grid.columns.values(), strict=True)]
    for span in sheet.merged_cells.mergeCell:
        if span.min_row <= below:
            continue
        merged = Unreadable(f"the cells {span.coord} are merged; unmerge them and fill each one")
        rows = range(
            bisect_left(grid.places, span.min_row), bisect_right(grid.places, span.max_row)
        )
        for k, column in grid.columns.items():
            if not span.min_col <= k <= span.max_col:
                continue
            for row in rows:
                if column[row] == "" and filled[row]:
                    column[row] = merged


def _mark_placeholders(grid: CellGrid, sheet: _Sheet) -> None:
    """Some libraries store 0 for every formula, and ask the spreadsheet to calculate on opening."""
    for k, column in grid.columns.items():
        if all(result == 0 for result in sheet.formulas[k].values()):
            for row, place in enumerate(grid.places):
                if place in sheet.formulas[k]:
                    column[row] = _UNCALCULATED


def read_workbook(name: str, data: bytes, wanted: WantedColumns) -> Source:
    archive = ZipFile(io.BytesIO(data))
    limit_bytes(name, sum(item.file_size for item in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    found = {
        worksheet.title: find_headings(
            ((k, [*row.values()]) for k, row in _Sheet(worksheet).rows()), wanted
        )
        for worksheet in book.worksheets
    }
    title = wanted.choose_table(
        name, "sheet", {key: headings.matched for key, headings in found.items()}
    )
    name, sheet, first = f"{name}, sheet {title!r}", _Sheet(book[title]), found[title].place
    rows = sheet.rows()
    headings = next((cells for place, cells in rows if place == first), {})
    grid = CellGrid(name, "row", first, headings, wanted)
    for place, cells in rows:
        if cells == headings:
            grid.skipped["repeated headings"].append(place)
            continue
        grid.add_row(place)
        for k, column in grid.columns.items():
            column.append(cells.get(k, ""))
    _mark_merged_cells(grid, sheet, first)
    parts = [part for part in archive.namelist() if part.endswith("/workbook.xml")]
    if any(_TO_BE_CALCULATED.search(archive.read(part)) for part in parts):
        _mark_placeholders(grid, sheet)
    note("file", f"Read {name}.")
    source = grid.source()
    if hidden := [place for place in grid.places if place in sheet.hidden]:
        note("file", f"Read the hidden {source.places(hidden)} like any other.")
    return source
