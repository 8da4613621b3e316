"""`carsurv.forecast`, which says when a blinded trial will have its events, and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from typing import Annotated, Any

import pandas as pd
from pydantic import BeforeValidator, Field

from carsurv.analysis.blinded import read_blinded
from carsurv.analysis.design import design_settings
from carsurv.analysis.forecasting import forecast_of, planned_counts
from carsurv.analysis.plan import (
    Confidence,
    ForecastSettings,
    PatientCount,
    PlannedEvents,
    PlannedHypotheses,
    Seed,
    events_by_look,
)
from carsurv.analysis.plan_file import Keys, PlanKeys, PlanSource, read_plan
from carsurv.common.errors import InputError, argument, argument_mistake, listing, unknown
from carsurv.common.notes import note, notes_and_warnings, taking_notes
from carsurv.common.settings import (
    Arguments,
    Distinct,
    Flag,
    as_list,
    number_text,
    setting,
    with_keywords,
)
from carsurv.common.text import for_json, rounded
from carsurv.data.files.joining import read_trial
from carsurv.data.patients.calendar import when
from carsurv.data.patients.settings import ColumnRoles, TrialSettings, Value, as_values
from carsurv.document.blocks import Items, Paragraph, Table, warning_items
from carsurv.document.terminal import terminal_text
from carsurv.randomization.design import ratio_parts
from carsurv.report.trial.wording import date_text, forecast_cells

# A blinded file may lack the columns that these keys of a plan name.
_OF_ARMS_AND_BASELINE = (
    *("treatment", "control", "treated", "strata", "covariates", "subgroups", "baseline", "order"),
    "missing_covariates",
)
_Counts = Annotated[Distinct[PatientCount], Field(max_length=20), BeforeValidator(as_values)]


def interval_name(confidence: float) -> str:
    return f"{number_text(100 * confidence)}% interval"


@dataclass(frozen=True, repr=False, eq=False)
class EventForecast:
    """A date is text such as 2025-06-30, or a number as the entries are; missing for never."""

    targets: pd.DataFrame
    """For each number of `events`: its `date`, `lower` and `upper`, and the `chance` of it."""
    models: pd.DataFrame
    """By `model`: its `aic`, its `weight` in the forecast, and those four for the last target."""
    model: str
    confidence: float
    so_far: dict[str, int]
    """The `patients`, and of those the `events`, the `dropouts` and those `followed`; where there
    can be any, also those with a `competing` event and those who have `completed`."""
    end: dict[str, Any] | None
    """With a fixed follow-up: the `date` when it ends, and the `events` by then with their `lower`
    and `upper` limits."""
    notes: list[str]
    warnings: list[str]
    _date_heading: str
    _draw: Callable[[], Any]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv forecast --json` prints it."""
        found = {
            key: getattr(self, key)
            for key in ("model", "confidence", "so_far", "end", "notes", "warnings")
        }
        frames = {"targets": self.targets, "models": self.models}
        return {k: [*map(for_json, v.to_dict("records"))] for k, v in frames.items()} | found

    def plot(self, path: str | PathLike[str] | None = None, *, force: bool = False) -> Any:
        """Return a figure of the events so far and to come, saved to any `path`."""
        from carsurv.report.trial.drawing import saved

        return saved(self._draw(), path, force)

    def _ending(self) -> list[Paragraph]:
        if not (end := self.end):
            return []
        unit = "" if isinstance(end["date"], str) else self._date_heading.lower()
        events = f"about {end['events']:,} events ({end['lower']:,} to {end['upper']:,})"
        return [Paragraph(f"Follow-up ends {when(date_text(end['date']), unit)}, with {events}.")]

    def __repr__(self) -> str:
        headings = self._date_heading, interval_name(self.confidence)
        targets = [[f"{row.events:,}", *forecast_cells(row)] for row in self.targets.itertuples()]
        models = [
            [row.model, f"{row.aic:,.1f}", rounded(row.weight, ".0%"), *forecast_cells(row)]
            for row in self.models.itertuples()
        ]
        check = f"{self.targets['events'].max():,} events under each model; a lower AIC fits better"
        by = "average of the models" if self.model == "average" else f"{self.model} model"
        return terminal_text(
            [
                Items(self.notes),
                Table.of_rows(f"Forecast by the {by}", [["Events", *headings], *targets]),
                *self._ending(),
                Table.of_rows(check, [["Model", "AIC", "Weight", *headings], *models]),
                warning_items(self.warnings),
            ]
        )


class ForecastQuestion(Arguments):
    """These are no keys of a plan, whose `confidence` and `seed` are its analysis's."""

    as_of: Annotated[Value, Flag("DATE")] = setting(
        ..., "The date of the data, or a number if the entries are numbers."
    )
    events: _Counts | None = setting(
        None, "The numbers of events to forecast; by default the plan's."
    )
    endpoint: str | None = setting(None, "One of the plan's endpoints, if it has several.")
    confidence: Confidence = setting(0.9, "The level of the intervals; by default 0.9.")
    seed: Seed = setting(0, "Of the simulated futures; by default 0.")


class _Settings(ForecastSettings):
    planned_events: PlannedEvents | None = None
    hypotheses: PlannedHypotheses | None = None


def _checked(keys: Keys) -> tuple[_Settings, ColumnRoles]:
    roles = ColumnRoles.among({k: v for k, v in keys.items() if k not in _OF_ARMS_AND_BASELINE})
    if not (roles.entry or roles.start):
        ways = f"{argument('time')} with {argument('entry')}"
        raise InputError(f"give {ways}, or else {argument('start')} and {argument('end')}")
    # If it compares one of several arms with the control, its events are not the whole trial's.
    ratio = ratio_parts(design_settings(keys.get("design")).get("ratio"))
    if len(ratio) > 2 and len(as_list(keys.get("treated", []))) == 1:
        keys = keys | {"planned_events": None, "hypotheses": None}
    return _Settings.among(keys), roles


def _endpoint(plans: PlanKeys, wanted: str | None) -> str:
    names = list(filter(None, plans.endpoints))
    if wanted is not None and wanted not in names:
        raise argument_mistake(unknown("endpoint", wanted, names), "endpoint")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"choose one of the endpoints {listing(names)} with {argument('endpoint')}"
        )
    return wanted or plans.endpoints[0]


FORECAST_FIELDS = ForecastQuestion.model_fields | ForecastSettings.model_fields


@with_keywords(FORECAST_FIELDS | TrialSettings.model_fields)
def forecast(
    data: pd.DataFrame | str | PathLike[str], *, plan: PlanSource | None = None, **keywords: Any
) -> EventForecast:
    """Forecast the dates of a trial's events from its blinded data. No arm is read.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each patient who has entered.
    plan
        The trial's plan, as for `analyze`.
    """
    question = ForecastQuestion.among(keywords)
    given = {
        key: keyword
        for key, keyword in keywords.items()
        if key not in ForecastQuestion.model_fields
    }
    plans = PlanKeys(None if plan is None else read_plan(plan), given)
    settings, roles = plans.checked(name := _endpoint(plans, question.endpoint), _checked)
    only = None if len(plans.endpoints) == 1 else name
    planned = planned_counts(settings.planned_events, settings.hypotheses, only)
    if not (wanted := sorted(question.events or {*chain(*map(events_by_look, planned))})):
        raise InputError(f"give the numbers of events to forecast, with {argument('events')}")
    with plans.locating(name), taking_notes() as notes:
        source = read_trial(data, roles, roles.names)
        trial = read_blinded(source.with_labels(roles.labels), roles, question.as_of, settings)
        found = forecast_of(source, trial, wanted, settings, question.confidence, question.seed)
        for text in found.assumptions:
            note("forecast", text)

    def draw() -> Any:
        from carsurv.report.trial.drawing import draw_forecast

        interval = interval_name(question.confidence)
        return draw_forecast(trial, found.counts, found.waits, wanted, interval)

    return EventForecast(
        found.targets,
        found.models,
        settings.model,
        question.confidence,
        trial.counts(),
        found.end,
        *notes_and_warnings(notes),
        trial.clock.heading,
        draw,
    )
