"""The Parquet files that hold each replicate's statistics.

A row is one replicate of one cell. The file's metadata says which cells and code its parts stand
for, so a folder of these files is all the record there is of what has been done.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from carsurv.common.errors import InputError
from carsurv.common.files import replacing
from carsurv.inference.result import ALTERNATIVES, Failure, Result
from carsurv.inference.test import Test
from carsurv.simulation.engine import Replicates, simulate
from carsurv.simulation.jobs import Job
from carsurv.store.keys import key_of_cell, key_of_test
from carsurv.study.cells import COORDINATES, Cell

FORMAT = 1
_ROWS_IN_GROUP = 32_768
_TEXT = pa.dictionary(pa.int32(), pa.string())
_FAILURES = [failure.name.lower() for failure in Failure]


class DamagedFile(OSError):
    """A replicate file cannot be read. Its replicates can be simulated again."""


def _pvalue_columns(name: str, test: Test) -> dict[Any, str]:
    sides = ALTERNATIVES if test.variance.has_pvalues else ()
    return {side: f"{name}_p_{side.replace('-', '_')}" for side in sides}


def _contents(job: Job) -> list[dict[str, Any]]:
    return [
        {
            "key": key_of_cell(cell, job.seed),
            "tests": {name: key_of_test(test, job.resamples) for name, test in cell.tests.items()},
            "start": piece.start,
            "stop": piece.stop,
        }
        for piece in job.pieces
        for cell in piece.cells
    ]


def _schema(job: Job) -> pa.Schema:
    coordinates = zip(COORDINATES, [_TEXT, _TEXT, _TEXT, pa.int32(), pa.float64()], strict=True)
    fields = [("part", pa.int32()), *coordinates, ("replicate", pa.int32())]
    fields += [("patients", pa.int32()), ("events", pa.float64()), ("duration", pa.float64())]
    for test in job.tests:
        fields += [(test, pa.float64()), (f"{test}_failure", _TEXT)]
        fields += [
            (column, pa.float64()) for column in _pvalue_columns(test, job.tests[test]).values()
        ]
    record = {"format": FORMAT, "contents": _contents(job), "job": job.as_data()}
    return pa.schema(fields, metadata={"carsurv": json.dumps(record)})


def _table(schema: pa.Schema, batches: list[tuple[int, Replicates]]) -> pa.Table:
    sizes = [len(batch.numbers) for _, batch in batches]
    owner = np.repeat(np.arange(len(batches), dtype=np.int32), sizes)
    values: dict[str, Any] = defaultdict(lambda: np.full(len(owner), np.nan))
    failures: dict[str, Any] = defaultdict(lambda: np.zeros(len(owner), np.int32))
    stop = 0
    for part, batch in batches:
        rows = slice(stop, stop := stop + len(batch.numbers))
        values["part"][rows], values["replicate"][rows] = part, batch.numbers
        values["patients"][rows], values["events"][rows] = batch.patients, batch.events
        values["duration"][rows] = batch.duration
        for test, result in batch.results.items():
            values[test][rows], failures[f"{test}_failure"][rows] = result.statistic, result.failure
            for side, column in _pvalue_columns(test, batch.cell.tests[test]).items():
                values[column][rows] = result.pvalues[side]

    def as_array(field: pa.Field) -> pa.Array:
        if field.name in COORDINATES:
            k = COORDINATES.index(field.name)
            return pa.array([b.cell.coordinates[k] for _, b in batches], field.type).take(owner)
        if field.type == _TEXT:
            codes = failures[field.name]
            return pa.DictionaryArray.from_arrays(
                pa.array(codes - 1, mask=codes == 0), _FAILURES[1:]
            )
        return pa.array(values[field.name], mask=np.isnan(values[field.name])).cast(field.type)

    return pa.table([as_array(field) for field in schema], schema=schema)


def _row_groups(job: Job) -> Iterator[list[tuple[int, Replicates]]]:
    group: list[tuple[int, Replicates]] = []
    rows = first = 0
    for cells, start, stop in job.pieces:
        parts = {cell: first + k for k, cell in enumerate(cells)}
        first += len(cells)
        for batch in simulate(cells, job.seed, job.resamples, start, stop):
            group.append((parts[batch.cell], batch))
            # Each batch costs memory of its own, however few its rows.
            if (rows := rows + len(batch.numbers) + 16) >= _ROWS_IN_GROUP:
                yield group
                group, rows = [], 0
    if group:
        yield group


def run_job(job: Job, path: Path) -> None:
    """Simulate a job into a file, which appears whole or not at all."""
    schema = _schema(job)
    repetitive = [f.name for f in schema if f.type != pa.float64() or f.name in ("theta", "events")]
    with (
        replacing(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(file, schema, use_dictionary=repetitive, write_page_checksum=True) as out,
    ):
        for group in _row_groups(job):
            out.write_table(_table(schema, group))


def read_contents(path: Path) -> list[dict[str, Any]]:
    """`Job.contents` as it was when the file was written."""
    with path.open("rb") as file:
        try:
            record = json.loads(pq.read_metadata(file).metadata[b"carsurv"])
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            raise DamagedFile(f"{path} is damaged") from None
    if record["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer carsurv; upgrade, or use another folder")
    return record["contents"]


def read_tables(path: Path) -> Iterator[pa.Table]:
    """A file's rows, a group at a time."""
    with path.open("rb") as file:
        try:
            reader = pq.ParquetFile(file, page_checksum_verification=True)
            for group in range(reader.num_row_groups):
                yield reader.read_row_group(group, use_threads=False).combine_chunks()
        except (pa.ArrowException, OSError):
            raise DamagedFile(f"{path} is damaged") from None


def _numbers(column: pa.ChunkedArray) -> Any:
    array = column.chunk(0)
    if not pa.types.is_dictionary(array.type):
        return array.to_numpy(zero_copy_only=False)
    codes = [*map(_FAILURES.index, array.dictionary.to_pylist()), 0]
    return np.array(codes, np.int8)[array.indices.fill_null(-1).to_numpy()]


def read_parts(path: Path, wanted: dict[int, list[tuple[Cell, int, int]]]) -> Iterator[Replicates]:
    """Stream the replicates `start` to `stop` − 1 of some parts, given as (cell, start, stop)."""
    for table in read_tables(path):
        names = [name for name in table.column_names if name not in COORDINATES]
        columns = {name: _numbers(table[name]) for name in names}
        order = np.argsort(columns["part"], kind="stable")
        parts, firsts = np.unique(columns["part"][order], return_index=True)
        for part, of_part in zip(parts, np.split(order, firsts[1:]), strict=True):
            for cell, start, stop in wanted.get(part, []):
                numbers = columns["replicate"][of_part]
                rows = of_part[(start <= numbers) & (numbers < stop)]
                results = {
                    test: Result(
                        columns[test][rows],
                        columns[f"{test}_failure"][rows],
                        {
                            side: columns[name][rows]
                            for side, name in _pvalue_columns(test, cell.tests[test]).items()
                        },
                    )
                    for test in cell.tests
                }
                data = (
                    columns[name][rows] for name in ("replicate", "patients", "events", "duration")
                )
                numbers, patients, events, duration = data
                yield Replicates(cell, numbers, patients, events, duration, results)
