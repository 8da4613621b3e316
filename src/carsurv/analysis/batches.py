"""A real trial's patients as the batches of one that the kernels take."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from carsurv.analysis import diagnostics
from carsurv.inference.comparison import Comparison
from carsurv.inference.fits.cox import standardize
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.statistic import Baseline
from carsurv.inference.testing.levels import MeasuredLevel
from carsurv.inference.testing.test import Limit, Test
from carsurv.inference.trials import AsRecorded, Resampling, Trials
from carsurv.inference.validity import Validity
from carsurv.numerics.arrays import Floats
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import AnalysisSet, Cohort
from carsurv.reading.patients.randomized import Randomized

UNSEEDED = Stream.named(0, "analysis")
"""For the checks of a trial and its tests, whose outcome nobody should be able to choose."""


@dataclass(frozen=True, eq=False)
class Batches:
    cohort: Cohort
    randomized: Randomized
    design: Design
    resampling: Resampling
    entry: Floats | None = None
    """In the cohort's order. Only a plug-in needs it."""
    levels: dict[tuple[Test, Alternative], MeasuredLevel] = field(default_factory=dict)
    """Those measured so far, which a hypothesis shares with its endpoint."""
    _made: dict[AnalysisSet, Trials] = field(default_factory=dict)
    _compared: dict[AnalysisSet, Comparison] = field(default_factory=dict)

    def with_resamples(self, count: int) -> "Batches":
        if count == self.resampling.resamples:
            return self
        resampling = replace(self.resampling, resamples=count)
        return replace(self, resampling=resampling, _made={}, _compared={})

    @cached_property
    def why_ruled_out(self) -> str | None:
        """Why the design cannot have given these arms, if it cannot."""
        return diagnostics.why_ruled_out(self.randomized, self.design, UNSEEDED)

    @cached_property
    def unequal_censoring(self) -> str | None:
        everyone = self.cohort.having()
        return diagnostics.unequal_censoring(everyone, self.of(everyone))

    def relies_on_design(self, test: Test) -> bool:
        """Whether the test's p-value turns on more of the design than its factors."""
        if test.resamples:
            return test.resamples_under(self.design)
        return test.variance.uses_design or test.limit == Limit("score", "fair_coin")

    def doubt_of_design(self, test: Test) -> Validity | None:
        """What keeps the test from relying on the design, if it does and anything does."""
        if not self.relies_on_design(test):
            return None
        if test.variance.uses_design and self.design.nu != 1 and self.randomized.is_incomplete:
            return Validity.RERUNS_LACK_PATIENTS
        return Validity.DESIGN_RULED_OUT if self.why_ruled_out else None

    def comparison(self, trial: AnalysisSet) -> Comparison:
        """With the arms that the patients were given. It too is made once."""
        if trial not in self._compared:
            self._compared[trial] = Comparison(self.of(trial), self.design, trial.treated[None])
        return self._compared[trial]

    def _as_recorded(self, trial: AnalysisSet) -> Callable[[int], AsRecorded] | None:
        if self.entry is None:
            return None
        recorded = AsRecorded(self.entry[np.isin(self.cohort.rows, trial.rows)], trial.covariates)
        return lambda _: recorded

    def of(self, trial: AnalysisSet) -> Trials:
        """The same batch each time for the same trial, so that its fits are shared."""
        if trial not in self._made:
            self._made[trial] = Trials(
                trial.time[None],
                trial.event[None],
                standardize(trial.covariates[None]),
                trial.strata,
                self.resampling,
                {name: levels[None] for name, levels in trial.factors.items()},
                {name: standardize(columns[None]) for name, columns in trial.terms.items()},
                # Independent coins take no notice of the other patients, or of their order.
                None if self.design.nu == 1 else self.randomized.arrivals_of(trial),
                self._as_recorded(trial),
                trial.competing[None],
            )
        return self._made[trial]

    def patients_of(self, test: Test, *further: Baseline) -> AnalysisSet:
        """Those who have what the test needs, and the `further` data too."""
        return self.cohort.having(*test.needs, *further, named=test.named)

    def by_patients(
        self, tests: Mapping[str, Test], *further: Baseline
    ) -> Iterable[tuple[AnalysisSet, dict[str, Test]]]:
        groups: dict[AnalysisSet, dict[str, Test]] = defaultdict(dict)
        for name, test in tests.items():
            groups[self.patients_of(test, *further)][name] = test
        return groups.items()
