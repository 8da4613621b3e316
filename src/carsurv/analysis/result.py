"""The result of an analysis. `display/` has the ways to show it, and is imported on first use."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from os import PathLike
from typing import Any, Literal, NamedTuple, get_args

import pandas as pd

from carsurv.analysis.options import Monitoring, Options
from carsurv.analysis.records import HazardRatio, LookResult, TestResult
from carsurv.analysis.survival_curve import SurvivalCurve
from carsurv.common.errors import InputError, unknown
from carsurv.common.json_values import for_json
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import Cohort

_PACKAGES = ("carsurv", "lifelines", "numpy", "scipy", "pandas", "numba")
_FRAMES = ("survival", "rmst", "proportional_hazards", "subgroups", "interactions")
Records = Literal["tests", "hazard_ratios", "looks"]
FilePath = str | PathLike[str]


class Context(NamedTuple):
    """What was analysed, and how."""

    cohort: Cohort
    """With several arms, the first comparison's."""
    design: Design
    """The whole trial's."""
    options: Options
    tests: Mapping[str, Test]
    curves: Mapping[str, SurvivalCurve]
    instead: str | None
    """The test to run if none is valid; None if no other would be."""
    monitoring: Monitoring | None = None
    multiplicity: Multiplicity | None = None
    is_of_family: bool = False
    """It is one of several comparisons."""


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [for_json(row) for row in frame.reset_index().to_dict("records")]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """What `analyze` returns. Print it, show it in a notebook, or write its `report`.

    In its DataFrames, `failure` is why some of a row's numbers are NaN, or else None.
    """

    tests: dict[str, TestResult]
    hazard_ratios: dict[str, HazardRatio]
    counts: pd.DataFrame
    """Patients and events by arm, with a row for each stratum."""
    notes: list[str]
    """How the data were read, and what was assumed."""
    warnings: list[str]
    primary: str | None
    """The key of the test to report; None if no test is valid and the user named none."""
    arms: pd.DataFrame
    """By arm: patients, events, follow-up, and quantiles with limits. NaN is "not reached"."""
    survival: pd.DataFrame
    """By arm and time: those at risk, and the share free of the event."""
    rmst: pd.DataFrame
    """By arm and tau: the restricted mean survival time."""
    proportional_hazards: pd.DataFrame
    """By model: the test of a trend. A positive statistic means that the hazard ratio rises."""
    subgroups: pd.DataFrame
    """By factor and level: the hazard ratio, with an interval that allows for the design."""
    interactions: pd.DataFrame
    """By factor: the test that its levels have one hazard ratio."""
    _context: Context = field(repr=False)
    looks: dict[str, list[LookResult]] = field(default_factory=dict)
    """By test, if the trial is monitored. Everything else is then of its last look."""
    comparisons: dict[str, "Analysis"] = field(default_factory=dict)
    """With several arms, each against the control. Those then have the tests, ratios and looks."""

    @property
    def _pairs(self) -> list["Analysis"]:
        return list(self.comparisons.values()) or [self]

    @property
    def methods(self) -> str:
        """A paragraph that says what was done, for a study report."""
        from carsurv.analysis.display.methods import methods_paragraph

        return methods_paragraph(self)

    @property
    def provenance(self) -> dict[str, Any]:
        """The `file` and its `sha256` (None for a DataFrame), the `seed`, and the `versions`."""
        source = self._context.cohort.source
        versions = {"Python": platform.python_version()} | {n: version(n) for n in _PACKAGES}
        used: list[Any] = [
            self._context.design,
            *(test.statistic for test in self._context.tests.values()),
        ]
        versions |= {f"plug-in {each.method}": each.version for each in used if each.is_plugin}
        file = {"file": source.name if source.sha256 else None, "sha256": source.sha256}
        return file | {"seed": self._context.options.seed, "versions": versions}

    def to_frame(self, table: Records = "tests") -> pd.DataFrame:
        """The `tests`, `hazard_ratios` or `looks`, one in each row."""
        if table not in get_args(Records):
            raise InputError(unknown("table", str(table), get_args(Records)))
        keys = ["arm", "model" if table == "hazard_ratios" else "test"]
        rows = [
            {keys[0]: pair.arms.index[1], keys[1]: name, **asdict(record)}
            for pair in self._pairs
            for name, found in getattr(pair, table).items()
            for record in (found if table == "looks" else [found])
        ]
        frame = pd.DataFrame(rows, columns=None if rows else keys).set_index(keys)
        return frame if self.comparisons else frame.droplevel("arm")

    def _settings(self) -> dict[str, Any]:
        context = self._context
        control, *treated = self.arms.index
        settings = {"control": control, "treated": treated if self.comparisons else treated[0]}
        settings |= {"design": context.design.settings(), **context.options.settings()}
        settings["time_unit"] = context.cohort.units.analysed
        if context.monitoring:
            settings["monitoring"] = context.monitoring.settings()
        if self.comparisons:
            settings["multiplicity"] = context.multiplicity
        return settings

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `carsurv analyze --json` prints it. NaN becomes None."""

        def each_of(records: Mapping[str, Any]) -> dict[str, Any]:
            return {name: for_json(asdict(each)) for name, each in records.items()}

        return {
            "tests": each_of(self.tests),
            "primary": self.primary,
            "looks": {
                name: [for_json(asdict(look)) for look in looks]
                for name, looks in self.looks.items()
            },
            "comparisons": {arm: each.to_dict() for arm, each in self.comparisons.items()},
            "hazard_ratios": each_of(self.hazard_ratios),
            "arms": {row.pop("arm"): row for row in _rows(self.arms)},
            **{name: _rows(getattr(self, name)) for name in _FRAMES},
            **self._settings(),
            "strata": _rows(self.counts),
            "methods": self.methods,
            "notes": self.notes,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }

    def plot(
        self,
        path: FilePath | None = None,
        *,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        ticks: float | Sequence[float] | None = None,
        show: str | Sequence[str] | None = None,
    ) -> Any:
        """Return a figure of Kaplan–Meier curves with numbers at risk, saved to any `path`.

        `ticks` is the step between ticks, or all of them; the axis then ends at the last. `show`
        has any of "bands", "medians" and "hazard_ratio". By default, up to three arms have bands.
        """
        from carsurv.analysis.display.drawing import Styling, saved
        from carsurv.analysis.display.kaplan_meier import draw_curves

        styling = Styling.checked(title=title, xlabel=xlabel, ylabel=ylabel, ticks=ticks, show=show)
        return saved(draw_curves(self, styling), path)

    def forest(self, path: FilePath | None = None) -> Any:
        """Return a forest plot of the `subgroups`, saved to any `path`."""
        from carsurv.analysis.display.drawing import saved
        from carsurv.analysis.display.forest import draw_whole_forest

        return saved(draw_whole_forest(self), path)

    def report(self, path: FilePath, **figure: Any) -> None:
        """Write everything as one HTML page or a Word document, by the extension of `path`.

        The keywords are those of `plot`, and `title` heads the report.
        """
        from carsurv.analysis.display.drawing import Styling
        from carsurv.analysis.display.report import write_report

        write_report(self, path, Styling.checked(**figure))

    def __repr__(self) -> str:
        from carsurv.analysis.display.terminal import terminal_text

        return terminal_text(self)

    def _repr_html_(self) -> str:
        from carsurv.analysis.display.report import notebook_html

        return notebook_html(self)
