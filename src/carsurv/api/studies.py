"""Running a study in this process, or one of its replicates as a trial's table."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from carsurv.api.simulation import Simulation
from carsurv.common.caller import argument_name
from carsurv.common.cores import usual_cores
from carsurv.common.errors import InputError
from carsurv.common.progress import progress_bar
from carsurv.common.settings import Arguments, Cores, Whole
from carsurv.simulation.engine import batches as engine
from carsurv.simulation.engine.cost import seconds_for
from carsurv.simulation.engine.jobs import simulate_study
from carsurv.simulation.engine.replay import Replay, replay
from carsurv.simulation.engine.tracebacks import FirstFailures, Replayer
from carsurv.simulation.engine.truths import study_truths
from carsurv.simulation.rehearsal import rehearse_study
from carsurv.simulation.summaries.study import summarize
from carsurv.simulation.summaries.tables import as_frame
from carsurv.study.cells import Cell
from carsurv.study.grid import cells
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import Choice, choose, choose_number
from carsurv.study.warnings import run_warnings


class _Options(Arguments):
    cores: Cores


def _simulated(
    file: StudyFile, study: str, progress: bool, cores: int = 1
) -> Iterator[engine.Replicates]:
    """It ends with a warning if a plug-in failed in some replicates."""
    rehearse_study(file, study)
    for text in run_warnings(file, study):
        warnings.warn(text, stacklevel=3)
    replicates, resamples = file.studies[study].replicates, file.studies[study].resamples
    failures = FirstFailures(Replayer.of(file, study))
    # Each cell's cost is a whole number, so that rounding cannot take the bar past its end.
    costs = {
        cell.coordinates: 1 + round(1e6 * seconds_for([cell], resamples, 100))
        for cell in cells(file, study)
    }
    with progress_bar(study, replicates * sum(costs.values()), progress) as bar:
        for batch in simulate_study(file, study, cores):
            yield failures.noting(batch)
            bar.update(costs[batch.cell.coordinates] * len(batch.numbers))
    if text := failures.text():
        warnings.warn(text, stacklevel=3)


def simulate(
    source: StudySource,
    /,
    *,
    study: str | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> Simulation:
    """Run one study, and keep all its replicates in memory.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    study
        The name of one of its studies, if it has several.
    cores
        By default all, or with plug-ins one. They change no number.
    progress
        Show a progress bar on standard error.
    """
    file = load_study_file(source)
    name = choose("study", study, list(file.studies))
    cores = _Options.checked(cores=cores).cores or usual_cores(bool(file.plugins(name)))
    return Simulation(file, name, list(_simulated(file, name, progress, cores)))


def run_study(path: StudySource, *, study: str | None = None) -> pd.DataFrame:
    """Run a study file in this process, on one core, and write nothing.

    Parameters
    ----------
    path
        The study file, or a mapping with the same keys.
    study
        The name of one of its studies. By default all are run.

    Returns
    -------
    pandas.DataFrame
        The rows that the workflow writes to ``summary.csv``, with the same numbers.
    """
    file = load_study_file(path)
    names = list(file.studies)
    rows = []
    for name in names if study is None and names else [choose("study", study, names)]:
        truths = study_truths(file, name) if file.has_margin(name) else None
        rows += summarize(file, name, _simulated(file, name, progress=False), truths)["summary"]
    return as_frame(rows)


class TrialChoice(Choice):
    design: Any = None
    replicate: Whole = 0

    def replay_in(self, file: StudyFile) -> Replay:
        name, scenario = self.study_in(file), self.scenario_in(file)
        study = file.studies[name]
        design = choose("design", self.design, list(study.designs))
        n, theta = int(choose_number("n", self.n, study.n)), self.theta_in(study)
        if not 0 <= self.replicate < study.replicates:
            cause = f"{name} has replicates 0 to {study.replicates - 1}"
            raise InputError(f"{argument_name('replicate')}: {cause}")
        tests, (side, _) = file.tests_under(name, design), file.levels(name)[0]
        cell = Cell(scenario, design, file.designs[design], n, theta, tests, file.rule(name))
        return replay(cell, file.seed, study.resamples, self.replicate, [side])


def simulate_trial(
    source: StudySource,
    /,
    *,
    study: str | None = None,
    case: str | None = None,
    parameters: str | Mapping[str, float] = "",
    design: str | None = None,
    n: int | None = None,
    theta: float | None = None,
    hazard_ratio: float | None = None,
    replicate: int = 0,
) -> pd.DataFrame:
    """One of a study's trials, cut at its last look: the very one that a run analyses.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    study, case, parameters, design, n, theta, hazard_ratio
        The cell. Name only those of which the study has several.
    replicate
        Counted from 0. If a plug-in fails in it, a warning has the traceback.

    Returns
    -------
    pandas.DataFrame
        A row for each patient, as they arrived: ``patient``, ``treated``, ``time``, ``event``,
        any ``arm`` and ``entry``, and the covariates. An endpoint has ``<name>_time`` and
        ``<name>_event``, and a competing event is a 2. With a `population` the covariates are those
        of real patients, and categories of words are numbered from 1.
    """
    found = TrialChoice.among(locals()).replay_in(load_study_file(source))
    for fault in found.faults:
        warnings.warn(f"The plug-in {fault}", stacklevel=2)
    return found.data
