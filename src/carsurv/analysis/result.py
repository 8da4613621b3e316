"""The result of an analysis, and the ways to show it."""

import html
import math
import textwrap
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.looks import LookResult, look_rows, verdict
from carsurv.common.text import columns_text, printable
from carsurv.trials.trial import Trial

_MOST_STRATA_SHOWN = 40
_ESTIMANDS = {"hazard ratio": "HR", "RMST difference": "ΔRMST", "survival difference": "ΔS"}
_MARK = "*"
_USUAL = "Wald intervals as in R, which need not agree with the tests"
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
    level: float | None
    """Its rejection rate over reruns of the design; None if it is exact or was not measured."""
    design_effect: float | None
    """Its variance over the usual one; None for a test that takes no account of the design."""
    estimand: str | None
    """What `estimate` is of. It and the three below are None for a test with no estimate."""
    estimate: float | None
    lower: float | None
    upper: float | None
    """The 95% interval. It excludes no effect exactly when the two-sided p is at most 5%."""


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


def _effect(result: TestResult) -> str:
    """The estimate with its interval, to the digits that the interval's width calls for."""
    numbers = [result.estimate, result.lower, result.upper]
    if result.estimate is None or result.lower is None or result.upper is None:
        return ""
    width = result.upper - result.lower
    digits = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 3
    digits = max(digits, 3 if result.estimand == "hazard ratio" else 0)
    estimate, lower, upper = (f"{n:.{digits}f}".replace("nan", "none") for n in numbers)
    return f"{estimate} ({lower} to {upper})"


def _test_row(result: TestResult) -> list[str]:
    if result.failure:
        return [f"failed: {result.failure}", "", "", "", ""]
    level = "" if result.level is None else f"{result.level:.1%}"
    effect = f"{_ESTIMANDS[result.estimand]} {_effect(result)}" if result.estimand else ""
    return [result.validity, level, f"{result.statistic:.3f}", _pvalue(result), effect]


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
    primary: str | None
    """The key of the test to report unless a plan names another; None if no test is valid."""
    _labels: dict[str, str] = field(repr=False)
    _instead: str | None = field(repr=False)
    """The test to run if none is valid; None if they all failed."""
    looks: dict[str, list[LookResult]] = field(default_factory=dict)
    """By test, if the trial is monitored. Everything else is then of its last look."""

    def to_frame(self) -> pd.DataFrame:
        """The tests, one in each row."""
        return pd.DataFrame(map(asdict, self.tests.values()), pd.Index(self.tests, name="test"))

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `carsurv analyze --json` prints it. NaN becomes None."""
        return {
            "tests": {name: _without_nan(each) for name, each in self.tests.items()},
            "primary": self.primary,
            "looks": {name: list(map(_without_nan, each)) for name, each in self.looks.items()},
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

    def _headline(self) -> str:
        if self.primary is None:
            if self._instead is None:
                return "No test could be computed."
            return f"None of these tests is valid for this trial. Run {self._instead}."
        if self.looks:
            outcome = verdict(self.looks[self.primary], self._settings["alternative"])
            return f"{_MARK} {self._labels[self.primary]} {outcome} Go by the test in your plan."
        result = self.tests[self.primary]
        effect = f"{result.estimand} {_effect(result)}, " if result.estimand else ""
        pvalue = _pvalue(result).partition(" ±")[0]
        return (
            f"{_MARK} Report {self._labels[self.primary]}, unless your plan names another test: "
            f"{effect}p {pvalue if pvalue.startswith('<') else f'= {pvalue}'}."
        )

    def _tables(self) -> list[_Table]:
        control, treated = self._trial.arms
        shown = [*self.counts.head(_MOST_STRATA_SHOWN).itertuples()] if len(self.counts) > 1 else []
        factors = " / ".join(map(str, self._trial.columns.strata))
        counts = [[factors, f"{control} (control)", f"{treated} (treated)"]]
        for name, *n in [*shown, ("All", *self.counts.sum())]:
            counts.append([name, f"{n[0]:,} ({n[1]:,})", f"{n[2]:,} ({n[3]:,})"])
        if (rest := len(self.counts) - _MOST_STRATA_SHOWN) > 0:
            counts.insert(-1, [f"and {rest:,} more", "", ""])
        tests = [["Test", "Under this design", "Level", "z", "p", "Estimate (95% interval)"]] + [
            [self._labels[name] + (f" {_MARK}" if name == self.primary else ""), *_test_row(result)]
            for name, result in self.tests.items()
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
        tables = [
            ("Patients (events)", counts, 1),
            (f"Tests ({sides})", tests, 2),
            (f"Hazard ratios, {treated} against {control} ({_USUAL})", ratios, 1),
        ]
        if self.looks:
            by_label = [(self._labels[name], looks) for name, looks in self.looks.items()]
            tables.insert(2, ("Looks", look_rows(by_label, self._settings["alternative"]), 4))
        return tables

    def __repr__(self) -> str:
        def wrapped(texts: list[str]) -> str:
            return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in texts)

        tables = [f"{title}\n{columns_text(rows, left)}" for title, rows, left in self._tables()]
        tables[-2] += "\n" + printable(self._headline())
        warnings = wrapped([f"Warning: {text}" for text in self.warnings])
        return "\n\n".join(filter(None, [wrapped(self.notes), *tables, warnings]))

    def _repr_html_(self) -> str:
        parts = [f"<p>{'<br>'.join(map(html.escape, self.notes))}</p>"]
        parts.append(f"<p><b>{html.escape(self._headline())}</b></p>")
        for title, (headings, *rows), _ in self._tables():
            table = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
            parts += [f"<p><b>{html.escape(title)}</b></p>", table]
        parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings]
        # The classes stop a notebook from typesetting a label between two $ signs.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
