"""Writing a job's replicates as a Parquet file; `manifest` describes the format."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from carsurv.common.files import replacing
from carsurv.inference.result import FAILURE_NAMES, PVALUE_FIELDS
from carsurv.simulation.engine.batches import Replicates, simulate
from carsurv.simulation.engine.jobs import Job
from carsurv.store import seal
from carsurv.store.manifest import (
    FORMAT,
    METADATA_KEY,
    ROW_COLUMNS,
    Manifest,
    manifest_of,
)
from carsurv.study.cells import COORDINATES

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
        group += [(part, each) for each in every]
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
            writer.add_key_value_metadata(seal.BLANK)
        seal.fill_in(file)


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
