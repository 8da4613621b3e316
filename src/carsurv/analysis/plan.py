"""The plan of a real trial's analysis. Its keys are the keywords of `analyze` and `forecast`.

A plan file, keywords and flags only fill it in. Their docstrings say what each key means.
"""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from carsurv.analysis.planned_events import PlannedEvents
from carsurv.analysis.styling import Styling
from carsurv.analysis.survival_curve import ConfidenceType
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake
from carsurv.common.settings import Arguments, Label, Number, Whole, mistake, parse_number
from carsurv.decisions.futility import PositiveOrNone, futility_settings
from carsurv.decisions.hypotheses import Hypothesis, checked_graph, no_settings
from carsurv.decisions.rule import DecisionSettings, Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.estimand import HAZARD_RATIO
from carsurv.inference.fits.efron import Ties
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.survival_difference import Horizon
from carsurv.inference.testing.naming import from_argument
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.numerics.boundaries import MOST_LOOKS
from carsurv.reading.patients.settings import (
    ColumnRoles,
    ReadingSettings,
    TestCall,
    TestCalls,
    Value,
    as_conditions,
    as_values,
    between_commas,
)

MOST_TIMES = 20
MOST_FORECAST_PATIENTS = 50_000
USUAL_RESAMPLES = 10_000
NEEDED = "treatment", "control", "design"
FOR_LOOKS = (
    *("planned_events", "spending", "futility", "alpha", "final", "first_day", "look_back"),
    *("planned_hazard_ratio", "used_bounds", "earlier_looks"),
)


def usual_alpha(side: Alternative) -> float:
    return INTERVAL_ALPHA if side == "two-sided" else INTERVAL_ALPHA / 2


def good_side(side: Alternative, planned_ratio: float | None, test: Test) -> Alternative:
    """Where a benefit lies: by the alternative, or else by the planned effect.

    It is "two-sided" if neither tells whether the event is good or bad.
    """
    null = (test.statistic.estimand == HAZARD_RATIO and test.margin) or 1
    if side != "two-sided" or planned_ratio in (None, null):
        return side
    return "greater" if (planned_ratio or 0) > null else "less"


def unsigned(bound: Any) -> Any:
    """A table shows it with the sign of its side."""
    return None if bound is None else str(bound).strip().lstrip("-−")


def _confidence(value: Any) -> float:
    """0.9, 90 and 90% are the same."""
    number = parse_number(str(value).removesuffix("%"))
    share = number / 100 if number >= 50 or str(value).endswith("%") else number
    if not 0.5 <= share <= 0.99999:
        raise ValueError(f"expected a level from 0.5 to 0.99999, such as 0.9 or 90%, not {value}")
    return share


_Times = Annotated[tuple[Horizon, ...], BeforeValidator(lambda each: as_values(each, MOST_TIMES))]
Confidence = Annotated[float, BeforeValidator(_confidence)]
Seed = Annotated[Whole, Field(ge=0)]
_Positive = Annotated[Number, Field(gt=0)]
_Bounds = Annotated[
    tuple[Annotated[PositiveOrNone, BeforeValidator(unsigned)], ...],
    Field(max_length=MOST_LOOKS),
    BeforeValidator(between_commas),
]
PatientCount = Annotated[Whole, Field(ge=1, le=MOST_FORECAST_PATIENTS)]
Model = Literal["weibull", "exponential", "log_logistic", "log_normal"]
EarlierLooks = Literal["went_on", "recomputed"]
SubgroupVariance = Literal["primary", "design", "usual"]


class InferenceSettings(Arguments):
    """The tests and the estimates."""

    design: Any
    """Whether it fits can depend on the arms in the table, so it is checked with them."""
    tests: TestCalls = ()
    primary: TestCall | None = None
    alternative: Alternative = "two-sided"
    ties: Ties = "efron"
    resamples: Annotated[Whole, Field(ge=2, le=10_000_000)] | None = None
    seed: Seed = 0
    confidence: Confidence = 0.95
    confidence_type: ConfidenceType = "log-log"
    survival_at: _Times = ()
    tau: _Times = ()
    default_tests: bool | None = None
    subgroup_variance: SubgroupVariance | None = None

    @property
    def first_resamples(self) -> int:
        return self.resamples or USUAL_RESAMPLES

    @property
    def alphas(self) -> list[float]:
        """What a p-value is set against: the usual level, and that of the intervals."""
        sides = 1 if self.alternative == "two-sided" else 2
        return [usual_alpha(self.alternative), round(1 - self.confidence, 12) / sides]

    @cached_property
    def chosen(self) -> dict[str, Test]:
        """The tests that were asked for, by their text."""
        return {text: test.with_ties(self.ties) for text, test in from_argument(self.tests).items()}

    @cached_property
    def planned(self) -> dict[str, Test]:
        """The `primary` test by its text, if there is one."""
        tests = from_argument([self.primary] if self.primary else [], argument="primary")
        if len(tests) > 1:
            raise argument_mistake("name one test", "primary")
        return {text: test.with_ties(self.ties) for text, test in tests.items()}

    @property
    def runs_default_tests(self) -> bool:
        wanted = not self.chosen if self.default_tests is None else self.default_tests
        return wanted or not (self.chosen or self.planned)

    @property
    def subgroups_follow(self) -> SubgroupVariance:
        """By default, an adjusted test's estimate is not set beside unadjusted ones."""
        first = next(iter((self.planned or self.chosen).values()), None)
        return self.subgroup_variance or ("primary" if first and first.adjusted else "design")

    @property
    def has_plugin_test(self) -> bool:
        return any(test.statistic.is_plugin for test in (self.chosen | self.planned).values())


class ForecastSettings(Arguments):
    """What only `forecast` uses. Its docstring says what each key means."""

    n: PatientCount | None = None
    accrual: _Positive | None = None
    follow_up: _Positive | None = None
    contact_within: Annotated[Number, Field(ge=0)] | None = None
    model: Literal["average", Model] = "average"


class PlannedHypothesis(Hypothesis):
    """That one arm does no better than the control, on one endpoint and in one population."""

    arm: Value = None
    """With several arms, the value of the one to compare with the control."""
    where: Annotated[Any, BeforeValidator(as_conditions)] = ()
    """Conditions that choose its patients, as the plan's own `where` does."""
    test: TestCall | None = None
    """Its own test, in place of its endpoint's primary one."""
    planned_events: PlannedEvents | None = None
    """Those of its final look, or of each of its looks."""
    planned_hazard_ratio: _Positive | None = None
    """For its conditional power."""
    used_bounds: _Bounds | None = None
    """Those that the trial's earlier looks used for it."""
    rejected_at: Annotated[Whole, Field(ge=1, le=MOST_LOOKS)] | None = None
    """The earlier look, counted from 1, at which it was rejected at the time."""


PlannedHypotheses = Annotated[
    dict[str, Annotated[PlannedHypothesis, BeforeValidator(no_settings)]],
    AfterValidator(checked_graph),
]


class Plan(ForecastSettings, Styling, DecisionSettings, InferenceSettings, ReadingSettings):
    """One endpoint's. With `looks`, the trial is monitored."""

    label: Label = ""
    event_label: Label = ""
    looks: Annotated[
        tuple[Any, ...], BeforeValidator(lambda each: as_values(each, MOST_LOOKS))
    ] = ()
    alpha: Annotated[Number, Field(gt=0, le=0.5)] | None = None
    planned_events: PlannedEvents | None = None
    planned_hazard_ratio: _Positive | None = None
    used_bounds: _Bounds | None = None
    earlier_looks: EarlierLooks | None = None
    final: bool | None = False
    hypotheses: PlannedHypotheses | None = None

    _futility_as_text = field_validator("futility", mode="before")(futility_settings)

    @model_validator(mode="before")
    @classmethod
    def _require_arms_and_design(cls, keys: Any) -> Any:
        for key in NEEDED:
            if keys.get(key) is None and keys.keys() <= cls.model_fields.keys():
                raise mistake("this key is required", key)
        return keys

    @model_validator(mode="after")
    def _check_monitoring(self) -> Self:
        if not self.looks:
            unused = [key for key in FOR_LOOKS if getattr(self, key) is not None]
            unused = [key for key in unused if key != "final" or self.final]
            if self.hypotheses:
                unused = [key for key in unused if key != "alpha"]
            if unused:
                cause = f"is for monitoring, which needs {argument('looks')}"
                raise InputError(f"{argument(unused[0])} {cause}")
        elif not (self.entry or self.start):
            raise InputError(
                f"{argument('looks')} needs each patient's date of entry: {argument('entry')}, or "
                f"{argument('start')} and {argument('end')} in place of {argument('time')}"
            )
        elif self.planned_events is None and not self.hypotheses:
            raise InputError(f"{argument('looks')} needs {argument('planned_events')}")
        elif self.used_bounds and self.hypotheses:
            raise argument_mistake("give each of the `hypotheses` its own", "used_bounds")
        return self

    @model_validator(mode="after")
    def _check_competing(self) -> Self:
        if self.tau and self.competing_value:
            cause = "is for Kaplan–Meier curves, which competing events rule out"
            raise InputError(f"{argument('tau')} {cause}; give {argument('survival_at')}")
        return self

    def with_keys(self, **changes: Any) -> Self:
        """Nothing is checked, and nothing that followed from the old keys is kept."""
        keys = {key: getattr(self, key) for key in type(self).model_fields}
        return self.model_construct(**keys | changes)

    @cached_property
    def columns(self) -> ColumnRoles:
        """What the reader needs to know."""
        settings = {key: getattr(self, key) for key in ReadingSettings.model_fields}
        tests = (self.chosen | self.planned).values()
        return ColumnRoles.model_construct(
            **settings, factors=factors_of(tests), terms=terms_of(tests)
        )

    @property
    def rule(self) -> Rule:
        return self.as_rule(has_looks=bool(self.looks))

    @property
    def level(self) -> Level:
        return self.alternative, self.alpha or usual_alpha(self.alternative)
