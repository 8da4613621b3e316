"""The result of an analysis, and the ways to show it."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.looks import LookResult, look_rows, verdict
from carsurv.common.text import columns_text, printable
from carsurv.numerics.arrays import Flags, Floats
from carsurv.trials.trial import Trial

_MOST_STRATA_SHOWN = 40
_ESTIMANDS = {"hazard ratio": "HR", "RMST difference": "ΔRMST", "survival difference": "ΔS"}
_MARK = "*"
_USUAL = "Wald intervals as in R, which need not agree with the tests"
_Z = 1.959963984540054
Table = tuple[str, list[list[str]], int]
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
    adjusted_pvalue: float | None = None
    """For the family of a trial's comparisons; None if it has only one, or has looks."""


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


def _shown_pvalue(pvalue: float) -> str:
    return format(pvalue, ".4f" if pvalue >= 1e-4 else ".1e") if pvalue else "< 1e-300"


def _pvalue(result: TestResult) -> str:
    shown = _shown_pvalue(result.pvalue)
    if result.pvalue == 0:
        return shown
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


def counts_table(counts: pd.DataFrame, strata: Sequence[str], arms: Sequence[str]) -> Table:
    """`counts` has each arm's patients and then its events."""
    shown = [*counts.head(_MOST_STRATA_SHOWN).itertuples()] if len(counts) > 1 else []
    rows = [[" / ".join(map(str, strata)), *arms]]
    for name, *n in [*shown, ("All", *counts.sum())]:
        rows.append([name, *(f"{a:,} ({b:,})" for a, b in zip(n[::2], n[1::2], strict=True))])
    if (rest := len(counts) - _MOST_STRATA_SHOWN) > 0:
        rows.insert(-1, [f"and {rest:,} more", *[""] * len(arms)])
    return "Patients (events)", rows, 1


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
    comparisons: dict[str, "Analysis"] = field(default_factory=dict)
    """With several arms, each against the control. Those then have the tests, ratios and looks."""

    def to_frame(self) -> pd.DataFrame:
        """The tests, one in each row."""
        return pd.DataFrame(map(asdict, self.tests.values()), pd.Index(self.tests, name="test"))

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `carsurv analyze --json` prints it. NaN becomes None."""
        return {
            "tests": {name: _without_nan(each) for name, each in self.tests.items()},
            "primary": self.primary,
            "looks": {name: list(map(_without_nan, each)) for name, each in self.looks.items()},
            "comparisons": {arm: each.to_dict() for arm, each in self.comparisons.items()},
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

        return draw_curves(self._curves(), self._trial.time_name, path)

    def _curves(self) -> list[tuple[str, Floats, Flags]]:
        """Each arm's name, times and events."""
        trial = self._trial
        arms = zip(trial.arms, (~trial.treated, trial.treated), strict=True)
        return [(name, trial.time[rows], trial.event[rows]) for name, rows in arms]

    def _headlines(self) -> list[str]:
        return [self._headline()]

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
        if result.adjusted_pvalue is not None:
            effect, pvalue = f"{effect}adjusted ", _shown_pvalue(result.adjusted_pvalue)
        return (
            f"{_MARK} Report {self._labels[self.primary]}, unless your plan names another test: "
            f"{effect}p {pvalue if pvalue.startswith('<') else f'= {pvalue}'}."
        )

    def _counts_table(self) -> Table:
        control, treated = self._trial.arms
        names = f"{control} (control)", f"{treated} (treated)"
        return counts_table(self.counts, self._trial.columns.strata, names)

    @property
    def _sizes_differ(self) -> bool:
        sizes = {each.n for each in self.tests.values()} | {
            each.n for each in self.hazard_ratios.values()
        }
        return sizes != {len(self._trial.time)}

    def _test_tables(self) -> list[Table]:
        rows = [["Test", "Under this design", "Level", "z", "p", "Estimate (95% interval)"]] + [
            [self._labels[name] + (f" {_MARK}" if name == self.primary else ""), *_test_row(result)]
            for name, result in self.tests.items()
        ]
        adjusted = [p for each in self.tests.values() if (p := each.adjusted_pvalue) is not None]
        if adjusted:
            cells = ["Adjusted p", *("" if math.isnan(p) else _shown_pvalue(p) for p in adjusted)]
            rows = [[*row[:-1], cell, row[-1]] for row, cell in zip(rows, cells, strict=True)]
        if self._sizes_differ:
            rows = _with_sizes(rows, [each.n for each in self.tests.values()])
        side, treated = self._settings["alternative"], self._trial.arms[1]
        tables = [(f"Tests (alternative: {side}; z < 0 means fewer events on {treated})", rows, 2)]
        if self.looks:
            by_label = [(self._labels[name], looks) for name, looks in self.looks.items()]
            tables.append(("Looks", look_rows(by_label, side), 4))
        return tables

    def _ratio_tables(self) -> list[Table]:
        rows = [["Model", "Estimate", "95% interval"]]
        for name, ratio in self.hazard_ratios.items():
            numbers = [f"{ratio.estimate:.3f}", f"{ratio.lower:.3f} to {ratio.upper:.3f}"]
            rows.append([name, *(["none", ""] if math.isnan(ratio.estimate) else numbers)])
        if self._sizes_differ:
            rows = _with_sizes(rows, [each.n for each in self.hazard_ratios.values()])
        control, treated = self._trial.arms
        return [(f"Hazard ratios, {treated} against {control} ({_USUAL})", rows, 1)]

    def __repr__(self) -> str:
        def wrapped(texts: list[str]) -> str:
            return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in texts)

        def laid_out(tables: list[Table]) -> list[str]:
            return [
                f"{printable(title)}\n{columns_text(rows, left)}" for title, rows, left in tables
            ]

        tables = laid_out([self._counts_table(), *self._test_tables()])
        tables[-1] = "\n".join([tables[-1], *map(printable, self._headlines())])
        warnings = wrapped([f"Warning: {text}" for text in self.warnings])
        parts = [wrapped(self.notes), *tables, *laid_out(self._ratio_tables()), warnings]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        parts = [f"<p>{'<br>'.join(map(html.escape, self.notes))}</p>"]
        parts += [f"<p><b>{html.escape(text)}</b></p>" for text in self._headlines()]
        for title, (headings, *rows), _ in (
            self._counts_table(),
            *self._test_tables(),
            *self._ratio_tables(),
        ):
            table = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
            parts += [f"<p><b>{html.escape(title)}</b></p>", table]
        parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings]
        # The classes stop a notebook from typesetting a label between two $ signs.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"
