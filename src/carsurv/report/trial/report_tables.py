"""A report's tables of tests. Each has all of an endpoint's comparisons."""

from collections.abc import Callable, Iterator, Sequence

from carsurv.analysis.records import TestResult
from carsurv.analysis.results import Results
from carsurv.document.table import Missing, Table
from carsurv.reading.columns.labels import arm_name
from carsurv.report.trial import committee, effect_tables
from carsurv.report.trial.effect_tables import MARK, Rows, with_doubt, with_sizes
from carsurv.report.trial.looks import look_rows
from carsurv.report.trial.names import Wording, captioned, cause_specific
from carsurv.report.trial.numbers import (
    effect_text,
    estimand_of,
    unit_of,
    validity_text,
    with_minus,
)


def _by_arm(
    analysis: Results, caption: str, rows_of: Callable[[Results], Rows], stubs: int
) -> Table:
    """`rows_of` gives a comparison's headings and then its rows."""
    if not analysis.comparisons:
        return Table.of_rows(captioned(analysis, caption), rows_of(analysis), stubs)
    body = []
    for arm, pair in analysis.comparisons.items():
        headings, *rows = rows_of(pair)
        body += [["" if k else arm, *row] for k, row in enumerate(rows)]
    return Table.of_rows(captioned(analysis, caption), [["Arm", *headings], *body], stubs + 1)


def _versus(analysis: Results) -> str:
    control, *treated = map(arm_name, analysis.arms.index)
    return f"{'each arm' if analysis.comparisons else treated[0]} against {control}"


def _result(result: TestResult, words: Wording) -> list[str]:
    """The estimate, p, and any p that is corrected for multiplicity."""
    pvalues = [p for p in (result.pvalue, result.adjusted_pvalue) if p is not None]
    if result.failure:
        return [Missing("failed", result.failure), *[""] * len(pvalues)]
    cells = [words.pvalue(p) for p in pvalues]
    cells[-1] = with_doubt(cells[-1], result)
    estimand = estimand_of(result)
    return [f"{estimand.symbol} {with_minus(effect_text(result))}" if estimand else "–", *cells]


def _is_corrected(analysis: Results) -> bool:
    plan = analysis.settings
    return analysis.pairs[0].is_of_family and not (plan.looks or plan.hypotheses)


def _notes(analysis: Results, keys: Sequence[str], words: Wording) -> Iterator[str]:
    if analysis.primary in keys:
        yield f"{MARK} The primary test."
    results = [(key, pair.tests[key]) for key in keys for pair in analysis.pairs]
    for estimand in dict.fromkeys(filter(None, (estimand_of(each) for _, each in results))):
        unit = f", in {unit_of(analysis)}" if estimand.is_time and unit_of(analysis) else ""
        if estimand.symbol != estimand.name:
            yield f"{estimand.symbol}: {estimand.name}{unit}."
    if _is_corrected(analysis):
        procedure = analysis.settings.rule.procedure
        yield f"Corrected p: over each test's comparisons, with {procedure}."
    if analysis.settings.hypotheses:
        yield "Each p is nominal: the table of hypotheses has the decisions."
    if analysis.settings.looks:
        yield "These are of the last look, and do not allow for the looks."
    doubts = (key for key, each in results if not each.is_valid and not each.failure)
    for key in dict.fromkeys(doubts):
        verdicts = (validity_text(each) for k, each in results if k == key and not each.is_valid)
        yield f"{words.tests[key]}: {next(verdicts)}."


def results_table(analysis: Results, keys: Sequence[str], words: Wording) -> Table:
    def rows_of(pair: Results) -> Rows:
        corrected = ["Corrected p"] if _is_corrected(analysis) else []
        rows = [["Test", f"Estimate ({words.interval})", "p", *corrected]]
        for key in keys:
            mark = f" {MARK}" if key == pair.primary else ""
            rows.append([words.tests[key] + mark, *_result(pair.tests[key], words)])
        return with_sizes(analysis, rows, [pair.tests[key].n for key in keys])

    kind = "tests" if keys[0] in analysis.leading else "further tests"
    table = _by_arm(analysis, f"{kind} of {_versus(analysis)}", rows_of, 1)
    table.notes[:0] = [" ".join(notes)] if (notes := [*_notes(analysis, keys, words)]) else []
    return table


def looks_table(analysis: Results, keys: Sequence[str], words: Wording) -> Table:
    def rows_of(pair: Results) -> Rows:
        by_name = [(words.tests[key], pair.looks[key]) for key in keys]
        rows = look_rows(pair, by_name, words.pvalue)
        return [[*row[:4], *map(with_minus, row[4:])] for row in rows]

    table = _by_arm(analysis, f"looks at {_versus(analysis)}", rows_of, 4)
    table.notes.append(
        "Each p is nominal. The bound is given for z, as such a p, and as the hazard ratio (HR) "
        "that would about reach it."
    )
    return table


def stopping_tables(analysis: Results, keys: Sequence[str], words: Wording) -> Iterator[Table]:
    def rows_of(pair: Results) -> Rows:
        ended = [(words.tests[k], pair.after_stopping[k]) for k in keys if k in pair.after_stopping]
        return [
            [row[0], *map(with_minus, row[1:])] for row in committee.stopping_rows(ended, words)
        ]

    table = _by_arm(analysis, committee.AFTER_STOPPING, rows_of, 1)
    yield from [table] if table.rows else []


def committee_table(analysis: Results, keys: Sequence[str], words: Wording) -> Table:
    def rows_of(pair: Results) -> Rows:
        rows = committee.committee_rows(pair, [(words.tests[k], pair.looks[k]) for k in keys])
        return [[row[0], *map(with_minus, row[1:])] for row in rows]

    table = _by_arm(analysis, committee.AT_LOOKS, rows_of, 1)
    table.notes.append(committee.AT_LOOKS_NOTE)
    return table


def monitoring_tables(analysis: Results, keys: Sequence[str], words: Wording) -> Iterator[Table]:
    if analysis.pairs[0].looks:
        yield from stopping_tables(analysis, keys, words)
        yield from (looks_table(analysis, keys, words), committee_table(analysis, keys, words))


def _check(result: TestResult) -> list[str]:
    if result.failure:
        return [Missing("failed", result.failure), "", "", ""]
    z, error = with_minus(f"{result.statistic:z.3f}"), result.pvalue_mcse
    shown = f"{error:.4f}" if error >= 1e-4 else "< 0.0001" * (error > 0)
    return [validity_text(result), effect_tables.level_text(result), z, shown]


def checks_table(analysis: Results, words: Wording) -> Table:
    has_errors = any(
        each.pvalue_mcse > 0 for pair in analysis.pairs for each in pair.tests.values()
    )

    def rows_of(pair: Results) -> Rows:
        rows = [["Test", "Under this design", "Level", "z", "Monte Carlo error of p"]]
        keys = dict.fromkeys([*analysis.leading, *pair.tests])
        rows += [[words.tests[key], *_check(pair.tests[key])] for key in keys]
        return rows if has_errors else [row[:-1] for row in rows]

    table = _by_arm(analysis, "checks of the tests", rows_of, 2)
    table.notes.append(
        "Level is how often a test rejects when the design is rerun on these outcomes, ± its "
        "standard error. A negative z favours treatment."
    )
    return table


def gains_tables(analysis: Results, words: Wording) -> Iterator[Table]:
    table = _by_arm(
        analysis, effect_tables.GAINS, lambda pair: effect_tables.gain_rows(pair, words), 1
    )
    yield from [table] if table.rows else []


def ratios_table(analysis: Results, words: Wording) -> Table:
    caption = f"{cause_specific(analysis)}hazard ratios of {_versus(analysis)}, from other models"
    table = _by_arm(analysis, caption, lambda p: effect_tables.ratio_rows(analysis, p, words), 1)
    table.notes.append("These intervals are Wald's, as in R, and need not agree with the tests.")
    return table
