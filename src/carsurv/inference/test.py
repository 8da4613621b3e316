"""A test is a statistic with a variance."""

from typing import Any, NamedTuple, Self

from pydantic import InstanceOf, model_validator

from carsurv.common.settings import Label, Settings, mistake
from carsurv.inference.statistic import Assumption, Baseline, Statistic
from carsurv.inference.trials import Model
from carsurv.inference.variance import Resampled, Usual, Variance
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
    """Tables call the test T with this subscript."""

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if self.variance.needs_residuals and self.statistic.residual_model is None:
            statistic = ", ".join(f"{key}: {value}" for key, value in self.statistic)
            raise mistake(f"{self.variance.name} does not work with {statistic}", "variance")
        return self

    @property
    def resamples(self) -> bool:
        return isinstance(self.variance, Resampled)

    @property
    def follows_arrivals(self) -> bool:
        return isinstance(self.variance, Resampled) and self.variance.follows_arrivals

    @property
    def needs(self) -> set[Baseline]:
        """A real patient who lacks one of these cannot be in the test."""
        needs = set(self.statistic.needs)
        if self.variance.uses_strata:
            needs.add("strata")
        if self.follows_arrivals:
            needs.add("order")
        return needs

    @property
    def limit(self) -> Limit | None:
        """None unless both the statistic and the variance state theirs."""
        model, assumption = self.statistic.limit_model, self.variance.assumption(self.statistic)
        return Limit(model, assumption) if model and assumption else None

    def validity(self, design: Design) -> str:
        return self.variance.validity(self.statistic, design)

    def lacks_nu(self, design: Design) -> bool:
        """The test is calibrated by a ν that the design does not have."""
        return self.variance.needs_nu and design.nu is None

    def settings(self) -> dict[str, Any]:
        """Everything that affects the results. A setting at its default is left out."""
        chosen = self.statistic.model_dump(mode="json", exclude_defaults=True)
        return chosen | {"method": self.statistic.method, "variance": self.variance.name}
