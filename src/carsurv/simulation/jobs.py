"""Jobs: ranges of replicates, packed into runs of a sensible length by a rough model of their cost.

The model changes no result. Its costs are in nanoseconds of a machine whose `slowness` is 1, and
for each patient unless they say otherwise. benchmarks/estimates.py checks them.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

from carsurv.common.cores import across_cores, as_seconds
from carsurv.decisions.hypotheses import Hypothesis, Rule
from carsurv.inference.testing.registry import make_test
from carsurv.inference.testing.test import Test
from carsurv.inference.variances.variance import Resampled
from carsurv.randomization.registry import validate_design
from carsurv.simulation.balance import places_to_try
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.draws import DISTRIBUTIONS
from carsurv.simulation.cases.expressions import Draw, Expression, walk
from carsurv.simulation.engine import Replicates, batch_size_for, flexible_columns, simulate
from carsurv.simulation.study import grid
from carsurv.simulation.study.grid import Cell, StoredTest
from carsurv.simulation.study.model import StudyFile

_PYTHON_FOR_A_STAGE, _PYTHON_TO_RESAMPLE = 40_000, 25_000
# Snakemake plans a few thousand jobs in seconds; past that, jobs grow longer instead.
_MOST_JOBS = 2000
# Cells of one piece share their patients, but one batch of them all must fit in a job.
_MOST_THETAS = 25


def _model_size(cell: Cell) -> int:
    """A factor's levels are not known before it is drawn; take three."""
    return sum(2 if term.is_factor else 1 for term in cell.scenario.case.working_model)


def _to_evaluate(expressions: Iterable[Expression | None]) -> float:
    nodes = [node for expression in expressions if expression for node in walk(expression.tree)]
    draws = (DISTRIBUTIONS[node.distribution] for node in nodes if isinstance(node, Draw))
    return 0.4 * len(nodes) + sum(draw.nanoseconds for draw in draws)


def _by_target(cell: Cell) -> list[list[Test]]:
    """The tests of each endpoint and population, which share their fits and reruns."""
    targets = defaultdict(list)
    for run in cell.runs.values():
        targets[run.endpoint, run.where].append(run.test)
    return list(targets.values())


def _to_test(cell: Cell, tests: list[Test], resamples: int, share: float) -> float:
    """`share` is this cell's part of the work that several have in common."""
    case, p = cell.scenario.case, _model_size(cell)
    pairs, first_pair = cell.design.arms - 1, cell.design.for_pair(1)
    fit = p * (1 + p / 8) if any("covariates" in test.statistic.needs for test in tests) else 0
    at_each_look = share * (15 + 5 * fit)
    if case.looks > 1:  # The cut, and the hazard ratio that a futility rule may ask for.
        at_each_look += 10
    for_resample, resamplers = 0.0, {}
    for test in tests:
        statistic, variance = test.computed, test.variance
        # A Cox test fits the covariates again with treatment, under each design.
        own = statistic.nanoseconds + (5 * fit if statistic.trusts_the_model else 0)
        # An adjusted estimate and its limits cost about as much as five tests.
        at_each_look += own + test.estimates * (5 * own if test.is_adjusted else 30)
        if isinstance(variance, Resampled) and variance.resamples_under(first_pair):
            for_resample += case.looks * variance.own_nanoseconds(statistic, own)
            resamplers[variance.resampler] = variance
    for resampler in resamplers.values():
        design = first_pair.nanoseconds(len(case.strata), resampler.follows_arrivals)
        for_resample += share * resampler.nanoseconds(fit) + design
    # A pair keeps the whole trial's width, but only its own patients are resampled.
    return pairs * (case.looks * at_each_look + resamples * 2 / cell.design.arms * for_resample)


def seconds_for(cells: Sequence[Cell], resamples: int, replicates: int) -> float:
    """The time on one core for cells with one scenario and one n."""
    case, n = cells[0].scenario.case, cells[0].n
    baseline = [*case.covariates.values(), *case.strata, *case.working_model, case.entry_time]
    per_patient = 10 + _to_evaluate(baseline)
    outcomes = [expression for _, expression, known in case.expressions() if "theta" in known]
    per_patient += len(cells) * _to_evaluate(outcomes)
    for design in {cell.design for cell in cells}:
        per_patient += 2 + design.nanoseconds(len(case.strata), is_rerun=False)
    # At θ = 0 the designs usually share their outcomes, and so their fits.
    sharing, per_trial, per_batch = sum(cell.theta == 0 for cell in cells), 0.0, 0.0
    for cell in cells:
        pairs = cell.design.arms - 1
        share = 1 / sharing if cell.theta == 0 and pairs == 1 else 1
        for tests in _by_target(cell):
            per_patient += _to_test(cell, tests, resamples, share)
            per_trial += pairs * _PYTHON_TO_RESAMPLE * any(test.resamples for test in tests)
            per_batch += pairs * case.looks * (3 + len(tests)) * _PYTHON_FOR_A_STAGE
    columns = flexible_columns(cells)
    per_trial += case.looks * columns * (n * (0.7 + 0.025 * columns) + 0.15 * columns**2)
    batches = math.ceil(replicates / batch_size_for(cells, resamples))
    return as_seconds(replicates * (n * per_patient + per_trial) + batches * per_batch)


def megabytes_for(cells: Sequence[Cell]) -> int:
    """An upper bound on a worker's memory. It does not depend on the replicates."""
    covariates, p = len(cells[0].scenario.case.covariates), _model_size(cells[0])
    pairs = sum({cell.design_name: cell.design.arms - 2 for cell in cells}.values()) + 1
    case = cells[0].scenario.case
    at_each_look = case.looks * (pairs * (600 + 150 * p) + 30 * len(case.endpoints or ()))
    of_patient = 40 * (covariates + len(case.times or ())) + at_each_look
    n, columns = cells[0].n, flexible_columns(cells)
    flexible = 16 * n * columns * (batch_size_for(cells, 0) * case.looks * pairs + 1)
    return 600 + (n * of_patient + flexible) // 1_000_000


def seconds_to_decide(file: StudyFile, study: str) -> float:
    """The time that a summary spends on the replicates' bounds and adjusted p-values, at most."""
    if file.looks(study) == 1 and file.arms(study) == 2 and not file.has_hypotheses(study):
        return 0
    steps = 0
    for cell in grid.cells(file, study):
        pairs, looks = len(cell.hypotheses), cell.scenario.case.looks
        is_integrated = pairs > 1 and cell.rule.multiplicity == "dunnett"
        steps += len(cell.tests) * pairs * ((looks - 1) ** 2 + is_integrated)
    return as_seconds(file.studies[study].replicates * len(file.levels(study)) * steps * 15_000)


def seconds_for_balance(file: StudyFile, study: str) -> float:
    settings, nanoseconds = file.studies[study], 0.0
    for scenario, name, n in product(grid.scenarios(file, study), settings.designs, settings.n):
        design = file.designs[name]
        tried = places_to_try(design, n, settings.replicates) if design.can_force else 0
        to_assign = 3 + design.nanoseconds(len(scenario.case.strata), is_rerun=False)
        nanoseconds += n * (10 + 2 * tried) * to_assign + 100_000
    return as_seconds(nanoseconds * settings.replicates)


def seconds_for_imbalance(file: StudyFile) -> float:
    if (imbalance := file.imbalance) is None:
        return 0
    design, factors = file.designs[imbalance.design], len(imbalance.covariates)
    nanoseconds = 200 + design.nanoseconds(factors, is_rerun=False)
    return as_seconds(sum(imbalance.n) * imbalance.replicates * nanoseconds)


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
    def runs(self) -> dict[str, StoredTest]:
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
