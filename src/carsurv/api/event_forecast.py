"""What `forecast` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from carsurv.common.json_values import for_json
from carsurv.common.settings import number_text
from carsurv.common.text import rounded
from carsurv.document.blocks import Items, Paragraph, warning_items
from carsurv.document.table import Table
from carsurv.document.text import terminal_text
from carsurv.reading.patients.calendar import when


def interval_name(confidence: float) -> str:
    return f"{number_text(100 * confidence)}% interval"


def _date_text(value: Any) -> str:
    if pd.isna(value):
        return "never"
    if isinstance(value, str):
        return value
    return rounded(value, ",.1f" if abs(value) >= 10 else ".3g")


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
        return [Paragraph(f"Follow-up ends {when(_date_text(end['date']), unit)}, with {events}.")]

    def __repr__(self) -> str:
        def cells(row: Any) -> list[str]:
            return [_date_text(row.date), f"{_date_text(row.lower)} to {_date_text(row.upper)}"]

        headings = self._date_heading, interval_name(self.confidence)
        targets = [[f"{each.events:,}", *cells(each)] for each in self.targets.itertuples()]
        models = [
            [each.model, f"{each.aic:,.1f}", rounded(each.weight, ".0%"), *cells(each)]
            for each in self.models.itertuples()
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
