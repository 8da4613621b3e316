"""The tables that compare one arm with the control."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from carsurv.analysis.effects import EVERYONE
from carsurv.analysis.records import TestResult
from carsurv.analysis.results import Results
from carsurv.common.text import rounded
from carsurv.document.table import Missing, Table
from carsurv.reading.columns.labels import arm_name
from carsurv.report.trial.committee import AFTER_STOPPING, AT_LOOKS, committee_rows, stopping_rows
from carsurv.report.trial.looks import look_rows
from carsurv.report.trial.methods import subgroup_method
from carsurv.report.trial.names import Wording, capitalized, cause_specific, heading_of
from carsurv.report.trial.numbers import (
    effect_text,
    estimand_of,
    not_estimable,
    pvalue_text,
    pvalue_with_error,
    ratio_text,
    ratio_with_limits,
)

MARK = "*"
GAINS = "what adjustment gained, against the unadjusted test on the same patients"
Rows: TypeAlias = list[list[str]]
"""A table's headings, and then its rows."""
# A trend in the hazard ratio is put in words if its p-value is at most this.
_CLEAR = 0.05


def against(pair: Results) -> str:
    control, treated = map(arm_name, pair.arms.index)
    return f"{treated} against {control}"


def _is_complete(pair: Results) -> bool:
    records: list[Any] = [*pair.tests.values(), *pair.hazard_ratios.values()]
    return {each.n for each in records} == {pair.arms["patients"].sum()}


def with_sizes(analysis: Results, rows: Rows, sizes: Sequence[int]) -> Rows:
    """Only if missing values took some patients from some analysis."""
    if all(map(_is_complete, analysis.pairs)):
        return rows
    cells = ["n", *(f"{n:,}" for n in sizes)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def level_text(result: TestResult) -> str:
    error = result.level_mcse or 0
    return "" if result.level is None else f"{rounded(result.level, '.1%')} ± {100 * error:.1f}"


def with_doubt(pvalue: str, result: TestResult) -> str:
    """With a footnote, if the test is too close to call."""
    cause = f"too close to call after {result.resamples or 0:,} resamples"
    return Missing(pvalue, cause) if result.too_close else pvalue


def _test_row(result: TestResult) -> list[str]:
    if result.failure:
        return [f"failed: {result.failure}", "", "", "", ""]
    estimand = estimand_of(result)
    effect = f"{estimand.symbol} {effect_text(result)}" if estimand else ""
    pvalue = with_doubt(pvalue_with_error(result.pvalue, result.pvalue_mcse), result)
    return [result.validity, level_text(result), f"{result.statistic:.3f}", pvalue, effect]


def _tests_table(pair: Results, words: Wording) -> Table:
    rows = [["Test", "Under this design", "Level", "z", "p", f"Estimate ({words.interval})"]]
    for key, result in pair.tests.items():
        mark = f" {MARK}" if key == pair.primary else ""
        rows.append([words.tests[key] + mark, *_test_row(result)])
    adjusted = [p for each in pair.tests.values() if (p := each.adjusted_pvalue) is not None]
    if adjusted:
        cells = ["Corrected p", *("" if math.isnan(p) else pvalue_text(p) for p in adjusted)]
        rows = [[*row[:-1], cell, row[-1]] for row, cell in zip(rows, cells, strict=True)]
    side, treated = pair.settings.alternative, arm_name(pair.arms.index[1])
    title = f"Tests (alternative: {side}; z < 0 means fewer events on {treated})"
    return Table.of_rows(title, with_sizes(pair, rows, [each.n for each in pair.tests.values()]), 2)


def gain_rows(pair: Results, words: Wording) -> Rows:
    """A test that overfits would claim more than it gains."""
    rows = [
        [words.tests[key], f"{each.variance_saved:z.1%}", f"{each.patients_gained:z,.0f}"]
        for key, each in pair.tests.items()
        if each.variance_saved is not None and each.is_valid
    ]
    return [["Test", "Variance saved", "As further patients"], *rows]


def tests_tables(analysis: Results, words: Wording) -> Iterator[Table]:
    for pair in analysis.pairs:
        tables = [_tests_table(pair, words)]
        if (gains := gain_rows(pair, words))[1:]:
            tables.append(Table.of_rows(capitalized(GAINS), gains))
        if pair.looks:
            by_name = [(words.tests[key], looks) for key, looks in pair.looks.items()]
            tables.append(Table.of_rows("Looks", look_rows(pair, by_name), 4))
            ended = [(words.tests[key], each) for key, each in pair.after_stopping.items()]
            further = {
                capitalized(AT_LOOKS): committee_rows(pair, by_name),
                capitalized(AFTER_STOPPING): stopping_rows(ended, words),
            }
            tables += [Table.of_rows(title, rows) for title, rows in further.items() if rows[1:]]
        start = f"{against(pair)}. " if analysis.comparisons else ""
        yield from (replace(table, caption=start + table.caption) for table in tables)


def ratio_rows(analysis: Results, pair: Results, words: Wording) -> Rows:
    rows = [["Model", "Estimate", words.interval]]
    for key, ratio in pair.hazard_ratios.items():
        limits = f"{ratio_text(ratio.lower)} to {ratio_text(ratio.upper)}"
        cells = [ratio_text(ratio.estimate), limits]
        if ratio.failure:
            cells = [not_estimable(ratio.failure), ""]
        rows.append([words.models[key], *cells])
    return with_sizes(analysis, rows, [each.n for each in pair.hazard_ratios.values()])


def ratio_tables(analysis: Results, words: Wording) -> Iterator[Table]:
    usual = "Wald intervals as in R, which need not agree with the tests"
    for pair in analysis.pairs:
        caption = capitalized(f"{cause_specific(pair)}hazard ratios, {against(pair)} ({usual})")
        yield Table.of_rows(caption, ratio_rows(pair, pair, words))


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
