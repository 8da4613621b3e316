"""The plan of a real trial. Each setting is declared once, here or with the reader's.

A plan's keys, the keywords, the flags and the schema all come from these fields.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    field_validator,
    model_validator,
)

from carsurv.analysis.records import MAIN_SET
from carsurv.common.errors import InputError, argument, argument_mistake, keys_and_cause
from carsurv.common.settings import (
    Arguments,
    Flag,
    Label,
    Number,
    Whole,
    mistake,
    parse_number,
    setting,
)
from carsurv.common.text import joined
from carsurv.data.columns.conditions import possible_columns
from carsurv.data.patients.settings import (
    ColumnRoles,
    Conditions,
    ReadingSettings,
    TestCall,
    TestCalls,
    Value,
    as_conditions,
    as_values,
    between_commas,
)
from carsurv.decisions.hypotheses import (
    DecisionSettings,
    Hypothesis,
    Rule,
    checked_graph,
    no_settings,
)
from carsurv.decisions.stopping import Level, PositiveOrNone, futility_settings
from carsurv.inference.fits.efron import Ties
from carsurv.inference.result import HAZARD_RATIO, Alternative
from carsurv.inference.statistics.survival_difference import Horizon
from carsurv.inference.testing.registry import METHODS, from_argument
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.numerics.boundaries import MOST_LOOKS

# A look with this share of its planned events is the one that was planned, and no extra one.
_NEARLY = 0.8
MOST_TICKS = 30
MOST_TIMES = MOST_SETS = 20
MOST_FORECAST_PATIENTS = 50_000
USUAL_RESAMPLES = 10_000
NEEDED = "treatment", "control", "design"
FOR_LOOKS = (
    *("planned_events", "spending", "futility", "alpha", "final", "first_day", "look_back"),
    *("planned_hazard_ratio", "used_bounds", "earlier_looks"),
)


class EventCounts(int):
    """The final count, which remembers those of all the looks."""

    by_look: tuple[int, ...]

    @classmethod
    def of(cls, counts: tuple[int, ...]) -> "EventCounts":
        if any(earlier >= later for earlier, later in pairwise(counts)):
            raise ValueError("these count from the start, and so must rise")
        final = cls(counts[-1])
        final.by_look = counts
        return final


def events_by_look(planned: Any) -> list[Any]:
    counts = getattr(planned, "by_look", planned)
    if isinstance(counts, str) and re.fullmatch(r"\d,\d{3}", counts):
        raise ValueError(f"write {counts.replace(',', '')}; a comma divides the looks")
    return between_commas(counts)


def events_to_come(planned: int, looks: int, events: int) -> list[int]:
    """Those of the looks after one with these `events`, which is the last of `looks` so far."""
    *interim, final = events_by_look(planned)
    ahead = (n for k, n in enumerate(interim) if events < n * (_NEARLY if k < looks else 1))
    return [*ahead, final]


_Counts = Annotated[
    tuple[Annotated[Whole, Field(ge=1)], ...],
    Field(min_length=1, max_length=MOST_LOOKS),
    BeforeValidator(events_by_look),
    AfterValidator(EventCounts.of),
    PlainSerializer(int),
]
PlannedEvents = Annotated[
    int, GetPydanticSchema(lambda _, handler: handler.generate_schema(_Counts)), Flag("N1,N2")
]


def _rising(ticks: tuple[float, ...]) -> tuple[float, ...]:
    if ticks == (0,) or any(later <= earlier for earlier, later in pairwise(ticks)):
        raise ValueError("give a step above 0, such as 6, or rising times such as 0,6,12")
    return ticks


def _range(limits: tuple[float, ...]) -> tuple[float, ...]:
    if limits and not (len(limits) == 2 and 0 <= limits[0] <= limits[1] - 1e-6 < 1):
        raise ValueError("give the lowest and the highest share, from 0 to 1, such as 0.9,1")
    return limits


_Listed = BeforeValidator(lambda value: as_values(value, MOST_TICKS))
Extra = Literal["bands", "medians", "hazard_ratio", "none"]
_Ticks = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MOST_TICKS)]


class Styling(Arguments):
    """How the Kaplan–Meier figure is drawn. A plan holds these, so that its report repeats."""

    title: Label | None = setting(None, "Of the curves, and of the report.")
    xlabel: Label | None = setting(None, "The label of the curves' time axis.")
    ylabel: Label | None = setting(None, "The label of their other axis.")
    ticks: Annotated[_Ticks, _Listed, AfterValidator(_rising)] = setting(
        (), "The step between ticks, or all of them; the axis then ends at the last."
    )
    show: Annotated[tuple[Extra, ...], _Listed] | None = setting(
        None, "On the curves: bands, medians, hazard_ratio or none. Up to three arms have bands."
    )
    ylim: Annotated[tuple[Number, ...], _Listed, AfterValidator(_range)] = setting(
        (), "The lowest and the highest share on the curves' axis."
    )
    cumulative: bool = setting(False, "Draw 1 − S, the share with the event.")

    @classmethod
    def changes(cls, **keywords: Any) -> dict[str, Any]:
        """Those that were given, checked."""
        styling = cls.checked(
            **{key: keyword for key, keyword in keywords.items() if keyword is not None}
        )
        return {key: value for key, value in styling if key in styling.model_fields_set}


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


_Times = Annotated[tuple[Horizon, ...], BeforeValidator(lambda times: as_values(times, MOST_TIMES))]
Confidence = Annotated[float, BeforeValidator(_confidence), Flag("X")]
Seed = Annotated[Whole, Field(ge=0)]
_Positive = Annotated[Number, Field(gt=0)]
_Bounds = Annotated[
    tuple[Annotated[PositiveOrNone, BeforeValidator(unsigned)], ...],
    Field(max_length=MOST_LOOKS),
    BeforeValidator(between_commas),
]
ConfidenceType = Literal["log-log", "log"]
PatientCount = Annotated[Whole, Field(ge=1, le=MOST_FORECAST_PATIENTS)]
Model = Literal["weibull", "exponential", "log_logistic", "log_normal"]
DesignName = Annotated[Any, Flag("METHOD")]


def _named_sets(sets: dict[str, tuple[Any, ...]]) -> dict[str, tuple[Any, ...]]:
    for name, conditions in sets.items():
        if name in ("", MAIN_SET):
            raise mistake(f"give it a name, other than {MAIN_SET}", name)
        if not conditions:
            raise mistake("give the conditions that choose its patients", name)
    return sets


_Sets = Annotated[dict[Label, Conditions], Field(max_length=MOST_SETS), AfterValidator(_named_sets)]


@contextmanager
def of_set(name: str) -> Iterator[None]:
    """Within this, a mistake is that analysis set's."""
    try:
        yield
    except InputError as error:
        raise argument_mistake(keys_and_cause(error)[1], "sets", name, place=f"{name}: ") from None


class InferenceSettings(Arguments):
    """The tests and the estimates."""

    # Whether it fits can depend on the arms in the table, so it is checked with them.
    design: DesignName = setting(
        None,
        "How patients were randomized: simple, permuted_block, biased_coin, urn, big_stick, "
        "minimization or hu_hu.",
    )
    tests: TestCalls = setting(
        (),
        f"Names, or calls such as 'rmst(tau=24,flexible=true)' of {joined(METHODS, 'or')}. With "
        "neither these nor a `primary`, the usual log-rank tests and the flexible one.",
    )
    primary: TestCall | None = setting(
        None, "The test that the protocol names, which is run too. By default the first valid one."
    )
    estimate: TestCall | None = setting(
        None, "The test whose estimate and interval go with the primary test's p-value."
    )
    conventional: bool = setting(
        False, "The stratified log-rank test's p-value, with the stratified Cox hazard ratio."
    )
    default_tests: bool = setting(
        False, "Also run a wide set of tests, and show the hazard ratios of other models."
    )
    alternative: Alternative = setting(
        "two-sided", "two-sided (the default), less for fewer events on treatment, or greater."
    )
    ties: Ties = setting("efron", "For every Cox model: efron (the default) or breslow.")
    resamples: Annotated[Whole, Field(ge=2, le=10_000_000)] | None = setting(
        None, "By default 10,000, and up to a million while a decision could turn on the seed."
    )
    seed: Seed = setting(0, "Of the resamples; by default 0.")
    confidence: Confidence = setting(0.95, "The level of every interval; by default 0.95.")
    confidence_type: ConfidenceType = setting(
        "log-log", "The intervals of survival: log-log (the default), or log as in R."
    )
    survival_at: _Times = setting((), "The times at which to give survival or incidence.")
    tau: _Times = setting((), "The times up to which to give each arm's restricted mean.")
    subgroup_variance: Literal["primary", "design", "usual"] = setting(
        "primary", "primary (the default) follows the primary test; design; or usual, as in coxph."
    )
    sets: Annotated[_Sets, Flag("YAML", "yaml")] = setting(
        {}, "Further analysis sets for a sensitivity table, such as {per_protocol: PPROTFL=Y}."
    )
    tipping_point: bool = setting(
        False, "Find how much worse the treated who left early must fare to undo the result."
    )

    @property
    def first_resamples(self) -> int:
        return self.resamples or USUAL_RESAMPLES

    @property
    def alphas(self) -> list[float]:
        """What a p-value is set against: the usual level, and that of the intervals."""
        sides = 1 if self.alternative == "two-sided" else 2
        return [usual_alpha(self.alternative), round(1 - self.confidence, 12) / sides]

    @cached_property
    def asked_tests(self) -> dict[str, Test]:
        """The tests that were asked for, by their text."""
        return {text: test.with_ties(self.ties) for text, test in from_argument(self.tests).items()}

    def listed(self, tests: Mapping[str, Test], primary: str | None) -> dict[str, Test]:
        """Of the `tests` that are run, all but one that only lends its estimate."""
        unasked = self.estimating.keys() - self.asked_tests.keys() - {primary}
        return {name: test for name, test in tests.items() if name not in unasked}

    def _one_test(self, key: str) -> dict[str, Test]:
        tests = from_argument([*filter(None, [getattr(self, key)])], argument=key)
        if len(tests) > 1:
            raise argument_mistake("name one test", key)
        return {text: test.with_ties(self.ties) for text, test in tests.items()}

    @cached_property
    def planned(self) -> dict[str, Test]:
        """The `primary` test by its text, if there is one."""
        return self._one_test("primary")

    @cached_property
    def estimating(self) -> dict[str, Test]:
        """Likewise the test of `estimate`."""
        tests = self._one_test("estimate")
        for text in (text for text, test in tests.items() if not test.statistic.estimand):
            raise argument_mistake(f"{text} has no estimate", "estimate")
        return tests

    @property
    def tests_by_key(self) -> dict[str, dict[str, Test]]:
        return {"tests": self.asked_tests, "primary": self.planned, "estimate": self.estimating}

    @property
    def named_tests(self) -> dict[str, Test]:
        return self.asked_tests | self.planned | self.estimating

    @property
    def runs_short_set(self) -> bool:
        return not (self.default_tests or self.asked_tests or self.planned)

    @property
    def has_plugin_test(self) -> bool:
        return any(test.statistic.is_plugin for test in self.named_tests.values())


class ForecastSettings(Arguments):
    """For `forecast` and an interim analysis. Times are in months if the file has dates."""

    n: PatientCount | None = setting(None, "The trial's final size, if patients are still to come.")
    accrual: _Positive | None = setting(
        None, "The rate of those to come, per month for dates; by default the recent one."
    )
    follow_up: _Positive | None = setting(
        None, "Each patient is followed for at most this long; in months for dates."
    )
    contact_within: Annotated[Number, Field(ge=0)] | None = setting(
        None, "Those last seen longer ago than this have left; in months for dates."
    )
    model: Literal["average", Model] = setting(
        "average", "average (the default), weibull, exponential, log_logistic or log_normal."
    )


class PlannedHypothesis(Hypothesis):
    """That one arm does no better than the control, on one endpoint and in one population."""

    arm: Value = setting(
        None, "With several arms, the value of the one to compare with the control."
    )
    where: Annotated[Any, BeforeValidator(as_conditions)] = setting(
        (), "Conditions that choose its patients, as the plan's own `where` does."
    )
    test: TestCall | None = setting(None, "Its own test, in place of its endpoint's primary one.")
    planned_events: PlannedEvents | None = setting(
        None, "Those of its final look, or of each of its looks."
    )
    planned_hazard_ratio: _Positive | None = setting(None, "For its conditional power.")
    used_bounds: _Bounds | None = setting(None, "Those that the trial's earlier looks used for it.")
    rejected_at: Annotated[Whole, Field(ge=1, le=MOST_LOOKS)] | None = setting(
        None, "The earlier look, counted from 1, at which it was rejected at the time."
    )


PlannedHypotheses = Annotated[
    dict[str, Annotated[PlannedHypothesis, BeforeValidator(no_settings)]],
    AfterValidator(checked_graph),
]


class MonitoringSettings(DecisionSettings):
    """How the comparisons share alpha, among themselves and over the looks."""

    looks: Annotated[tuple[Any, ...], BeforeValidator(lambda d: as_values(d, MOST_LOOKS))] = (
        setting(
            (),
            "The dates of the looks so far. The data are cut at each, and set against its bound.",
        )
    )
    planned_events: PlannedEvents | None = setting(
        None, "Those of the final look, or of each look."
    )
    planned_hazard_ratio: _Positive | None = setting(
        None, "Also give the conditional power at this."
    )
    used_bounds: _Bounds | None = setting(
        None, "The z of the bound that each earlier look used, so that late events move none."
    )
    earlier_looks: Literal["went_on", "recomputed"] | None = setting(
        None, "went_on if none crossed at the time, or recomputed to judge all on today's data."
    )
    final: bool = setting(False, "The last look is final, though short of the planned events.")
    alpha: Annotated[Number, Field(gt=0, le=0.5)] | None = setting(
        None, "What the looks or `hypotheses` spend; by default 0.05, or 0.025 if one-sided."
    )
    hypotheses: Annotated[PlannedHypotheses | None, Flag("YAML", "yaml")] = setting(
        None, "In place of `multiplicity`, a graph across endpoints, arms and populations."
    )

    _futility_as_text = field_validator("futility", mode="before")(futility_settings)


class Plan(ForecastSettings, Styling, MonitoringSettings, InferenceSettings, ReadingSettings):
    """One endpoint's."""

    label: Label = setting("", "What the endpoint is called, such as 'overall survival'.")
    event_label: Label = setting("", "What its event is called, such as death.")

    @model_validator(mode="before")
    @classmethod
    def _require_arms_and_design(cls, keys: Any) -> Any:
        for key in NEEDED:
            if keys.get(key) is None:
                raise mistake("this key is required", key)
        return keys

    @model_validator(mode="before")
    @classmethod
    def _spell_out_conventional(cls, keys: Any) -> Any:
        if not InferenceSettings.among(
            {"conventional": keys.get("conventional", False)}
        ).conventional:
            return keys
        for key in (key for key in ("primary", "estimate") if keys.get(key)):
            raise mistake(
                f"it chooses the `{key}` itself, so give only one of them", "conventional"
            )
        has_strata = any(str(name).strip(", ") for name in as_values(keys.get("strata")))
        tests = ("logrank_stratified", "cox(stratified=true)") if has_strata else ("logrank", "cox")
        return keys | {"conventional": False, "primary": tests[0], "estimate": tests[1]}

    @model_validator(mode="after")
    def _check_tipping_point(self) -> Self:
        if self.tipping_point and not self.dropout_value:
            ways = f"{argument('dropout_value')}, and any {argument('reason')}"
            raise argument_mistake(f"say who left early, with {ways}", "tipping_point")
        return self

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
        tests = self.named_tests.values()
        for name, conditions in self.sets.items():
            with of_set(name):
                [*map(possible_columns, conditions)]  # It refuses text that is no condition.
        return ColumnRoles.model_construct(
            **settings,
            factors=factors_of(tests),
            terms=terms_of(tests),
            populations=[*self.sets.values()],
        )

    @property
    def rule(self) -> Rule:
        return self.as_rule(has_looks=bool(self.looks))

    @property
    def level(self) -> Level:
        return self.alternative, self.alpha or usual_alpha(self.alternative)
