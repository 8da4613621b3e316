"""What a study's folder holds, what is left to do, and the index of the rows that a summary used.

Files of earlier settings may lie beside the ones that the index names.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import count, product
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.digests import digest
from carsurv.common.errors import InputError, as_path
from carsurv.common.files import write_text
from carsurv.simulation import versions
from carsurv.simulation.engine import Replicates
from carsurv.simulation.jobs import Job, group_cells, pack
from carsurv.simulation.store.files import (
    DamagedFile,
    as_table,
    read_manifest,
    read_parts,
    read_tables,
)
from carsurv.simulation.store.manifest import (
    FORMAT,
    ROW_COLUMNS,
    Manifest,
    key_of_cell,
    key_of_test,
    manifest_of,
)
from carsurv.simulation.store.tables import ReplicateTables, StoredRows, StudyFacts
from carsurv.simulation.study.grid import Cell, cells
from carsurv.simulation.study.model import StudyFile

FILE_NAMES = "[0-9a-f]" * 16 + ".parquet"


@dataclass(frozen=True)
class Inventory:
    """A folder's replicate files, by name."""

    whole: dict[str, Manifest] = field(default_factory=dict)
    damaged: list[str] = field(default_factory=list)


class Range(NamedTuple):
    """Replicates `start` to `stop` − 1, and the part of a file that has them, if any has."""

    start: int
    stop: int
    file: str = ""
    part: int = 0


class Span(NamedTuple):
    """A range of replicates of a cell. The cell has only the tests that the range is for."""

    cell: Cell
    start: int
    stop: int
    file: str
    part: int

    @property
    def replicates(self) -> tuple[Cell, int, int]:
        """Which they are, wherever they are stored."""
        return self.cell, self.start, self.stop


@dataclass(frozen=True)
class Coverage:
    stored: list[Span]
    """The rows that a summary reads."""
    missing: dict[str, Job]
    """The work that is left, by the name of the file that each job writes."""
    finished: dict[str, Job]
    """For each file that holds anything of use, the job that would simulate that again."""
    corrected: list[str]
    """The tests with stored results that are simulated again, since carsurv has corrected them."""

    @property
    def jobs(self) -> dict[str, Job]:
        return dict(sorted((self.finished | self.missing).items()))


def take_inventory(paths: Iterable[Path]) -> Inventory:
    inventory = Inventory()
    for path in sorted(paths):
        try:
            inventory.whole[path.name] = read_manifest(path)
        except DamagedFile:
            inventory.damaged.append(path.name)
    return inventory


def _cover(offers: list[Range], replicates: int) -> Iterator[Range]:
    """Take each replicate from one offer. What none has comes back as ranges with no file."""
    done = 0
    for offer in sorted(offers, key=lambda offer: (offer.start, -offer.stop, offer.file)):
        if offer.start > done:
            yield Range(done, offer.start)
        if offer.stop > done:
            yield offer._replace(start=max(done, offer.start))
            done = offer.stop
    if done < replicates:
        yield Range(done, replicates)


def _spans(cell: Cell, by_test: Mapping[str, Iterable[Range]]) -> Iterator[Span]:
    """Join the tests that have a range in common."""
    names = defaultdict(list)
    for name, ranges in by_test.items():
        for replicates in ranges:
            names[replicates].append(name)
    for replicates, together in names.items():
        yield Span(replace(cell, tests={name: cell.tests[name] for name in together}), *replicates)


def by_file(spans: Iterable[Span]) -> dict[str, list[Span]]:
    files = defaultdict(list)
    for span in spans:
        files[span.file].append(span)
    return dict(files)


def _unused_name(job: Job, inventory: Inventory) -> str:
    names = (f"{digest(job.as_data(), attempt)}.parquet" for attempt in count())
    return next(n for n in names if n not in inventory.whole and n not in inventory.damaged)


def _offers(
    file: StudyFile, study: str, inventory: Inventory
) -> Iterator[tuple[Cell, dict[str, list[Range]], dict[str, list[Range]]]]:
    """Each cell, with each test's stored ranges: the current ones, and those since corrected."""
    replicates, resamples = file.studies[study].replicates, file.studies[study].resamples
    held = defaultdict(list)
    for file_name, manifest in inventory.whole.items():
        for number, part in enumerate(manifest.parts):
            if part.start < replicates:
                offer = Range(part.start, min(part.stop, replicates), file_name, number)
                for name, key in part.tests.items():
                    held[part.cell, name, key].append((offer, manifest))
    of_cases = {name: versions.of_case(case) for name, case in file.cases.items()}
    for cell in cells(file, study):
        key, by_test = key_of_cell(cell, file.seed), {}
        outdated: dict[str, list[Range]] = defaultdict(list)
        of_cell = of_cases[cell.scenario.name] | versions.of_design(cell.design)
        for name in cell.tests:
            by_run = []
            for title, run in cell.runs_of(name).items():
                needed = of_cell | versions.of_test(run.test)
                found = held[key, title, key_of_test(run.test, resamples)]
                by_run.append([offer for offer, manifest in found if manifest.is_current(needed)])
                outdated[name] += [
                    o for o, manifest in found if manifest.predates_correction(needed)
                ]
            # A test's runs are decided together, so they must come from one part.
            by_test[name] = [
                offer for offer in by_run[0] if all(offer in offers for offers in by_run[1:])
            ]
        yield cell, by_test, outdated


def plan_study(file: StudyFile, study: str, inventory: Inventory) -> Coverage:
    """Cover each cell's replicates with stored parts, and make jobs of the gaps."""
    replicates, resamples = file.studies[study].replicates, file.studies[study].resamples
    offered: list[Span] = []
    chosen: list[Span] = []
    corrected: set[str] = set()
    for cell, offers, outdated in _offers(file, study, inventory):
        covers = {name: [*_cover(offer, replicates)] for name, offer in offers.items()}
        offered += _spans(cell, offers)
        chosen += _spans(cell, covers)
        for name, ranges in outdated.items():
            for old, gap in product(ranges, (gap for gap in covers[name] if not gap.file)):
                if old.start < gap.stop and gap.start < old.stop:
                    corrected.add(name)
    gaps = group_cells(span.replicates for span in chosen if not span.file)
    jobs = pack(gaps, file.seed, resamples, file.job_seconds)
    return Coverage(
        stored=[span for span in chosen if span.file],
        missing={_unused_name(job, inventory): job for job in jobs},
        finished={
            name: Job(file.seed, resamples, list(group_cells(span.replicates for span in spans)))
            for name, spans in by_file(offered).items()
        },
        corrected=sorted(corrected),
    )


def read_spans(folder: Path, inventory: Inventory, spans: list[Span]) -> Iterator[Replicates]:
    for name, in_file in by_file(spans).items():
        wanted = defaultdict(list)
        for span in in_file:
            wanted[span.part].append(span.replicates)
        yield from read_parts(folder / name, inventory.whole[name], wanted)


class _Entry(NamedTuple):
    part: int
    start: int
    stop: int
    tests: list[str]


def write_index(path: Path, spans: list[Span], about: StudyFacts) -> None:
    files = {
        name: [_Entry(s.part, s.start, s.stop, list(s.cell.runs)) for s in in_file]
        for name, in_file in by_file(spans).items()
    }
    write_text(path, json.dumps({"format": FORMAT, "files": files, "study": asdict(about)}))


def _read_index(path: Path) -> tuple[dict[str, list[_Entry]], StudyFacts | None]:
    """Those of earlier releases say nothing of their study."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; give results/replicates/<study> of a finished run")
    try:
        index = json.loads(path.read_bytes())
        if index["format"] <= FORMAT:
            files = {name: [_Entry(*e) for e in found] for name, found in index["files"].items()}
            return files, StudyFacts.from_data(index["study"]) if "study" in index else None
    except (ValueError, KeyError, TypeError):
        raise DamagedFile(path) from None
    raise InputError(f"{path} was written by a newer carsurv; upgrade to read it")


def _rows(path: Path, entries: list[_Entry]) -> Iterator[StoredRows]:
    """Entries with the same tests make one piece, since pandas is slow on many small frames."""
    manifest = read_manifest(path)
    whole = pd.concat(table.to_pandas() for table in read_tables(path))
    by_part, replicates = whole.groupby("part").indices, whole["replicate"].to_numpy()
    by_tests = defaultdict(list)
    for part, start, stop, tests in entries:
        # The file was written anew, by a run that did not get as far as the summary.
        if part >= len(manifest.parts) or not manifest.columns.keys() >= set(tests):
            raise DamagedFile(path.with_name("index.json"))
        rows = by_part[part]
        by_tests[tuple(tests)].append(rows[(start <= replicates[rows]) & (replicates[rows] < stop)])
    for wanted, chosen in by_tests.items():
        fields = {test: columns for test, columns in manifest.columns.items() if test in wanted}
        columns = [
            *ROW_COLUMNS[1:],
            *(column for own in fields.values() for column in own.values()),
        ]
        yield StoredRows(whole[columns].take(np.concatenate(chosen)), fields)


def read_stored(folder: Path) -> ReplicateTables:
    """The rows that the folder's index names."""
    files, about = _read_index(folder / "index.json")
    pieces = [rows for name, entries in files.items() for rows in _rows(folder / name, entries)]
    return ReplicateTables(pieces, about or StudyFacts.guessed(folder.resolve().name, pieces))


def read_replicates(folder: str | PathLike[str]) -> pd.DataFrame:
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
    return read_stored(as_path("folder", folder)).wide()


def as_stored(job: Job, batches: Iterable[Replicates], about: StudyFacts) -> ReplicateTables:
    """What `read_stored` would give, had the job's batches been stored."""
    rows = as_table(job, batches).drop_columns("part").to_pandas()
    return ReplicateTables([StoredRows(rows, manifest_of(job).columns)], about)
