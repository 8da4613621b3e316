"""The large-sample theory of a study's cells, to set beside their simulated rates."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carsurv.cases.scenario import Scenario
from carsurv.common.cores import as_seconds
from carsurv.common.digests import digest
from carsurv.common.files import write_text
from carsurv.inference.trials import Model
from carsurv.simulation.engine import versions
from carsurv.study.grid import scenarios
from carsurv.study.model import StudyFile
from carsurv.theory.components import Components, NoTheory, estimate_components

DEFAULT_PATIENTS = 1_000_000
# Each sample takes a second or two, so a larger grid must ask for its theory.
_MOST_SAMPLES_BY_DEFAULT = 50

Theory = dict[Model, Components] | str
"""A scenario's components, or why it has none."""


class LargeSample(NamedTuple):
    """One very large sample. `n` is 0 unless the follow-up, and so the limits, depend on it."""

    scenario: Scenario
    n: int
    seed: int
    patients: int

    @property
    def key(self) -> str:
        parts = versions.of_case(self.scenario.case) | {"theory": versions.THEORY}
        return digest(self.scenario.key, self.n, self.seed, self.patients, parts)

    @property
    def seconds(self) -> float:
        return as_seconds(1000 * self.patients)


def sample_n(scenario: Scenario, n: int) -> int:
    return n if scenario.case.follow_up_depends_on_n else 0


def samples(file: StudyFile, study: str) -> list[LargeSample]:
    found = [
        LargeSample(scenario, n, file.seed, file.theory_patients or DEFAULT_PATIENTS)
        for scenario in scenarios(file, study)
        for n in sorted({sample_n(scenario, n) for n in file.studies[study].n})
    ]
    too_many = file.theory_patients is None and len(found) > _MOST_SAMPLES_BY_DEFAULT
    return [] if too_many or file.theory_patients == 0 else found


def estimate(sample: LargeSample) -> Theory:
    try:
        return estimate_components(sample.scenario, sample.seed, sample.patients, sample.n or 1)
    except NoTheory as error:
        return str(error)


def write_theory(path: Path, theory: Theory) -> None:
    write_text(path, json.dumps(theory, default=np.ndarray.tolist))


def read_theory(path: Path) -> Theory:
    data = json.loads(path.read_bytes())
    if isinstance(data, str):
        return data
    return {model: Components(*np.array(values)) for model, values in data.items()}
