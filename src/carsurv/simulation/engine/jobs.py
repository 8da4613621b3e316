"""Jobs: ranges of replicates, packed into runs of a sensible length."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from carsurv.cases.case import Case
from carsurv.cases.scenario import Scenario
from carsurv.common.cores import across_cores
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.rule import Rule
from carsurv.inference.testing.registry import make_test
from carsurv.randomization.registry import validate_design
from carsurv.simulation.engine.batches import Replicates, batch_size_for, simulate
from carsurv.simulation.engine.cost import seconds_for
from carsurv.study import grid
from carsurv.study.cells import Cell, Run
from carsurv.study.model import StudyFile

# Snakemake plans a few thousand jobs in seconds; past that, jobs grow longer instead.
_MOST_JOBS = 2000
# Cells of one piece share their patients, but one batch of them all must fit in a job.
_MOST_THETAS = 25


class Piece(NamedTuple):
    """Replicates `start` to `stop` − 1 of cells with one scenario and one n."""

    cells: Sequence[Cell]
    start: int
    stop: int

    def in_batches(self, resamples: int) -> list["Piece"]:
        size = batch_size_for(self.cells, resamples)
        firsts = range(self.start, self.stop, size)
        return [Piece(self.cells, first, min(first + size, self.stop)) for first in firsts]


def _further_runs(cell: Cell) -> dict[str, Any]:
    """What the hypotheses add to the study's tests on each endpoint."""
    stated = cell.hypotheses.values() if cell.rule.hypotheses else ()
    further = [
        h.model_dump(include={"endpoint", "where", "test"}) for h in stated if h.where or h.test
    ]
    return {"further": further} if further else {}


@dataclass(frozen=True)
class Job:
    """The work that fills one replicate file."""

    seed: int
    resamples: int
    pieces: Sequence[Piece]

    @property
    def seconds(self) -> float:
        return sum(seconds_for(p.cells, self.resamples, p.stop - p.start) for p in self.pieces)

    @property
    def runs(self) -> dict[str, Run]:
        cells = (cell for piece in self.pieces for cell in piece.cells)
        return {title: run for cell in cells for title, run in cell.runs.items()}

    def as_data(self) -> dict[str, Any]:
        cases = {p.cells[0].scenario.name: p.cells[0].scenario.case for p in self.pieces}
        designs = {cell.design_name: cell.design for p in self.pieces for cell in p.cells}
        return {
            "seed": self.seed,
            "resamples": self.resamples,
            "cases": {name: case.settings() for name, case in cases.items()},
            "designs": {name: design.settings() for name, design in designs.items()},
            "tests": {run.name: run.test.settings() for run in self.runs.values()},
            "pieces": [
                {
                    "case": cells[0].scenario.name,
                    "parameters": cells[0].scenario.parameters,
                    "n": cells[0].n,
                    "cells": [(cell.design_name, cell.theta, list(cell.tests)) for cell in cells],
                    "start": start,
                    "stop": stop,
                    **_further_runs(cells[0]),
                }
                for cells, start, stop in self.pieces
            ],
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Job":
        cases = {name: Case.model_validate(case) for name, case in data["cases"].items()}
        designs = {name: validate_design(design) for name, design in data["designs"].items()}
        tests = {name: make_test(test) for name, test in data["tests"].items()}
        pieces = []
        for piece in data["pieces"]:
            scenario = Scenario(piece["case"], cases[piece["case"]], piece["parameters"])
            further = enumerate(map(Hypothesis.model_validate, piece.get("further", [])))
            n, rule = piece["n"], Rule(hypotheses={str(k): h for k, h in further}, tests=tests)
            cells = [
                Cell(
                    scenario, design, designs[design], n, theta, {t: tests[t] for t in names}, rule
                )
                for design, theta, names in piece["cells"]
            ]
            pieces.append(Piece(cells, piece["start"], piece["stop"]))
        return cls(data["seed"], data["resamples"], pieces)


def group_cells(wanted: Iterable[tuple[Cell, int, int]]) -> Iterator[Piece]:
    """Gather ranges of replicates, (cell, start, stop), into pieces that share their patients."""
    groups: dict[tuple[Scenario, int, int, int], list[Cell]] = defaultdict(list)
    for cell, start, stop in wanted:
        groups[cell.scenario, cell.n, start, stop].append(cell)
    for (_, _, start, stop), cells in groups.items():
        thetas = sorted({cell.theta for cell in cells})
        for first in range(0, len(thetas), _MOST_THETAS):
            some = set(thetas[first : first + _MOST_THETAS])
            yield Piece([cell for cell in cells if cell.theta in some], start, stop)


def pack(pieces: Iterable[Piece], seed: int, resamples: int, job_seconds: float) -> list[Job]:
    """Split long pieces and join short ones, into jobs of up to about `job_seconds`."""
    timed = [(p, seconds_for(p.cells, resamples, p.stop - p.start)) for p in pieces]
    longest = max(job_seconds, sum(seconds for _, seconds in timed) / _MOST_JOBS)
    jobs: list[list[Piece]] = []
    room = 0.0
    for (cells, start, stop), seconds in timed:
        chunks = min(math.ceil(seconds / longest), stop - start)
        for bounds in pairwise(start + (stop - start) * k // chunks for k in range(chunks + 1)):
            if seconds / chunks > room:
                jobs.append([])
                room = longest
            jobs[-1].append(Piece(cells, *bounds))
            room -= seconds / chunks
    return [Job(seed, resamples, pieces) for pieces in jobs]


def whole_study(file: StudyFile, study: str) -> Job:
    settings = file.studies[study]
    pieces = group_cells((cell, 0, settings.replicates) for cell in grid.cells(file, study))
    return Job(file.seed, settings.resamples, list(pieces))


def simulate_study(file: StudyFile, study: str, cores: int = 1) -> Iterator[Replicates]:
    job = whole_study(file, study)
    pieces = [batch for piece in job.pieces for batch in piece.in_batches(job.resamples)]

    def work(number: int) -> list[tuple[int, Replicates]]:
        """A cell may hold a user's function or table, so only its place is sent back."""
        cells, start, stop = pieces[number]
        batches = simulate(cells, job.seed, job.resamples, start, stop)
        return [(cells.index(batch.cell), batch.with_cell(None)) for batch in batches]

    for piece, batches in zip(pieces, across_cores(work, range(len(pieces)), cores), strict=True):
        yield from (batch.with_cell(piece.cells[place]) for place, batch in batches)
