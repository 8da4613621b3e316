"""One replicate of a study, as a trial's table."""

import warnings
from collections.abc import Mapping

import pandas as pd

from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError
from carsurv.simulation.engine.replay import Replay, replay
from carsurv.study.cells import Cell
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import (
    Given,
    choose,
    choose_number,
    choose_scenario,
    choose_theta,
    read_whole,
)


def replay_of(
    file: StudyFile,
    name: str,
    case: str | None,
    parameters: str | Mapping[str, float],
    design: str | None,
    n: Given,
    theta: Given,
    hazard_ratio: Given,
    replicate: int,
) -> Replay:
    study, scenario = file.studies[name], choose_scenario(file, name, case, parameters)
    design = choose("design", design, list(study.designs))
    size, effect = int(choose_number("n", n, study.n)), choose_theta(study, theta, hazard_ratio)
    if not 0 <= (replicate := read_whole("replicate", replicate)) < study.replicates:
        cause = f"{name} has replicates 0 to {study.replicates - 1}"
        raise InputError(f"{argument_name('replicate')}: {cause}")
    tests = file.tests_under(name, design)
    cell = Cell(scenario, design, file.designs[design], size, effect, tests, file.rule(name))
    side, _ = file.levels(name)[0]
    return replay(cell, file.seed, study.resamples, replicate, [side])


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
        any ``arm`` and ``entry``, and the covariates.
    """
    file = load_study_file(source)
    name = choose("study", study, list(file.studies))
    found = replay_of(file, name, case, parameters, design, n, theta, hazard_ratio, replicate)
    for fault in found.faults:
        warnings.warn(f"The plug-in {fault}", stacklevel=2)
    return found.data
