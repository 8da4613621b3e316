"""Plug-ins in a simulation: a rehearsal before the run, and the traceback of a first failure.

The rehearsal stops a run at once if a plug-in cannot work. It also times them, which the cost of
their jobs is then estimated from.
"""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from carsurv.common.errors import InputError
from carsurv.common.text import joined
from carsurv.decisions.stopping import Level
from carsurv.inference.result import OF_PLUGINS, Failure
from carsurv.numerics.arrays import Floats
from carsurv.plugins import loading
from carsurv.plugins.loading import listening
from carsurv.simulation.cases.patients import Patients
from carsurv.simulation.engine import Replicates, simulate
from carsurv.simulation.study import grid
from carsurv.simulation.study.grid import Cell, StoredTest
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rates import Rates
from carsurv.simulation.summaries.rows import families_of

# It goes on to the later ones only while a plug-in has yet to work.
_REPLICATES = (0, 2, 10, 100)
_TRIALS_FOR_SHARES, _PATIENTS_FOR_SHARES = 32, 300


def replay_command(path: Path) -> list[str]:
    """With whole paths, so that it works from any folder."""
    plugins = [f"--plugin={file}" for file in loading.FILES]
    return ["carsurv", "replay", str(path.resolve()), *plugins]


@dataclass(frozen=True)
class Replayer:
    """How a study's replicates are simulated again."""

    seed: int
    resamples: int
    study: str | None = None
    """None for trials that are not a study's, and so cannot be replayed."""
    command: Sequence[str] = ()
    """`carsurv replay` with its files. Without it, the caller is in Python."""

    @classmethod
    def of(cls, file: StudyFile, study: str, command: Sequence[str] = ()) -> "Replayer":
        return cls(file.seed, file.studies[study].resamples, study, command)

    def _options(self, cell: Cell, replicate: int) -> dict[str, Any]:
        case, parameters, design, n, theta = cell.coordinates
        where = {"study": self.study, "case": case, "parameters": parameters, "design": design}
        options = where | {"n": n, "theta": theta, "replicate": replicate}
        return {key: value for key, value in options.items() if value != ""}

    def _how(self, cell: Cell, replicate: int) -> str:
        options = self._options(cell, replicate).items()
        if self.command:
            return shlex.join([*self.command, *(f"--{key}={value}" for key, value in options)])
        return f"carsurv.simulate_trial(source, {', '.join(f'{k}={v!r}' for k, v in options)})"

    def account(self, cell: Cell, replicate: int) -> str:
        with listening() as faults:
            list(simulate([cell], self.seed, self.resamples, replicate, replicate + 1))
        place = f"{cell.scenario.name_with_parameters} under {cell.design_name}, n = {cell.n}"
        fault = next(iter(faults.values()), "a plug-in failed, but not when it was run again")
        text = f"In replicate {replicate} of {place}, θ = {cell.theta:g}, {fault}"
        return f"{text}\nTo replay it:\n{self._how(cell, replicate)}" if self.study else text


def plugin_faults(batch: Replicates) -> Iterator[tuple[tuple[str, str], str, int]]:
    """The design or test that failed, the test in which it showed, and its first replicate."""
    cell = batch.cell
    runs = [(test, run) for test in cell.tests for run in cell.runs_of(test).values()]
    for look in (look for comparison in batch.comparisons for look in comparison.looks):
        for test, run in runs:
            if not (cell.design.is_plugin or run.test.statistic.is_plugin):
                continue
            result = look.results[run.title]
            by_design = result.failure == Failure.DESIGN_FAILED
            by_test = np.isin(result.failure, OF_PLUGINS) & ~by_design
            if by_design.any():
                yield ("design", cell.design_name), test, int(batch.numbers[by_design].min())
            if by_test.any():
                yield ("test", run.name), test, int(batch.numbers[by_test].min())


class FirstFailures:
    """Of each design and test that is a plug-in. The order of the batches makes no difference."""

    def __init__(self, replayer: Replayer) -> None:
        self._replayer = replayer
        self.first: dict[tuple[str, str], tuple[tuple[Any, ...], Cell]] = {}

    def noting(self, batch: Replicates) -> Replicates:
        """Take note of a batch on its way to the summary."""
        for culprit, test, replicate in plugin_faults(batch):
            order = replicate, batch.cell.coordinates, test
            if culprit not in self.first or order < self.first[culprit][0]:
                self.first[culprit] = (
                    order,
                    replace(batch.cell, tests={test: batch.cell.tests[test]}),
                )
        return batch

    def account(self, culprit: tuple[str, str]) -> str:
        (replicate, *_), cell = self.first[culprit]
        return self._replayer.account(cell, replicate)

    def text(self) -> str:
        """Empty if no plug-in failed."""
        return "\n\n".join(
            f"The {kind} {name} failed in some replicates, which are counted as failures.\n"
            + self.account((kind, name))
            for kind, name in sorted(self.first)
        )


def _plugins_of(cell: Cell, runs: Iterable[StoredTest]) -> set[tuple[str, str]]:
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
            ":".join(f"{x:.2f}" for x in parts) for parts in (shares.mean(axis=0), design.shares)
        )
        raise InputError(
            f"the plug-in {design.method} divides the patients {found}, but the design "
            f"{cell.design_name} says {stated}; follow history.shares, or set its "
            "`allocation` or `ratio`"
        )


def _check_draws(cell: Cell, seed: int) -> None:
    """A replicate must come out the same alone as in a batch."""
    if not (names := [name for name in cell.scenario.case.draws if name in loading.PLUGINS]):
        return

    def last_of(*replicates: int) -> list[Floats]:
        patients = Patients(cell.scenario, seed, cell.n, np.array(replicates))
        by_endpoint = patients.outcome_times(cell.theta, np.arange(cell.n) % 2).values()
        drawn = [*map(patients.covariate, cell.scenario.case.covariates), patients.entry]
        return [values[-1] for values in chain(drawn, *(times.values() for times in by_endpoint))]

    if not np.allclose(last_of(0, 1), last_of(1), equal_nan=True):
        raise InputError(
            f"the draw {joined(names, 'or')} gave two values for one patient. Each value must "
            "follow from that patient's uniform number and arguments alone"
        )


def _check_repeated(cell: Cell, first: Replicates, again: Replicates) -> None:
    for name, result in first.results.items():
        statistic, other = cell.runs[name].test.statistic, again.results[name].statistic
        if statistic.is_plugin and not np.allclose(result.statistic, other, equal_nan=True):
            raise _not_repeatable(statistic.method, "trial.rng")


def rehearse(
    cells: Sequence[Cell], levels: Sequence[Level], replicates: int, replayer: Replayer
) -> None:
    """Raise an InputError for a plug-in that is misused, or that fails in every trial tried."""
    failures, working = FirstFailures(replayer), set[tuple[str, str]]()
    seed, resamples = replayer.seed, replayer.resamples
    for cell in {cell.scenario.name: cell for cell in cells}.values():
        _check_draws(cell, seed)
    for cell in _to_try(cells):
        if cell.design.is_plugin:
            _check_design(cell, seed)
        for start, stop in pairwise(min(replicate, replicates) for replicate in _REPLICATES):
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
