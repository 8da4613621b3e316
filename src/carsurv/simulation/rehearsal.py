"""Trying plug-ins on a few trials first, so that one that cannot work stops a run at once.

It also times them, which the cost of their jobs is then estimated from.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from carsurv.cases.patients import Patients
from carsurv.common.errors import InputError
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.simulation.engine.batches import Replicates, simulate
from carsurv.simulation.engine.tracebacks import FirstFailures, Replayer
from carsurv.simulation.summaries.families import families_of
from carsurv.simulation.summaries.rates import Rates
from carsurv.study import grid
from carsurv.study.cells import Cell, Run
from carsurv.study.model import StudyFile

# It goes on to the later ones only while a plug-in has yet to work.
_REPLICATES = (0, 2, 10, 100)
_TRIALS_FOR_SHARES, _PATIENTS_FOR_SHARES = 32, 300


def _plugins_of(cell: Cell, runs: Iterable[Run]) -> set[tuple[str, str]]:
    found = {("test", run.name) for run in runs if run.test.statistic.is_plugin}
    return found | {("design", cell.design_name)} if cell.design.is_plugin else found


def _to_try(cells: Iterable[Cell]) -> Iterable[Cell]:
    """The largest cell of each case and design that has a plug-in, with the tests that use one."""
    chosen = {}
    for cell in sorted(cells, key=lambda cell: cell.n):
        names = (name for name in cell.tests if _plugins_of(cell, cell.runs_of(name).values()))
        if tests := {name: cell.tests[name] for name in names}:
            chosen[cell.scenario.name, cell.design_name] = replace(cell, tests=tests)
    return chosen.values()


def _not_repeatable(name: str, generator: str) -> InputError:
    return InputError(
        f"the plug-in {name} gave two results for one trial. It must keep nothing between calls, "
        f"and take any random numbers from {generator}"
    )


def _check_design(cell: Cell, seed: int) -> None:
    """Every test takes each arm's chance from the design's settings, and not from its rule."""
    design, n = cell.design, min(cell.n, _PATIENTS_FOR_SHARES)
    patients = Patients(cell.scenario, seed, n, np.arange(_TRIALS_FOR_SHARES))
    (arms, failed), again = (patients.try_to_assign(design) for _ in range(2))
    if not np.array_equal(arms, again.arms):
        raise _not_repeatable(design.method, "history.rng")
    if failed.mean() > 0.5:
        return
    shares = (arms[~failed, :, None] == np.arange(design.arms)).mean(axis=1)
    allowed = 0.01 + 1 / n + 5 * shares.std(axis=0) / len(shares) ** 0.5
    if (np.abs(shares.mean(axis=0) - design.shares) > allowed).any():
        found, stated = (
            ":".join(f"{x:.2f}" for x in each) for each in (shares.mean(axis=0), design.shares)
        )
        raise InputError(
            f"the plug-in {design.method} divides the patients {found}, but the design "
            f"{cell.design_name} says {stated}; follow history.shares, or set its "
            "`allocation` or `ratio`"
        )


def _check_repeated(cell: Cell, first: Replicates, again: Replicates) -> None:
    for name, result in first.results.items():
        statistic, other = cell.runs[name].test.statistic, again.results[name].statistic
        if statistic.is_plugin and not np.allclose(result.statistic, other, equal_nan=True):
            raise _not_repeatable(statistic.method, "trial.rng")


def rehearse(
    cells: Iterable[Cell], levels: Sequence[Level], replicates: int, replayer: Replayer
) -> None:
    """Raise an InputError for a plug-in that is misused, or that fails in every trial tried."""
    failures, working = FirstFailures(replayer), set[tuple[str, str]]()
    seed, resamples = replayer.seed, replayer.resamples
    for cell in _to_try(cells):
        if cell.design.is_plugin:
            _check_design(cell, seed)
        for start, stop in pairwise(min(each, replicates) for each in _REPLICATES):
            if start and _plugins_of(cell, cell.runs.values()) <= working:
                break
            batches = list(simulate([cell], seed, resamples, start, stop))
            for batch in map(failures.noting, batches):
                Rates(cell, list(levels)).add(batch, families_of(batch))
                for name, result in batch.results.items():
                    if (result.failure == Failure.NONE).any():
                        working |= _plugins_of(cell, [cell.runs[name]])
            if not start:
                _check_repeated(cell, batches[0], next(simulate([cell], seed, resamples, 0, stop)))
    for kind, name in sorted(failures.first.keys() - working):
        account = failures.account((kind, name))
        raise InputError(f"the {kind} {name} failed in every trial that was tried.\n{account}")


def rehearse_study(file: StudyFile, study: str, command: Sequence[str] = ()) -> None:
    """`command` is as for `Replayer`."""
    if file.plugins(study):
        replicates, replayer = file.studies[study].replicates, Replayer.of(file, study, command)
        rehearse(grid.cells(file, study), file.levels(study), replicates, replayer)
