"""The limits and the true effects of a study's cells, each from one very large sample."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from carsurv.common.cores import as_seconds
from carsurv.common.digests import digest
from carsurv.common.files import write_text
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.inference.testing.registry import make_test
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Model
from carsurv.numerics.arrays import Floats
from carsurv.simulation import versions
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.study.grid import Cell, scenarios
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.theory.effects import Contrast, rotations, true_effects
from carsurv.simulation.theory.limits import Components, NoTheory, estimate_components

DEFAULT_PATIENTS = 1_000_000
# Each sample takes a second or two, so a larger grid must ask for its theory.
_MOST_SAMPLES_BY_DEFAULT = 50

Theory = dict[Model, Components] | str
"""A scenario's components, or why it has none."""
_PLAIN = ("n", "seed", "patients", "thetas", "contrasts")
# In sections of 5,000, since a user's statistic may well compare every pair of patients.
_PATIENTS_FOR_PLUGIN = 100_000

Truths: TypeAlias = Floats
"""(2, thetas, contrasts, estimators): the effects, and then their standard errors."""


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


def estimate_limits(sample: LargeSample) -> Theory:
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


@dataclass(frozen=True)
class TruthSample:
    """One very large sample. `n` is 0 unless the follow-up, and so the effects, depend on it."""

    scenario: Scenario
    n: int
    seed: int
    patients: int
    thetas: list[float]
    contrasts: list[Contrast]
    estimators: list[Test]

    def as_data(self) -> dict[str, Any]:
        return {
            **self.scenario.as_data(),
            **{key: getattr(self, key) for key in _PLAIN},
            "estimators": [estimator.settings() for estimator in self.estimators],
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "TruthSample":
        scenario = Scenario("truth", Case.model_validate(data["case"]), data["parameters"])
        estimators = list(map(make_test, data["estimators"]))
        plain = {key: data[key] for key in _PLAIN}
        plain["contrasts"] = [Contrast(tuple(shares), *rest) for shares, *rest in data["contrasts"]]
        return cls(scenario=scenario, estimators=estimators, **plain)

    @cached_property
    def key(self) -> str:
        parts = versions.of_case(self.scenario.case) | {"truth": versions.TRUTH}
        for estimator in self.estimators:
            parts |= versions.of_test(estimator)
        return digest(self.as_data(), parts)

    @property
    def seconds(self) -> float:
        trials = len(self.thetas) * sum(rotations(contrast.shares) for contrast in self.contrasts)
        statistics = [estimator.statistic for estimator in self.estimators]
        # A plug-in was timed on a small trial, and may be far slower on a large one.
        estimating = sum(
            10 * statistic.nanoseconds if statistic.is_plugin else 200 for statistic in statistics
        )
        return as_seconds(trials * self.patients * (200 + estimating))


def truth_samples(file: StudyFile, study: str) -> list[TruthSample]:
    """For the study's estimates, and for its tests that have a margin."""
    settings = file.studies[study]
    tests = [t for t in file.tests_of(study).values() if settings.estimates or t.margin]
    estimators = list(dict.fromkeys(t.estimator for t in tests if t.statistic.estimand))
    allocations = sorted({file.designs[name].shares for name in settings.designs}, reverse=True)
    every = (
        Contrast.of(s, h) for s in allocations for h in file.hypotheses(study, len(s)).values()
    )
    contrasts = list(dict.fromkeys(every))
    # A plug-in has a sample of its own, so that editing it leaves the other truths alone.
    built_in = [estimator for estimator in estimators if not estimator.statistic.is_plugin]
    groups = [(DEFAULT_PATIENTS, built_in)]
    groups += [(_PATIENTS_FOR_PLUGIN, [other]) for other in estimators if other not in built_in]
    grid = sorted(settings.thetas), contrasts
    return [
        TruthSample(scenario, n, file.seed, file.theory_patients or patients, *grid, group)
        for scenario in scenarios(file, study)
        for n in sorted({sample_n(scenario, n) for n in settings.n})
        for patients, group in groups
        if group and not scenario.case.has_prior
    ]


class CellTruths:
    def __init__(self, file: StudyFile, study: str, truths: Mapping[str, Truths]) -> None:
        """`truths` are by the keys of the study's `truth_samples`."""
        self._truths, self._samples = truths, defaultdict(list)
        for sample in truth_samples(file, study):
            self._samples[sample.scenario.key, sample.n].append(sample)

    def effect(self, cell: Cell, test: Test, hypothesis: Hypothesis) -> list[float]:
        """A test's true effect in a cell, and its standard error."""
        samples = self._samples[cell.scenario.key, sample_n(cell.scenario, cell.n)]
        sample = next(sample for sample in samples if test.estimator in sample.estimators)
        theta, estimator = sample.thetas.index(cell.theta), sample.estimators.index(test.estimator)
        contrast = sample.contrasts.index(Contrast.of(cell.design.shares, hypothesis))
        return self._truths[sample.key][:, theta, contrast, estimator].tolist()


def estimate_truths(sample: TruthSample) -> Truths:
    grid = sample.thetas, sample.contrasts, sample.estimators
    return np.array(
        true_effects(sample.scenario, sample.seed, sample.patients, sample.n or 1, *grid)
    )


def study_truths(file: StudyFile, study: str) -> dict[str, Truths]:
    return {sample.key: estimate_truths(sample) for sample in truth_samples(file, study)}


def write_truths(path: Path, sample: TruthSample) -> None:
    write_text(path, json.dumps(estimate_truths(sample).tolist()))


def read_truths(path: Path) -> Truths:
    return np.array(json.loads(path.read_bytes()))
