"""The tables that compare the arms with the control: tests, hazard ratios and subgroups."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from carsurv.analysis.effects import EVERYONE
from carsurv.analysis.records import TestResult
from carsurv.analysis.results import Results
from carsurv.common.text import rounded, with_minus
from carsurv.data.columns.labels import arm_name
from carsurv.document.blocks import Missing, Table
from carsurv.report.trial.methods import subgroup_method
from carsurv.report.trial.wording import (
    Wording,
    against,
    captioned,
    cause_specific,
    effect_with_symbol,
    estimand_of,
    heading_of,
    not_estimable,
    pvalue_text,
    pvalue_with_error,
    ratio_text,
    ratio_with_limits,
    source_of_estimate,
    unit_of,
    validity_text,
)

MARK = "*"
Rows: TypeAlias = list[list[str]]
"""A table's headings, and then its rows."""
# A trend in the hazard ratio is put in words if its p-value is at most this.
_CLEAR = 0.05


def _is_complete(pair: Results) -> bool:
    records: list[Any] = [*pair.tests.values()]
    records += pair.hazard_ratios.values() if pair.settings.default_tests else ()
    return {record.n for record in records} == {pair.arms["patients"].sum()}


def _with_sizes(analysis: Results, rows: Rows, sizes: Sequence[int]) -> Rows:
    """Only if missing values took some patients from some analysis."""
    if all(map(_is_complete, analysis.pairs)):
        return rows
    cells = ["n", *(f"{n:,}" for n in sizes)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def _level_text(result: TestResult) -> str:
    error = result.level_mcse or 0
    return "" if result.level is None else f"{rounded(result.level, '.1%')} ± {100 * error:.1f}"


def _with_doubt(pvalue: str, result: TestResult) -> str:
    """With a footnote, if the test is too close to call."""
    cause = f"too close to call after {result.resamples or 0:,} resamples"
    return Missing(pvalue, cause) if result.too_close else pvalue


def _test_row(result: TestResult) -> list[str]:
    if result.failure:
        return [f"failed: {result.failure}", "", "", "", ""]
    effect = effect_with_symbol(result)
    pvalue = _with_doubt(pvalue_with_error(result.pvalue, result.pvalue_mcse), result)
    return [result.validity, _level_text(result), f"{result.statistic:.3f}", pvalue, effect]


def _trend(row: Any, words: Wording) -> list[str]:
    if math.isnan(row.pvalue):
        return [Missing("no test", row.failure), "", ""]
    change = "rises" if row.statistic > 0 else "falls"
    trend = f"{change} with time" if row.pvalue <= _CLEAR else "shows no clear trend"
    return [trend, f"{row.chi_square:.2f}", words.pvalue(row.pvalue)]


def proportionality_table(analysis: Results, words: Wording) -> Table:
    rows = [["Arm", "Model", "The hazard ratio", "χ²", "p"]]
    for pair in analysis.pairs:
        for row in pair.proportional_hazards.itertuples():
            rows.append([pair.arms.index[1], words.models[row.Index], *_trend(row, words)])
    first = 0 if analysis.comparisons else 1
    caption = f"Check of proportional {cause_specific(analysis)}hazards"
    return Table.of_rows(caption, [row[first:] for row in rows], 3 - first)


def interaction_text(pair: Results, factor: str, words: Wording) -> str:
    test = pair.interactions.loc[factor]
    if math.isnan(test.pvalue):
        return Missing("no test", test.failure)
    levels = len(pair.subgroups.loc[factor])
    among = f" among {test.df + 1} of {levels} levels" if test.df + 1 < levels else ""
    return words.pvalue(test.pvalue) + among


def subgroup_counts(row: Any) -> list[str]:
    """Events and patients: the treated arm's, then the control's."""
    return [
        f"{row.treated_events:,}/{row.treated_patients:,}",
        f"{row.control_events:,}/{row.control_patients:,}",
    ]


def _subgroup_rows(pair: Results, words: Wording) -> Iterator[list[str]]:
    """A factor's name and its test stand beside its first level."""
    control, treated = pair.arms.index
    yield ["Factor", "Level", treated, control, f"HR ({words.interval})", "Interaction p"]
    previous = EVERYONE
    for row in pair.subgroups.itertuples():
        factor, level = row.Index
        ratio = ratio_with_limits(row)
        if factor == EVERYONE:
            yield ["All patients", "", *subgroup_counts(row), ratio, ""]
        elif factor != previous:
            name, test = heading_of(pair, factor), interaction_text(pair, factor, words)
            yield [name, level, *subgroup_counts(row), ratio, test]
        else:
            yield ["", level, *subgroup_counts(row), ratio, ""]
        previous = factor


def subgroup_tables(analysis: Results, words: Wording) -> Iterator[Table]:
    for pair in analysis.pairs:
        if not pair.subgroups.empty:
            table = Table.of_rows(f"Subgroups, {against(pair)}", [*_subgroup_rows(pair, words)], 2)
            ratios = f"{cause_specific(pair)}hazard ratios (HR) {subgroup_method(pair)}"
            table.notes.append(f"Events/patients, and {ratios}.")
            yield table


def by_arm(
    analysis: Results, caption: str, rows_of: Callable[[Results], Rows], stubs: int, note: str = ""
) -> Table:
    """`rows_of` gives a comparison's headings and then its rows."""
    rows = [] if analysis.comparisons else rows_of(analysis)
    for arm, pair in analysis.comparisons.items():
        headings, *body = rows_of(pair)
        rows[:1] = [["Arm", *headings]]
        rows += [["" if k else arm, *row] for k, row in enumerate(body)]
    table = Table.of_rows(captioned(analysis, caption), rows, stubs + bool(analysis.comparisons))
    table.notes.extend(filter(None, [note]))
    return table


def versus(analysis: Results) -> str:
    control, *treated = map(arm_name, analysis.arms.index)
    return f"{'each arm' if analysis.comparisons else treated[0]} against {control}"


def result_cells(result: TestResult, words: Wording) -> list[str]:
    """The estimate, p, and any p that is corrected for multiplicity."""
    pvalues = [p for p in (result.pvalue, result.adjusted_pvalue) if p is not None]
    if result.failure:
        return [Missing("failed", result.failure), *[""] * len(pvalues)]
    cells = [words.pvalue(p) for p in pvalues]
    cells[-1] = _with_doubt(cells[-1], result)
    return [with_minus(effect_with_symbol(result)) or "–", *cells]


def _is_corrected(analysis: Results) -> bool:
    plan = analysis.settings
    return analysis.pairs[0].is_of_family and not (plan.looks or plan.hypotheses)


def estimand_notes(analysis: Results, results: Sequence[TestResult]) -> Iterator[str]:
    for estimand in dict.fromkeys(filter(None, map(estimand_of, results))):
        unit = f", in {unit_of(analysis)}" if estimand.is_time and unit_of(analysis) else ""
        if estimand.symbol != estimand.name:
            yield f"{estimand.symbol}: {estimand.name}{unit}."
    for key in {result.estimate_by for result in results if result.estimate_by}:
        source = source_of_estimate(analysis, analysis.about.tests[key])
        yield f"Beside the primary test's p, the estimate is that of {source}."


def doubt_notes(named: Iterable[tuple[str, TestResult]], words: Wording) -> Iterator[str]:
    """For each name, the first of its results that is not valid."""
    doubts: dict[str, str] = {}
    for name, result in named:
        if not (result.is_valid or result.failure):
            doubts.setdefault(name, validity_text(result, has_advice=not words.in_print))
    return (f"{name}: {doubt}." for name, doubt in doubts.items())


def _notes(analysis: Results, keys: Sequence[str], words: Wording) -> Iterator[str]:
    if analysis.primary in keys:
        yield f"{MARK} The primary test."
    results = [(words.tests[key], pair.tests[key]) for key in keys for pair in analysis.pairs]
    yield from estimand_notes(analysis, [result for _, result in results])
    if _is_corrected(analysis):
        procedure = analysis.settings.rule.procedure
        yield f"Corrected p: over each test's comparisons, with {procedure}."
    if analysis.settings.hypotheses:
        yield "Each p is nominal: the table of hypotheses has the decisions."
    if analysis.settings.looks:
        yield "These are of the last look, and do not allow for the looks."
    yield from doubt_notes(results, words)


def results_table(analysis: Results, keys: Sequence[str], words: Wording) -> Table:
    def rows_of(pair: Results) -> Rows:
        corrected = ["Corrected p"] if _is_corrected(analysis) else []
        rows = [["Test", f"Estimate ({words.interval})", "p", *corrected]]
        for key in keys:
            mark = f" {MARK}" if key == pair.primary else ""
            rows.append([words.tests[key] + mark, *result_cells(pair.tests[key], words)])
        return _with_sizes(analysis, rows, [pair.tests[key].n for key in keys])

    kind = "tests" if analysis.leading[0] in keys else "further tests"
    table = by_arm(analysis, f"{kind} of {versus(analysis)}", rows_of, 1)
    table.notes[:0] = [" ".join(notes)] if (notes := [*_notes(analysis, keys, words)]) else []
    return table


def _check(result: TestResult) -> list[str]:
    if result.failure:
        return [Missing("failed", result.failure), "", "", ""]
    z, error = with_minus(f"{result.statistic:z.3f}"), result.pvalue_mcse
    shown = f"{error:.4f}" if error >= 1e-4 else "< 0.0001" * (error > 0)
    return [validity_text(result, has_advice=True), _level_text(result), z, shown]


def checks_table(analysis: Results, words: Wording) -> Table:
    has_errors = any(
        test.pvalue_mcse > 0 for pair in analysis.pairs for test in pair.tests.values()
    )

    def rows_of(pair: Results) -> Rows:
        rows = [["Test", "Under this design", "Level", "z", "Monte Carlo error of p"]]
        keys = dict.fromkeys([*analysis.leading, *pair.tests])
        rows += [[words.tests[key], *_check(pair.tests[key])] for key in keys]
        return rows if has_errors else [row[:-1] for row in rows]

    note = (
        "Level is how often a test rejects when the design is rerun on these outcomes, ± its "
        "standard error. A negative z favours treatment."
    )
    return by_arm(analysis, "checks of the tests", rows_of, 2, note)


def every_test_table(analysis: Results, words: Wording) -> Table:
    """For a terminal: the results and their checks, side by side."""

    def rows_of(pair: Results) -> Rows:
        rows = [["Test", "Under this design", "Level", "z", "p", f"Estimate ({words.interval})"]]
        for key, result in pair.tests.items():
            mark = f" {MARK}" if key == pair.primary else ""
            rows.append([words.tests[key] + mark, *_test_row(result)])
        adjusted = [p for test in pair.tests.values() if (p := test.adjusted_pvalue) is not None]
        if adjusted:
            cells = ["Corrected p", *("" if math.isnan(p) else pvalue_text(p) for p in adjusted)]
            rows = [[*row[:-1], cell, row[-1]] for row, cell in zip(rows, cells, strict=True)]
        return _with_sizes(analysis, rows, [test.n for test in pair.tests.values()])

    key = f"alternative: {analysis.settings.alternative}; z < 0 means fewer events on treatment"
    borrowed = analysis.pairs[0].tests.get(analysis.primary or "")
    note = (
        f"{MARK} Its estimate is that of {by}." if (by := borrowed and borrowed.estimate_by) else ""
    )
    return by_arm(analysis, f"tests of {versus(analysis)} ({key})", rows_of, 2, note)


def gains_tables(analysis: Results, words: Wording) -> list[Table]:
    """A test that overfits would claim more than it gains."""

    def rows_of(pair: Results) -> Rows:
        rows = [
            [words.tests[key], f"{test.variance_saved:z.1%}", f"{test.patients_gained:z,.0f}"]
            for key, test in pair.tests.items()
            if test.variance_saved is not None and test.is_valid
        ]
        return [["Test", "Variance saved", "As further patients"], *rows]

    caption = "what adjustment gained, against the unadjusted test on the same patients"
    return [table] if (table := by_arm(analysis, caption, rows_of, 1)).rows else []


def ratios_tables(analysis: Results, words: Wording) -> list[Table]:
    """They go with the wide set of tests."""

    def rows_of(pair: Results) -> Rows:
        rows = [["Model", "Estimate", words.interval]]
        for key, ratio in pair.hazard_ratios.items():
            limits = f"{ratio_text(ratio.lower)} to {ratio_text(ratio.upper)}"
            cells = [ratio_text(ratio.estimate), limits]
            if ratio.failure:
                cells = [not_estimable(ratio.failure), ""]
            rows.append([words.models[key], *cells])
        return _with_sizes(analysis, rows, [ratio.n for ratio in pair.hazard_ratios.values()])

    caption = f"{cause_specific(analysis)}hazard ratios of {versus(analysis)}, from other models"
    note = "These intervals are Wald's, as in R, and need not agree with the tests."
    return [by_arm(analysis, caption, rows_of, 1, note)] if analysis.settings.default_tests else []
