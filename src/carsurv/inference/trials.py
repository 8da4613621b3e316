"""A batch of trials of one size, and the fits that its tests share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from carsurv.inference.cox import CoxFit, fit_cox
from carsurv.inference.risk_sets import RiskSets, sort_risk_sets
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.strata import Strata

Model: TypeAlias = Literal["logrank", "score"]
"""Whose residuals a test uses: the model with no covariates, or the working model."""
T = TypeVar("T")


@dataclass(frozen=True)
class Resampling:
    """The random numbers of tests that re-run the design."""

    stream: Stream
    replicates: Integers
    """(trials,): the number under which each trial draws from the stream."""
    resamples: int


@dataclass(eq=False)
class Trials:
    """Outcomes and baseline data, each (trials, patients) in arrival order.

    Nothing here depends on the assignment. Where the outcomes do not either, one `Trials` and
    its fits serve every design. A real trial is a batch of one.
    """

    time: Floats
    event: Flags
    covariates: Floats
    """(trials, covariates, patients), from `cox.standardize`."""
    strata: Strata
    resampling: Resampling
    _memory: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return sort_risk_sets(self.time, self.event)

    @cached_property
    def stratified_risk_sets(self) -> RiskSets:
        return sort_risk_sets(self.time, self.event, self.strata.codes)

    @cached_property
    def stratified_fit(self) -> CoxFit:
        """The log-rank scores within strata."""
        return fit_cox(self.covariates[:, :0], self.stratified_risk_sets)

    def fit(self, model: Model) -> CoxFit:
        """The Cox fit without treatment."""
        p = self.covariates.shape[1] if model == "score" else 0
        return self.once(("fit", p), lambda: fit_cox(self.covariates[:, :p], self.risk_sets))

    def design_strata(self, design: Design) -> Strata:
        """The strata that the design balanced. Independent coins (ν = 1) balance none."""
        if design.nu != 1:
            return self.strata
        return self.once("one stratum", lambda: Strata.from_factors([], self.strata.codes.shape))

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]


@dataclass(frozen=True, eq=False)
class Question:
    """What a test is given: trials, their arms, and the residuals to use."""

    trials: Trials
    design: Design
    treated: Flags
    model: Model
    designs: tuple[Design, ...]
    models: tuple[Model, ...]
    """The designs and models for which this method is wanted on these trials, its own included."""

    @property
    def fit(self) -> CoxFit:
        return self.trials.fit(self.model)

    @property
    def score(self) -> Floats:
        """U = Σ I_i M_i."""
        return np.multiply(self.treated, self.fit.residuals).sum(axis=1)

    def shared(self, for_trial: Callable[["Question", int], Floats]) -> Floats:
        """Do a resampling method's work once for all designs and models, and take this one's part.

        `for_trial` gives an array of shape (designs, models, ...) for one trial.
        """
        every = self.trials.once(
            (for_trial, self.designs, self.models),
            lambda: np.array([for_trial(self, r) for r in range(len(self.treated))]),
        )
        return every[:, self.designs.index(self.design), self.models.index(self.model)]
