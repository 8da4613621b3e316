"""The result of an analysis, and the ways to show it."""

import html
import math
import textwrap
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from carsurv.common.text import columns_text
from carsurv.trials.trial import Trial

_MOST_STRATA_SHOWN = 40
_Z = 1.959963984540054
_Table = tuple[str, list[list[str]], int]
"""A title, the rows with their headings first, and the columns from the left that are text."""


@dataclass(frozen=True)
class TestResult:
    """One test. A negative `statistic` means fewer events than expected on treatment."""

    statistic: float
    pvalue: float
    pvalue_mcse: float
    """The Monte Carlo standard error of `pvalue`; 0 for a test that does not resample."""
    validity: str
    failure: str | None
    """Why the numbers are NaN, if they are."""
    n: int
    """The patients in the test."""


@dataclass(frozen=True)
class HazardRatio:
    """Treated against control, with a 95% interval. All are NaN if there is no finite estimate."""

    estimate: float
    lower: float
    upper: float
    log_estimate: float
    log_se: float
    n: int
    """The patients in the model."""

    @classmethod
    def from_log(cls, log: float, se: float, n: int) -> "HazardRatio":
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp([log, log - _Z * se, log + _Z * se]).tolist()
        return cls(estimate, lower, upper, float(log), float(se), n)


def _pvalue(result: TestResult) -> str:
    if result.pvalue == 0:
        return "< 1e-300"
    shown = format(result.pvalue, ".4f" if result.pvalue >= 1e-4 else ".1e")
    if result.pvalue_mcse >= 1e-7:
        return f"{shown} ± {np.format_float_positional(result.pvalue_mcse, 1, fractional=False)}"
    return f"{shown} ± <1e-7" if result.pvalue_mcse > 0 else shown


def _with_sizes(rows: list[list[str]], sizes: list[int]) -> list[list[str]]:
    cells = ["n", *(f"{n:,}" for n in sizes)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def _without_nan(record: Any) -> dict[str, Any]:
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v
        for k, v in asdict(record).items()
    }


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """What `analyze` returns. Print it, or show it in a notebook."""

    tests: dict[str, TestResult]
    hazard_ratios: dict[str, HazardRatio]
    counts: pd.DataFrame
    """Patients and events by arm, with a row for each stratum."""
    notes: list[str]
    """How the data were read, and what was assumed."""
    warnings: list[str]
    _settings: dict[str, Any] = field(repr=False)
    _trial: Trial = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The tests, one in each row."""
        return pd.DataFrame(map(asdict, self.tests.values()), pd.Index(self.tests, name="test"))

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `carsurv analyze --json` prints it. NaN becomes None."""
        return {
            "tests": {name: _without_nan(each) for name, each in self.tests.items()},
            "hazard_ratios": {
                name: _without_nan(each) for name, each in self.hazard_ratios.items()
            },
            **self._settings,
            "strata": self.counts.reset_index().to_dict("records"),
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Return a figure of Kaplan–Meier curves with numbers at risk, saved to any `path`."""
        from carsurv.analysis.kaplan_meier import draw_curves

        return draw_curves(self._trial, path)

    def _tables(self) -> list[_Table]:
        control, treated = self._trial.arms
        shown = [*self.counts.head(_MOST_STRATA_SHOWN).itertuples()] if len(self.counts) > 1 else []
        factors = " / ".join(map(str, self._trial.columns.strata))
        counts = [[factors, f"{control} (control)", f"{treated} (treated)"]]
        for name, *n in [*shown, ("All", *self.counts.sum())]:
            counts.append([name, f"{n[0]:,} ({n[1]:,})", f"{n[2]:,} ({n[3]:,})"])
        if (rest := len(self.counts) - _MOST_STRATA_SHOWN) > 0:
            counts.insert(-1, [f"and {rest:,} more", "", ""])
        tests = [["Test", "Under this design", "z", "p"]] + [
            [name, f"failed: {r.failure}", "", ""]
            if r.failure
            else [name, r.validity, f"{r.statistic:.3f}", _pvalue(r)]
            for name, r in self.tests.items()
        ]
        ratios = [["Model", "Estimate", "95% interval"]] + [
            [
                name,
                *(
                    ["none", ""]
                    if math.isnan(r.estimate)
                    else [f"{r.estimate:.3f}", f"{r.lower:.3f} to {r.upper:.3f}"]
                ),
            ]
            for name, r in self.hazard_ratios.items()
        ]
        in_tests = [each.n for each in self.tests.values()]
        in_models = [each.n for each in self.hazard_ratios.values()]
        if {*in_tests, *in_models} != {len(self._trial.time)}:
            tests, ratios = _with_sizes(tests, in_tests), _with_sizes(ratios, in_models)
        sides = (
            f"alternative: {self._settings['alternative']}; z < 0 means fewer events on {treated}"
        )
        return [
            ("Patients (events)", counts, 1),
            (f"Tests ({sides})", tests, 2),
            (f"Hazard ratios, {treated} against {control}", ratios, 1),
        ]

    def __repr__(self) -> str:
        def wrapped(texts: list[str]) -> str:
            return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in texts)

        tables = [f"{title}\n{columns_text(rows, left)}" for title, rows, left in self._tables()]
        warnings = wrapped([f"Warning: {text}" for text in self.warnings])
        return "\n\n".join(filter(None, [wrapped(self.notes), *tables, warnings]))

    def _repr_html_(self) -> str:
        parts = [f"<p>{'<br>'.join(map(html.escape, self.notes))}</p>"]
        for title, (headings, *rows), _ in self._tables():
            table = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
            parts += [f"<p><b>{html.escape(title)}</b></p>", table]
        parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings]
        # The classes stop a notebook from typesetting a label between two $ signs.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
