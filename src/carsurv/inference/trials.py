"""A batch of trials of one width, and the fits that its tests share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.inference.cox import CoxFit, fit_cox
from carsurv.inference.risk_sets import RiskSets, sort_risk_sets
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.strata import Strata

Model: TypeAlias = Literal["logrank", "score"]
"""Whose residuals a test uses: the model with no covariates, or the working model."""


@dataclass(frozen=True)
class Resampling:
    """The random numbers of tests that re-run the design."""

    stream: Stream
    replicates: Integers
    """(trials,): the number under which each trial draws from the stream."""
    resamples: int


@dataclass(eq=False)
class Trials(Remembering):
    """Outcomes and baseline data, each (trials, patients) in arrival order.

    Nothing here depends on the assignment. Where the outcomes do not either, one `Trials` and
    its fits serve every design. A real trial is a batch of one.

    Patients outside the analysis keep their places, so that trials of unequal sizes share a
    batch. They have no event, are in no risk set, and have covariates and residuals of 0.
    """

    time: Floats
    event: Flags
    covariates: Floats
    """(trials, covariates, patients), from `cox.standardize`."""
    strata: Strata
    resampling: Resampling
    _mask: Flags | None = None

    def restricted_to(self, wanted: Flags) -> "Trials":
        """The same trials with only the `wanted` of their patients in the analysis."""
        if wanted.all():
            return self
        included = self.included & wanted
        covariates = np.where(included[:, None], self.covariates, 0.0)
        return replace(self, event=self.event & included, covariates=covariates, _mask=included)

    @cached_property
    def included(self) -> Flags:
        """Who is in the analysis."""
        return np.ones(self.time.shape, np.bool_) if self._mask is None else self._mask

    @cached_property
    def sizes(self) -> Integers:
        """(trials,): the patients in the analysis."""
        return np.count_nonzero(self.included, axis=1)

    def members(self, trial: int) -> Integers:
        """The places of one trial's patients who are in the analysis, in arrival order."""
        return self.included[trial].nonzero()[0]

    @cached_property
    def risk_sets(self) -> RiskSets:
        return sort_risk_sets(self.time, self.event, self.included)

    @cached_property
    def stratified_risk_sets(self) -> RiskSets:
        return sort_risk_sets(self.time, self.event, self.included, self.strata.codes)

    def without_covariates(self, stratified: bool) -> tuple[RiskSets, CoxFit]:
        """The risk sets, pooled or within strata, and the log-rank scores on them."""
        if not stratified:
            return self.risk_sets, self.fit("logrank")
        sets = self.stratified_risk_sets
        return sets, self.once("stratified fit", lambda: fit_cox(self.covariates[:, :0], sets))

    def fit(self, model: Model) -> CoxFit:
        """The Cox fit without treatment."""
        p = self.covariates.shape[1] if model == "score" else 0
        return self.once(("fit", p), lambda: fit_cox(self.covariates[:, :p], self.risk_sets))

    def design_strata(self, design: Design) -> Strata:
        """The strata that the design balanced. Independent coins (ν = 1) balance none."""
        if design.nu != 1:
            return self.strata
        return self.once("one stratum", lambda: Strata.from_factors([], self.strata.codes.shape))
