"""A study's index, which says what rows its summary used, and those rows as a DataFrame.

Files of earlier settings may lie beside the ones that it names.
"""

import json
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from carsurv.common.errors import InputError, as_path
from carsurv.common.files import write_text
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.engine.jobs import Job
from carsurv.store.coverage import Span, by_file
from carsurv.store.manifest import FORMAT, ROW_COLUMNS
from carsurv.store.reading import DamagedFile, read_manifest, read_tables
from carsurv.store.writing import as_table
from carsurv.study.cells import COORDINATES

if TYPE_CHECKING:
    import pandas as pd


class _Entry(NamedTuple):
    part: int
    start: int
    stop: int
    tests: list[str]


def write_index(path: Path, spans: list[Span]) -> None:
    files = {
        name: [_Entry(s.part, s.start, s.stop, list(s.cell.runs)) for s in in_file]
        for name, in_file in by_file(spans).items()
    }
    write_text(path, json.dumps({"format": FORMAT, "files": files}))


def _read_index(path: Path) -> dict[str, list[_Entry]]:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give results/replicates/<study> of a finished run")
    try:
        index = json.loads(path.read_bytes())
        if index["format"] <= FORMAT:
            return {name: [_Entry(*e) for e in each] for name, each in index["files"].items()}
    except (ValueError, KeyError, TypeError):
        raise DamagedFile(path) from None
    raise InputError(f"{path} was written by a newer carsurv; upgrade to read it")


def _rows(path: Path, entries: list[_Entry]) -> Iterator["pd.DataFrame"]:
    import pandas as pd

    manifest = read_manifest(path)
    parts = pd.concat(table.to_pandas() for table in read_tables(path)).groupby("part")
    for part, start, stop, tests in entries:
        # The file was written anew, by a run that did not get as far as the summary.
        if part >= len(manifest.parts) or not manifest.columns.keys() >= set(tests):
            raise DamagedFile(path.with_name("index.json"))
        fields = (each for test, each in manifest.columns.items() if test in tests)
        columns = [*ROW_COLUMNS[1:], *(column for each in fields for column in each.values())]
        rows = parts.get_group(part)
        yield rows.loc[rows["replicate"].between(start, stop - 1), columns]


def _tidy(whole: "pd.DataFrame") -> "pd.DataFrame":
    whole = whole.astype(dict.fromkeys(COORDINATES[:3], "category"))
    whole = whole.drop(columns=[name for name in ("look", "arm") if (whole[name] == 1).all()])
    keys = [name for name in (*COORDINATES, "replicate", "look", "arm") if name in whole]
    if whole.duplicated(keys).any():  # A replicate's tests were simulated at different times.
        return whole.groupby(keys, observed=True, as_index=False).first()
    return whole.sort_values(keys, ignore_index=True)


def read_replicates(folder: str | PathLike[str]) -> "pd.DataFrame":
    """Read the replicates behind a study's summary.

    Parameters
    ----------
    folder
        ``results/replicates/<study>`` of a finished run.

    Returns
    -------
    pandas.DataFrame
        A row for each cell and replicate, with each test's statistic in a column of its name and
        the reason for a missing one in ``<test>_failure``.
    """
    import pandas as pd

    index = as_path("folder", folder) / "index.json"
    pieces = (_rows(index.with_name(name), spans) for name, spans in _read_index(index).items())
    return _tidy(pd.concat(frame for frames in pieces for frame in frames))


def replicates_frame(job: Job, batches: Iterable[Replicates]) -> "pd.DataFrame":
    """What `read_replicates` would give, had the job's batches been stored."""
    return _tidy(as_table(job, batches).drop_columns("part").to_pandas())
