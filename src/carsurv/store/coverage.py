"""A study's folder of replicate files: what it already holds, and what is left to do."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from carsurv.common.digests import digest
from carsurv.common.errors import InputError
from carsurv.common.files import write_text
from carsurv.simulation.engine import Replicates
from carsurv.simulation.jobs import Job, cell_key, group_cells, method_key, pack
from carsurv.store.replicate_files import (
    FORMAT,
    DamagedFile,
    read_contents,
    read_parts,
    read_tables,
)
from carsurv.study.cells import COORDINATES, Cell
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile

if TYPE_CHECKING:
    import pandas as pd

INDEX = "index.json"
Inventory = dict[str, list[dict[str, Any]]]
"""The contents of replicate files, by file name."""


class Span(NamedTuple):
    """Replicates `start` to `stop` − 1 of a cell, and the part of a file that has them."""

    cell: Cell
    start: int
    stop: int
    file: str
    part: int


@dataclass(frozen=True)
class Plan:
    stored: list[Span]
    jobs: dict[str, Job]
    """The missing work, by the name of the file that each job writes."""

    @property
    def files(self) -> list[str]:
        return sorted({span.file for span in self.stored} | self.jobs.keys())


def take_inventory(folder: Path) -> tuple[Inventory, list[Path]]:
    """What the folder's files hold, and which of them are damaged."""
    inventory, damaged = {}, []
    for path in sorted(folder.glob("[0-9a-f]" * 16 + ".parquet")):
        try:
            inventory[path.name] = read_contents(path)
        except DamagedFile:
            damaged.append(path)
    return inventory, damaged


def plan_study(file: StudyFile, study: str, inventory: Inventory) -> Plan:
    """Cover each cell's replicates with stored parts, and make jobs of the gaps."""
    own = file.studies[study]
    offers = defaultdict(list)
    for name, contents in inventory.items():
        for part, held in enumerate(contents):
            offers[held["key"]].append((held["start"], -held["stop"], name, part, held["tests"]))
    stored, gaps = [], []
    for cell in cells(file, study):
        wanted = {name: method_key(test, own.resamples) for name, test in cell.tests.items()}
        done = 0
        for start, negative_stop, name, part, tests in sorted(offers[cell_key(cell, file.seed)]):
            stop = min(-negative_stop, own.replicates)
            if stop > max(done, start) and wanted.items() <= tests.items():
                if start > done:
                    gaps.append((cell, done, start))
                stored.append(Span(cell, max(done, start), stop, name, part))
                done = stop
        if done < own.replicates:
            gaps.append((cell, done, own.replicates))
    jobs = pack(group_cells(gaps), file.seed, own.resamples, file.job_seconds)
    return Plan(stored, {f"{digest(job.contents)}.parquet": job for job in jobs})


def _by_file(spans: list[Span]) -> dict[str, list[Span]]:
    files = defaultdict(list)
    for span in spans:
        files[span.file].append(span)
    return files


def read_spans(folder: Path, spans: list[Span]) -> Iterator[Replicates]:
    for name, own in _by_file(spans).items():
        try:
            yield from read_parts(folder / name, {s.part: (s.cell, s.start, s.stop) for s in own})
        except DamagedFile as error:
            (folder / name).unlink()
            raise DamagedFile(f"{error} and was removed; run the same command again") from None


def write_index(folder: Path, spans: list[Span]) -> None:
    """Record which rows a summary used. Files of earlier settings may lie beside them."""
    files = {
        name: [(span.part, span.start, span.stop, list(span.cell.tests)) for span in own]
        for name, own in _by_file(spans).items()
    }
    write_text(folder / INDEX, json.dumps({"format": FORMAT, "files": files}))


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

    index = Path(folder, INDEX)
    if not index.is_file():
        raise InputError(
            f"{index}: no such file; give results/replicates/<study> of a finished run"
        )
    frames = []
    for name, spans in json.loads(index.read_text())["files"].items():
        read_contents(index.with_name(name))
        rows = pd.concat(table.to_pandas() for table in read_tables(index.with_name(name)))
        parts = rows.groupby("part")
        for part, start, stop, tests in spans:
            own = parts.get_group(part)
            columns = [*COORDINATES, "replicate", "patients", "events", "duration"]
            columns += [c for c in own if c.removesuffix("_failure").split("_p_")[0] in tests]
            frames.append(own.loc[own["replicate"].between(start, stop - 1), columns])
    whole = pd.concat(frames).astype(dict.fromkeys(COORDINATES[:3], "category"))
    return whole.sort_values([*COORDINATES, "replicate"], ignore_index=True)
