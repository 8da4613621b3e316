"""The patients of a batch of simulated trials at baseline, and the arms that they are given."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carsurv.cases.baseline import draw_covariates
from carsurv.cases.case import Scenario
from carsurv.cases.expressions import Expression, parse
from carsurv.cases.schedule import date_of_arrivals
from carsurv.inference.fits.cox import standardize
from carsurv.inference.trials import AsRecorded, Resampling
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers, Words
from carsurv.numerics.rows import sort_rows, take_in_rows
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design, Unassigned
from carsurv.randomization.strata import Strata, level_codes


def indicators(values: Floats) -> list[Floats]:
    """A column for each level but the lowest, counting only the levels in each trial.

    Trials with fewer levels get columns of zeros, which change no bit of a fit.
    """
    codes, count = level_codes(values)
    present = np.zeros((len(values), count), np.bool_)
    np.put_along_axis(present, codes, True, axis=1)
    ranks = np.take_along_axis(present.cumsum(axis=1), codes, axis=1)
    return [(ranks == rank) * 1.0 for rank in range(2, ranks.max() + 1)]


class Assignment(NamedTuple):
    arms: Arms
    failed: Flags
    """(trials,): a user's design failed, so the arms mean nothing."""


class Patients:
    """The patients of some replicates, (trials, patients) in arrival order.

    Their random numbers depend on the seed, the case's population, n and the replicate alone. So
    designs, values of θ and values of the parameters are compared on the same patients.

    A large sample that stands for a smaller trial has `scale` times its patients and accrual rates.
    """

    def __init__(
        self, scenario: Scenario, seed: int, n: int, replicates: Integers, scale: float = 1
    ) -> None:
        self.scenario, self.replicates, self.shape = scenario, replicates, (len(replicates), n)
        self._stream = stream = Stream.named(seed, scenario.case.population_key, n)
        self._evaluator = draw_covariates(
            scenario, lambda *draw: stream.branch(*draw).uniforms(replicates, n)
        )
        self.invalid = np.zeros(len(replicates), np.bool_)
        self.entry: Floats = np.zeros(self.shape)
        if scenario.case.entry_time is not None:
            self._sort_by_entry(self._finite("entry_time", scenario.case.entry_time))
        if (accrual := scenario.case.accrual) is not None:
            gaps = -np.log(stream.branch("accrual").uniforms(replicates, n))
            self.entry = date_of_arrivals(scenario, accrual, gaps.cumsum(axis=1) / scale)
        self.factors = [self._finite("strata", each) for each in scenario.case.strata]
        self.terms = [self._finite("working_model", each) for each in scenario.case.working_model]
        self.strata = Strata.from_factors(self.factors, self.shape)

    def evaluate(self, name: str, expression: Expression, **extra: Any) -> Floats:
        return np.broadcast_to(self._evaluator.evaluate(name, expression, **extra), self.shape)

    def _finite(self, name: str, expression: Expression) -> Floats:
        values = self.evaluate(name, expression)
        invalid = np.logical_not(np.isfinite(values).all(axis=1))
        self.invalid |= invalid
        return np.where(invalid[:, None], 0.0, values) if invalid.any() else values

    def _sort_by_entry(self, entry: Floats) -> None:
        order, self.entry = sort_rows(entry)
        for name in self.scenario.case.covariates:
            self._evaluator.values[name] = take_in_rows(self.covariate(name), order)

    def covariate(self, name: str) -> Floats:
        return np.broadcast_to(self._evaluator.values[name], self.shape)

    def factor(self, text: str) -> Floats:
        """The levels of a factor that a test names: a covariate, or any expression of a stratum."""
        return self.evaluate("strata", parse(text))

    def _model_matrix(self, trials: slice) -> Floats:
        """(trials, covariates, patients)."""
        columns = []
        for expression, values in zip(self.scenario.case.working_model, self.terms, strict=True):
            columns += indicators(values[trials]) if expression.is_factor else [values[trials]]
        if not columns:
            return np.empty((len(self.replicates[trials]), 0, self.shape[1]))
        return np.stack(columns, axis=1)

    @cached_property
    def working_covariates(self) -> Floats:
        """(trials, covariates, patients), standardized."""
        matrix = self._model_matrix(slice(None))
        return standardize(matrix) if matrix.size else matrix

    def as_recorded(self, trial: int) -> AsRecorded:
        return AsRecorded(self.entry[trial], self._model_matrix(slice(trial, trial + 1))[0])

    def words_for(self, design: Design) -> Words:
        """The random words of the assignments, (patients, trials)."""
        stream = self._stream.branch("assignment", design.stream_key())
        return stream.words(self.replicates, self.shape[1])

    def assign(self, design: Design) -> Arms:
        return design.assign_trials(self.strata, self.words_for(design))

    def try_to_assign(self, design: Design) -> Assignment:
        try:
            return Assignment(self.assign(design), np.zeros(len(self.replicates), np.bool_))
        except Unassigned as error:
            return Assignment(np.ascontiguousarray(error.arms.T), error.failed)

    def resampling(self, resamples: int) -> Resampling:
        return Resampling(self._stream.branch("resampling"), self.replicates, resamples)
