"""A test is a statistic with a variance."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from pydantic import InstanceOf, model_validator

from carsurv.common.settings import Label, Settings, mistake
from carsurv.inference.statistics.statistic import Assumption, Baseline, Combination, Statistic
from carsurv.inference.stratification import Stratification
from carsurv.inference.trials import Model
from carsurv.inference.validity import Validity
from carsurv.inference.variances.variance import Resampled, Usual, Variance
from carsurv.randomization.design import Design


class Limit(NamedTuple):
    """What the large-sample theory needs to know of a test."""

    model: Model
    assumption: Assumption


class Test(Settings):
    """Everything that the rest of carsurv asks about a test, it asks here."""

    __test__ = False  # Not one of pytest's.

    statistic: InstanceOf[Statistic]
    variance: InstanceOf[Variance] = Usual()
    label: Label = ""
    subscript: Label = ""
    """Tables call the test T with this subscript, or else by its label."""
    estimates: bool = False
    """Also give the statistic's estimate, with the interval that agrees with the test."""

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if not self.variance.works_with(self.statistic):
            statistic = ", ".join(f"{key}: {value}" for key, value in self.statistic)
            raise mistake(f"{self.variance.name} does not work with {statistic}", "variance")
        return self

    def with_estimates(self) -> "Test":
        """This test with its estimate, if it has one."""
        return self.model_copy(update={"estimates": self.statistic.estimand is not None})

    def stratified_on(self, stratified: Stratification) -> "Test":
        statistic = self.statistic.model_copy(update={"stratified": stratified})
        return self.model_copy(update={"statistic": statistic})

    @property
    def has_pvalues(self) -> bool:
        """Its p-values need not follow from its z."""
        statistic = self.statistic
        return self.variance.is_exact or statistic.is_plugin or isinstance(statistic, Combination)

    @property
    def takes_any_effect(self) -> bool:
        return self.statistic.takes_any_effect and self.variance.takes_any_effect

    @property
    def resamples(self) -> bool:
        return isinstance(self.variance, Resampled)

    def resamples_under(self, design: Design) -> bool:
        return isinstance(self.variance, Resampled) and self.variance.resamples_under(design)

    @property
    def follows_arrivals(self) -> bool:
        return isinstance(self.variance, Resampled) and self.variance.follows_arrivals

    @property
    def needs(self) -> set[Baseline]:
        """A real patient who lacks one of these cannot be in the test."""
        needs = set(self.statistic.needs)
        if self.variance.uses_design:
            needs.add("strata")
        if self.follows_arrivals:
            needs.add("order")
        return needs

    @property
    def limit(self) -> Limit | None:
        """None unless both the statistic and the variance state theirs."""
        model, assumption = self.statistic.limit_model, self.variance.assumption(self.statistic)
        return Limit(model, assumption) if model and assumption else None

    def validity(self, design: Design) -> Validity:
        return self.variance.validity(self.statistic, design)

    def lacks_nu(self, design: Design) -> bool:
        """The test is calibrated by a ν that the design does not have."""
        return self.variance.needs_nu and design.nu is None

    def settings(self) -> dict[str, Any]:
        """Everything that affects the results. A setting at its default is left out."""
        chosen = self.statistic.model_dump(mode="json", exclude_defaults=True)
        if self.estimates:
            chosen["estimates"] = True
        return chosen | {"method": self.statistic.method, "variance": self.variance.name}


def factors_of(tests: Iterable[Test]) -> list[str]:
    """The factors that the tests stratify on by name, each once."""
    return list(dict.fromkeys(factor for test in tests for factor in test.statistic.factors))
