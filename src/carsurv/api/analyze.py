"""`carsurv.analyze`, and what it returns. Drawing is slow to import, so waits for its first use."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from typing import Any, Literal, get_args

import pandas as pd

from carsurv.analysis.long_table import long_table
from carsurv.analysis.plan import FOR_LOOKS, Plan, Styling
from carsurv.analysis.plan_file import (
    ENDPOINTS,
    Plans,
    PlanSource,
    plan_data,
    read_plan,
    write_plan,
)
from carsurv.analysis.results import Results
from carsurv.analysis.run import analyze_plans
from carsurv.common.errors import InputError, unknown
from carsurv.common.settings import with_keywords
from carsurv.common.text import for_json
from carsurv.document.terminal import terminal_text
from carsurv.document.writing import document_path, notebook_text, save_report, shows_pictures
from carsurv.report.trial.contents import (
    notebook_contents,
    restyled,
    terminal_contents,
    trial_report,
)
from carsurv.report.trial.methods import methods_paragraphs

_SETTINGS = ("alternative", "ties", "resamples", "seed", "confidence", "confidence_type")
_FRAMES = (
    *("survival", "rmst", "incidence", "proportional_hazards", "subgroups", "interactions"),
    *("censoring", "forecast"),
)
Records = Literal["tests", "hazard_ratios", "looks", "after_stopping"]
FilePath = str | PathLike[str]


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [] if frame.empty else [*map(for_json, frame.reset_index().to_dict("records"))]


class Analysis(Results):
    """What `analyze` returns. Print it, show it in a notebook, or write its `report`.

    In its DataFrames, `failure` is why some of a row's numbers are NaN, or else None.
    """

    @property
    def methods(self) -> str:
        """Short paragraphs that say what was done, for a study report."""
        return "\n\n".join(methods_paragraphs(self))

    @cached_property
    def results(self) -> pd.DataFrame:
        """Every number as one long table, with a row for each quantity."""
        return long_table(self)

    @property
    def plan(self) -> dict[str, Any]:
        """The whole plan. As `plan=` on the same data, it gives these results again."""
        return plan_data(self)

    def save_plan(self, path: FilePath, *, force: bool = False) -> None:
        """Write the plan as YAML, beside a schema for editors. Only `force` replaces another."""
        write_plan(self.plan, path, force)

    def to_frame(self, table: Records = "tests") -> pd.DataFrame:
        """The `tests`, `hazard_ratios`, `looks` or `after_stopping`, one in each row."""
        if table not in get_args(Records):
            raise InputError(unknown("table", str(table), get_args(Records)))
        keys = ["endpoint", "arm", "model" if table == "hazard_ratios" else "test"]
        rows = [
            dict(zip(keys, (part.about.name, pair.arms.index[1], name), strict=True))
            | asdict(record)
            for part in self.parts
            for pair in part.pairs
            for name, found in getattr(pair, table).items()
            for record in (found if table == "looks" else [found])
        ]
        frame = pd.DataFrame(rows, columns=None if rows else keys).set_index(keys)
        frame = frame if self.endpoints else frame.droplevel("endpoint")
        return frame if any(part.comparisons for part in self.parts) else frame.droplevel("arm")

    def _unshown_settings(self) -> dict[str, Any]:
        """Those that the results do not show."""
        plan = self.settings
        control, *treated = self.arms.index
        settings = {"control": control, "treated": treated if self.comparisons else treated[0]}
        settings["design"] = self.about.design.settings()
        settings |= {key: getattr(plan, key) for key in _SETTINGS}
        settings |= {"resamples": plan.first_resamples, "time_unit": self.about.unit or None}
        if plan.looks:
            filled = {
                "spending": plan.rule.spending,
                "alpha": plan.level[1],
                "final": bool(plan.final),
            }
            given = plan.model_copy(update=filled).model_dump(
                mode="json", include=set(FOR_LOOKS), exclude_none=True
            )
            settings["monitoring"] = {key: given[key] for key in FOR_LOOKS if key in given}
        if self.comparisons:
            settings["multiplicity"] = "hypotheses" if plan.hypotheses else plan.rule.multiplicity
        return settings

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `carsurv analyze --json` prints it. NaN becomes None."""
        return self._as_json() | {"plan": self.plan}

    def _as_json(self) -> dict[str, Any]:
        record = {key: getattr(self, key) for key in ("methods", "notes", "warnings", "provenance")}
        record["baseline"] = _rows(self.baseline)
        record["hypotheses"] = {name: for_json(asdict(h)) for name, h in self.hypotheses.items()}
        record["endpoints"] = {
            name: endpoint._as_json() for name, endpoint in self.endpoints.items()
        }
        if self.endpoints:
            return record

        def each_of(records: Mapping[str, Any]) -> dict[str, Any]:
            return {name: for_json(asdict(record)) for name, record in records.items()}

        return {
            "tests": each_of(self.tests),
            "primary": self.primary,
            "looks": {
                name: [for_json(asdict(look)) for look in looks]
                for name, looks in self.looks.items()
            },
            "after_stopping": each_of(self.after_stopping),
            "sensitivity": [for_json(asdict(row)) for row in self.sensitivity],
            "tipping_point": self.tipping_point and for_json(asdict(self.tipping_point)),
            "comparisons": {
                arm: comparison._as_json() for arm, comparison in self.comparisons.items()
            },
            "hazard_ratios": each_of(self.hazard_ratios),
            "arms": {row.pop("arm"): row for row in _rows(self.arms)},
            **{name: _rows(getattr(self, name)) for name in _FRAMES},
            **self._unshown_settings(),
            "strata": _rows(self.counts),
            "overall": self.overall and for_json(asdict(self.overall)),
            **record,
        }

    def _require_one_endpoint(self, method: str) -> None:
        if self.endpoints:
            name = next(iter(self.endpoints))
            raise InputError(f"a figure is of one endpoint, as in endpoints[{name!r}].{method}()")

    @with_keywords(Styling.model_fields)
    def plot(self, path: FilePath | None = None, *, force: bool = False, **styling: Any) -> Any:
        """Return a figure of Kaplan–Meier curves with numbers at risk, saved to any `path`.

        Each keyword takes the place of the plan's.

        Parameters
        ----------
        force
            Replace a file that carsurv did not write.
        """
        changes = Styling.changes(**styling)
        from carsurv.report.trial.drawing import saved
        from carsurv.report.trial.kaplan_meier import draw_curves

        self._require_one_endpoint("plot")
        return saved(draw_curves(self, self.settings.model_copy(update=changes)), path, force)

    def forest(self, path: FilePath | None = None, *, force: bool = False) -> Any:
        """Return a forest plot of the `subgroups`, saved to any `path`."""
        from carsurv.report.trial.drawing import saved
        from carsurv.report.trial.forest import draw_whole_forest

        self._require_one_endpoint("forest")
        return saved(draw_whole_forest(self), path, force)

    def report(self, path: FilePath, *, force: bool = False, **figure: Any) -> None:
        """Write everything as one HTML page or a Word document, by the extension of `path`.

        As .md it has no figures, and as .tex only the tables. The keywords are those of `plot`,
        and `title` heads the report.
        """
        changes, path = Styling.changes(**figure), document_path(path, force)
        save_report(trial_report(restyled(self, changes), shows_pictures(path)), path, force)

    def __repr__(self) -> str:
        return terminal_text(terminal_contents(self))

    def _repr_html_(self) -> str:
        return notebook_text(notebook_contents(self))


@with_keywords(Plan.model_fields | {"endpoints": ENDPOINTS})
def analyze(
    data: pd.DataFrame | FilePath, *, plan: PlanSource | None = None, **settings: Any
) -> Analysis:
    """Test for a treatment effect in a survival trial, allowing for its design.

    A mistake in the data or the arguments raises `InputError`, as does anything that could be read
    in two ways. One value serves as a list of it. `design` may also be a design or a call such as
    ``"urn(s=2)"``, and `where` a mapping such as ``{"PARAMCD": "OS", "stage": ["I", "II"]}``.

    Parameters
    ----------
    data
        One row for each patient: a DataFrame, or the path of a file that the command can read.
    plan
        The path of a plan file, or a mapping like one. Its keys are the keywords below, and any
        of those that is given takes the place of the plan's, but `where` and `labels` add to it.
    """
    return analyze_plans(data, Plans(None if plan is None else read_plan(plan), settings), Analysis)
