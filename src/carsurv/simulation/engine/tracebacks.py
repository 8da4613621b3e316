"""The first replicate in which each plug-in failed: its traceback, and how to replay it."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from carsurv.inference.result import OF_PLUGINS, Failure
from carsurv.plugins import loading
from carsurv.plugins.faults import listening
from carsurv.simulation.engine.batches import Replicates, simulate
from carsurv.study.cells import Cell
from carsurv.study.model import StudyFile


def replay_command(path: Path) -> list[str]:
    """With whole paths, so that it works from any folder."""
    plugins = [f"--plugin={each}" for each in loading.FILES]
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
    for look in (look for each in batch.comparisons for look in each.looks):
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
