"""Running a study in this process."""

import warnings
from collections.abc import Iterator

import pandas as pd

from carsurv.api.progress import progress_bar
from carsurv.api.simulation import Simulation
from carsurv.common.cores import usual_cores
from carsurv.common.settings import Arguments, Cores
from carsurv.simulation.engine import batches as engine
from carsurv.simulation.engine.cost import seconds_for
from carsurv.simulation.engine.jobs import simulate_study
from carsurv.simulation.engine.tracebacks import FirstFailures, Replayer
from carsurv.simulation.engine.truths import study_truths
from carsurv.simulation.rehearsal import rehearse_study
from carsurv.simulation.summaries.study import summarize
from carsurv.simulation.summaries.tables import as_frame
from carsurv.study.grid import cells
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import choose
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
