"""What a replicate file says of itself. A folder of such files is the whole record of a study.

A row is one replicate of one cell, at one look and for one arm; a replicate's rows are all in one
row group. The columns of `ROW_COLUMNS` name it, and each test adds a column for each of its fields.
Readers go by the manifest and not by the columns' names, so a test may gain fields, such as an
estimate, within this format. A test on one of several endpoints, or in a population, is stored as
a test of its own, under the title of its `StoredTest` and with its own patients and events.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import cache
from typing import BinaryIO, NamedTuple

from carsurv.common.digests import digest
from carsurv.inference.result import PVALUE_FIELDS
from carsurv.inference.statistics.statistic import Estimate
from carsurv.inference.testing.running import look_fields
from carsurv.inference.testing.test import Test
from carsurv.simulation import versions
from carsurv.simulation.engine import Counts
from carsurv.simulation.jobs import Job
from carsurv.simulation.study.grid import COORDINATES, Cell, StoredTest
from carsurv.simulation.versions import Versions

FORMAT = 2
METADATA_KEY = b"carsurv"
ROW_COLUMNS = ("part", *COORDINATES, "replicate", "look", "arm", "patients", "events", "duration")
_MARK, _DIGITS = "carsurv-sha256:", 64
BLANK_SEAL = {"carsurv_seal": _MARK + "0" * _DIGITS}
_BLOCK = 1 << 20


class Part(NamedTuple):
    """Replicates `start` to `stop` − 1 of one cell, with some of its tests."""

    cell: str
    """From `key_of_cell`."""
    tests: dict[str, str]
    """`key_of_test`, by the title of each run."""
    start: int
    stop: int


@dataclass(frozen=True)
class Manifest:
    parts: list[Part]
    """A row's `part` is a position in this list."""
    columns: dict[str, dict[str, str]]
    """For each test, the column of each field: `statistic`, `failure`, and any others."""
    versions: Versions
    """Those of the code that wrote the file. One that is not listed was 1."""

    def is_current(self, needed: Versions) -> bool:
        return all(self.versions.get(part, 1) == version for part, version in needed.items())

    def predates_correction(self, needed: Versions) -> bool:
        """A plug-in's version is a digest, and its edits are the user's own."""
        pairs = ((self.versions.get(part, 1), version) for part, version in needed.items())
        return any(isinstance(a, int) and isinstance(b, int) and a < b for a, b in pairs)


def key_of_cell(cell: Cell, seed: int) -> str:
    """Stands for all the settings that a cell's replicates depend on, their tests aside."""
    return digest(seed, cell.coordinates, cell.scenario.key, cell.design.stream_key())


@cache
def key_of_test(test: Test, resamples: int) -> str:
    return digest(sorted(test.settings().items()), resamples if test.resamples else 0)


def columns_of(runs: dict[str, StoredTest], looks: int = 1) -> dict[str, dict[str, str]]:
    """A column is called `<test>` or `<test>_<field>`, with `_` added while that is taken."""
    taken, columns = set(ROW_COLUMNS), {}
    for name, (_, test, endpoint, where) in runs.items():
        pvalues = PVALUE_FIELDS.values() if test.has_pvalues else ()
        estimates = Estimate._fields if test.estimates else ()
        fields = {"statistic": name}
        fields |= {f: f"{name}_{f}" for f in ("failure", *pvalues, *estimates, *look_fields(looks))}
        if endpoint or where:
            fields |= {field: f"{name}_{field}" for field in Counts._fields}
        for field in fields:
            while fields[field] in taken:
                fields[field] += "_"
            taken.add(fields[field])
        columns[name] = fields
    return columns


def parts_of(job: Job) -> list[Part]:
    return [
        Part(
            key_of_cell(cell, job.seed),
            {name: key_of_test(run.test, job.resamples) for name, run in cell.runs.items()},
            start,
            stop,
        )
        for cells, start, stop in job.pieces
        for cell in cells
    ]


def manifest_of(job: Job) -> Manifest:
    used: Versions = {}
    for piece in job.pieces:
        used |= versions.of_case(piece.cells[0].scenario.case)
        for cell in piece.cells:
            used |= versions.of_design(cell.design)
    for run in job.runs.values():
        used |= versions.of_test(run.test)
    looks = max(piece.cells[0].scenario.case.looks for piece in job.pieces)
    return Manifest(parts_of(job), columns_of(job.runs, looks), used)


def _find(file: BinaryIO) -> int | None:
    """The position of the seal's digits. A Parquet file ends with its footer's length and PAR1."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 8, 0))
    footer = file.seek(max(size - 8 - int.from_bytes(file.read(4), "little"), 0))
    found = file.read().rfind(_MARK.encode())
    return None if found < 0 else footer + found + len(_MARK)


def _checksum(file: BinaryIO, digits: int) -> bytes:
    """Of everything but the digits themselves."""
    checksum = hashlib.sha256()
    file.seek(0)
    for start in range(0, digits, _BLOCK):
        checksum.update(file.read(min(_BLOCK, digits - start)))
    checksum.update(file.read()[_DIGITS:])
    return checksum.hexdigest().encode()


def fill_in_seal(file: BinaryIO) -> None:
    """Seal a file with a checksum of the whole of it.

    Parquet's own checksums cover the pages, but not their headers or the footer. The writer puts a
    blank seal in the footer's metadata, which is stored as plain text, and it is then filled in.
    """
    digits = _find(file)
    assert digits is not None
    checksum = _checksum(file, digits)
    file.seek(digits)
    file.write(checksum)


def seal_is_intact(file: BinaryIO) -> bool | None:
    """Whether the file is as it was written; None if it has no seal."""
    if (digits := _find(file)) is None:
        return None
    file.seek(digits)
    return file.read(_DIGITS) == _checksum(file, digits)
