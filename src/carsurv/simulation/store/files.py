"""Writing a job's replicates as Parquet, and reading files of any format or finding damage."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from carsurv.common.errors import InputError
from carsurv.common.files import replacing
from carsurv.inference.result import FAILURE_NAMES, PVALUE_FIELDS, Result
from carsurv.inference.statistics.statistic import Estimate
from carsurv.numerics.arrays import Integers
from carsurv.simulation.engine import Counts, Replicates, joined, simulate
from carsurv.simulation.jobs import Job
from carsurv.simulation.store.manifest import (
    BLANK_SEAL,
    FORMAT,
    METADATA_KEY,
    ROW_COLUMNS,
    Manifest,
    Part,
    fill_in_seal,
    manifest_of,
    seal_is_intact,
)
from carsurv.simulation.study.grid import COORDINATES, Cell

_ROWS_IN_GROUP = 32_768
# A batch takes about as much memory as this many rows, besides those that it has.
_ROWS_FOR_BATCH = 16
_TEXT = pa.dictionary(pa.int32(), pa.string())
_NOT_WHOLE_NUMBERS = {
    **dict.fromkeys(("case", "parameters", "design"), _TEXT),
    **dict.fromkeys(("theta", "events", "duration"), pa.float64()),
}

Batch: TypeAlias = tuple[int, Replicates]
"""Replicates with the number of their part."""


def _schema(job: Job, manifest: Manifest) -> pa.Schema:
    fields = [(name, _NOT_WHOLE_NUMBERS.get(name, pa.int32())) for name in ROW_COLUMNS]
    for columns in manifest.columns.values():
        fields += [(c, _TEXT if f == "failure" else pa.float64()) for f, c in columns.items()]
    # The job is there for people: it has the settings that the keys stand for.
    record = {"format": FORMAT, **asdict(manifest), "job": job.as_data()}
    return pa.schema(fields, metadata={METADATA_KEY: json.dumps(record)})


def _table(schema: pa.Schema, manifest: Manifest, batches: list[Batch]) -> pa.Table:
    sizes = [len(batch.numbers) for _, batch in batches]
    batch_of_row = np.repeat(np.arange(len(batches), dtype=np.int32), sizes)
    values: dict[str, Any] = defaultdict(lambda: np.full(len(batch_of_row), np.nan))
    stop = 0
    for part, batch in batches:
        rows = slice(stop, stop + len(batch.numbers))
        stop = rows.stop
        values["part"][rows], values["replicate"][rows] = part, batch.numbers
        for name in ("look", "arm", "patients", "events", "duration"):
            values[name][rows] = getattr(batch, name)
        for test, result in batch.results.items():
            fields = {"statistic": result.statistic, "failure": result.failure, **result.estimates}
            fields |= {PVALUE_FIELDS[side]: pvalue for side, pvalue in result.pvalues.items()}
            if counts := batch.counts.get(test):
                fields |= counts._asdict()
            for field, numbers in (fields | result.sequential).items():
                values[manifest.columns[test][field]][rows] = numbers

    def as_array(field: pa.Field) -> pa.Array:
        if field.name in COORDINATES:
            k = COORDINATES.index(field.name)
            by_batch = [batch.cell.coordinates[k] for _, batch in batches]
            return pa.array(by_batch, field.type).take(batch_of_row)
        if field.type == _TEXT:
            codes = np.nan_to_num(values[field.name]).astype(np.int32)
            return pa.DictionaryArray.from_arrays(codes - 1, FAILURE_NAMES[1:], mask=codes == 0)
        return pa.array(values[field.name], mask=np.isnan(values[field.name])).cast(field.type)

    return pa.table([as_array(field) for field in schema], schema=schema)


def _row_groups(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    group, rows = [], 0
    for part, batch in batches:
        every = [look for comparison in batch.comparisons for look in comparison.looks]
        group += [(part, replicates) for replicates in every]
        rows += len(every) * (len(batch.numbers) + _ROWS_FOR_BATCH)
        if rows >= _ROWS_IN_GROUP:
            yield group
            group, rows = [], 0
    if group:
        yield group


def write_replicates(job: Job, batches: Iterable[Batch], path: Path) -> None:
    """The file appears whole or not at all."""
    manifest = manifest_of(job)
    schema = _schema(job, manifest)
    repetitive = [f.name for f in schema if f.type != pa.float64() or f.name in ("theta", "events")]
    with replacing(path) as temporary, temporary.open("w+b") as file:
        with pq.ParquetWriter(file, schema, use_dictionary=repetitive) as writer:
            for group in _row_groups(batches):
                writer.write_table(_table(schema, manifest, group))
            writer.add_key_value_metadata(BLANK_SEAL)
        fill_in_seal(file)


def _simulate_parts(job: Job) -> Iterator[Batch]:
    first = 0
    for cells, start, stop in job.pieces:
        parts = {cell: first + k for k, cell in enumerate(cells)}
        first += len(cells)
        for batch in simulate(cells, job.seed, job.resamples, start, stop):
            yield parts[batch.cell], batch


def as_table(job: Job, batches: Iterable[Replicates]) -> pa.Table:
    """The rows that a job's file would have, with no regard to their parts."""
    manifest = manifest_of(job)
    schema, groups = _schema(job, manifest), _row_groups((0, batch) for batch in batches)
    return pa.concat_tables(_table(schema, manifest, group) for group in groups)


def run_job(job: Job, path: Path) -> None:
    write_replicates(job, _simulate_parts(job), path)


class DamagedFile(OSError):
    """A stored file cannot be read. A run makes it again."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is damaged; running the study again will remake it")


def _open(path: Path) -> pa.NativeFile:
    """Given a Python file, Arrow's threads can call into Python as it exits, and abort it."""
    return pa.OSFile(os.fsencode(path))


def read_tables(path: Path) -> Iterator[pa.Table]:
    """A file's rows, a group at a time. Call `read_manifest` first, which checks the file."""
    with _open(path) as file:
        reader = pq.ParquetFile(file, page_checksum_verification=True)
        for group in range(reader.num_row_groups):
            table = reader.read_row_group(group, use_threads=False).combine_chunks()
            for name in {"look", "arm"}.difference(table.column_names):  # Format 1 has neither.
                table = table.append_column(name, [np.ones(len(table), np.int32)])
            yield table


def _numbers(column: pa.ChunkedArray) -> Any:
    """A column as numpy, with failures as their codes."""
    array = column.chunk(0)
    if not pa.types.is_dictionary(array.type):
        return array.to_numpy(zero_copy_only=False)
    # A null, which is no failure, takes the last of these codes.
    codes = [*map(FAILURE_NAMES.index, array.dictionary.to_pylist()), 0]
    return np.array(codes, np.int8)[array.indices.fill_null(-1).to_numpy()]


def _manifest_of_format_1(record: dict[str, Any], column_names: list[str]) -> Manifest:
    """It says nothing of versions, so its rows can be read but stand in for no simulation."""
    parts, columns = [Part("", {}, p["start"], p["stop"]) for p in record["contents"]], {}
    for name in dict.fromkeys(name for part in record["contents"] for name in part["tests"]):
        has_pvalues = any(f"{name}_{field}" in column_names for field in PVALUE_FIELDS.values())
        fields = ["failure", *PVALUE_FIELDS.values()] if has_pvalues else ["failure"]
        columns[name] = {"statistic": name} | {field: f"{name}_{field}" for field in fields}
    return Manifest(parts, columns, {})


def _check_rows(path: Path, manifest: Manifest) -> None:
    """Raise unless a file with no seal can be read throughout, and has the rows that it claims."""
    starts, stops = np.array([(part.start, part.stop) for part in manifest.parts]).T
    counts = np.zeros(len(manifest.parts), np.int64)
    names = [column for fields in manifest.columns.values() for column in fields.values()]
    for table in read_tables(path):
        table.select(COORDINATES).validate(full=True)
        for name in ("patients", "events", "duration", *names):
            _numbers(table[name])
        part, replicate = _numbers(table["part"]), _numbers(table["replicate"])
        expected = (starts[part] <= replicate) & (replicate < stops[part])
        counts += np.bincount(part[expected], minlength=len(counts))
    if (counts != stops - starts).any():
        raise ValueError("rows are missing")


def read_manifest(path: Path) -> Manifest:
    """Check the whole file, and give what it holds."""
    with path.open("rb") as file:
        intact = seal_is_intact(file)
    if intact is False:
        raise DamagedFile(path)
    with _open(path) as file:
        try:
            metadata = pq.read_metadata(file)
            record = json.loads(metadata.metadata[METADATA_KEY])
            if record["format"] == 1:
                manifest = _manifest_of_format_1(record, metadata.schema.names)
                _check_rows(path, manifest)
                return manifest
        except (pa.ArrowException, OSError, LookupError, TypeError, ValueError):
            raise DamagedFile(path) from None
    if not intact:  # Every later format has a seal.
        raise DamagedFile(path)
    if record["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer carsurv; upgrade, or use another folder")
    return Manifest(
        [Part(*part) for part in record["parts"]], record["columns"], record["versions"]
    )


def _result(fields: dict[str, Any]) -> Result:
    pvalues = {side: fields.pop(field) for side, field in PVALUE_FIELDS.items() if field in fields}
    estimates = {field: fields.pop(field) for field in Estimate._fields if field in fields}
    statistic, failure = fields.pop("statistic"), fields.pop("failure")
    return Result(statistic, failure, pvalues, estimates=estimates, sequential=fields)


def _at_look(columns: dict[str, Any], manifest: Manifest, cell: Cell, rows: Integers) -> Replicates:
    results, counts = {}, {}
    for title in cell.runs:
        fields = {field: columns[c][rows] for field, c in manifest.columns[title].items()}
        if "events" in fields:
            counts[title] = Counts(fields.pop("patients"), fields.pop("events"))
        results[title] = _result(fields)
    numbers, patients, events, duration = (
        columns[name][rows] for name in ("replicate", "patients", "events", "duration")
    )
    look, arm = (int(columns[name][rows[0]]) for name in ("look", "arm"))
    return Replicates(cell, numbers, patients, events, duration, results, look, arm, counts)


def read_parts(
    path: Path, manifest: Manifest, wanted: Mapping[int, Sequence[tuple[Cell, int, int]]]
) -> Iterator[Replicates]:
    """Stream the replicates `start` to `stop` − 1 of some parts, given as (cell, start, stop)."""
    for table in read_tables(path):
        columns = {n: _numbers(table[n]) for n in table.column_names if n not in COORDINATES}
        order = np.lexsort([columns[name] for name in ("look", "arm", "part")])
        starts_of_parts = 1 + np.flatnonzero(np.diff(columns["part"][order]))
        for of_part in np.split(order, starts_of_parts):
            numbers = columns["replicate"][of_part]
            for cell, start, stop in wanted.get(columns["part"][of_part[0]], ()):
                rows = of_part[(start <= numbers) & (numbers < stop)]
                if len(rows):
                    by_arm = rows.reshape(cell.design.arms - 1, cell.scenario.case.looks, -1)
                    at_look = partial(_at_look, columns, manifest, cell)
                    yield joined([*map(at_look, looks)] for looks in by_arm)
