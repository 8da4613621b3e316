"""A statistic: the numerator U of a test, with the variance that it usually gets."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple, TypeAlias

from carsurv.common.settings import Settings
from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Failure
from carsurv.inference.trials import Model
from carsurv.numerics.arrays import Flags, Floats
from carsurv.randomization.design import Design

Assumption: TypeAlias = Literal["information", "fair_coin", "design"]
"""What a variance estimates: the model's information, or U's under a fair coin or the design."""
Baseline: TypeAlias = Literal["strata", "covariates", "order"]
"""What may be known of a patient besides the arm and the outcome; the last is that of arrival."""


class Score(NamedTuple):
    """A statistic in each trial of a comparison. Every array is (trials,)."""

    value: Floats
    """U. Negative favours treatment."""
    variance: Floats
    """The usual estimate of U's variance, which takes no account of the design."""
    failures: Mapping[Failure, Flags] = {}
    """The trials in which U means nothing, by reason, root causes last."""
    estimates: Mapping[str, Floats] = {}
    """The numbers that `Statistic.estimates` names."""


class Statistic(Settings):
    """A measure of the difference between two arms. A subclass adds its settings as fields."""

    estimates: ClassVar[tuple[str, ...]] = ()
    """The names of any further numbers to store for each trial, such as an estimate and its SE."""

    method: str

    @abstractmethod
    def score(self, comparison: Comparison) -> Score: ...

    @abstractmethod
    def usual_validity(self, design: Design) -> str:
        """Whether the test with the usual variance keeps its level under a design, in words."""

    @property
    @abstractmethod
    def nanoseconds(self) -> float:
        """The rough time for each patient, beyond the sort and the fits that all tests share."""

    @property
    def needs(self) -> set[Baseline]:
        """A real patient who lacks one of these cannot be in the statistic."""
        return {"strata", "covariates"}

    @property
    def residual_model(self) -> Model | None:
        """The model whose martingale residuals M give U = Σ I M exactly, if there is one."""
        return None

    @property
    def limit_model(self) -> Model | None:
        """The model whose Σ I M the statistic follows in large samples, if that is known."""
        return None

    @property
    def usual_assumption(self) -> Assumption | None:
        return None
