"""One replicate of a study, as a trial's table."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError
from carsurv.common.settings import Whole
from carsurv.simulation.engine.replay import Replay, replay
from carsurv.study.cells import Cell
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import Choice, choose, choose_number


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
