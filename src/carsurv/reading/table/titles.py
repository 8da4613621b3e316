"""What a user calls a column and its levels. It changes what is shown, and never a number."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from carsurv.common.settings import Label, Settings, mistake
from carsurv.reading.table.cells import cased_key, label_text

_MOST = 1000


def levels_by_value(levels: Any) -> Any:
    """A list gives the order alone."""
    if not isinstance(levels, dict | list | tuple):
        raise mistake("expected a list of the values, or `value: label` lines")
    pairs = levels.items() if isinstance(levels, dict) else ((each, "") for each in levels)
    found: dict[str, tuple[str, str]] = {}
    for value, label in pairs:
        if cased_key(value) in found:
            raise mistake(f"{label_text(value)!r} is listed twice")
        if isinstance(label, dict | list):
            raise mistake("expected text", str(value))
        found[cased_key(value)] = label_text(value), "" if label is None else str(label)
    return dict(found.values())


_Levels = Annotated[dict[str, Label], Field(max_length=_MOST), BeforeValidator(levels_by_value)]


class ColumnLabel(Settings):
    label: Label = ""
    """The column's name in tables, figures and text."""
    levels: _Levels = Field(default_factory=dict)
    """Its values in the order to show them: a list, or each with its label."""

    def as_data(self) -> Any:
        if not self.levels:
            return self.label
        levels = self.levels if any(self.levels.values()) else list(self.levels)
        return ({"label": self.label} if self.label else {}) | {"levels": levels}


def label_alone(value: Any) -> Any:
    return {"label": value} if isinstance(value, str) else value


_Name = Annotated[str, BeforeValidator(str)]
_Label = Annotated[ColumnLabel, BeforeValidator(label_alone)]
ColumnLabels = Annotated[dict[_Name, _Label], Field(max_length=_MOST)]
