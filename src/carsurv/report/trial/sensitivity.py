"""The sensitivity analyses of each primary result, as a table and in sentences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from carsurv.analysis.records import MAIN_SET, Imputed, Sensitivity, TippingPoint
from carsurv.analysis.results import Results
from carsurv.common.errors import counted
from carsurv.common.text import capitalized, with_minus
from carsurv.data.columns.labels import arm_name
from carsurv.decisions.hypotheses import percent_text
from carsurv.document.blocks import Missing, Table
from carsurv.inference.testing.test import Test
from carsurv.report.trial.effect_tables import doubt_notes, estimand_notes, result_cells
from carsurv.report.trial.wording import (
    Wording,
    against,
    described,
    effect_with_symbol,
    part_of,
    planned_as,
    set_name,
    subject_of,
)


class PrimaryResult(NamedTuple):
    """A hypothesis, or a comparison's primary test."""

    pair: Results
    subject: str
    test: Test
    rows: Sequence[Sensitivity]
    tipping: TippingPoint | None


def primary_results(analysis: Results) -> Iterator[PrimaryResult]:
    """Those that have sensitivity analyses."""
    for name, tested in analysis.hypotheses.items():
        if tested.sensitivity:
            part, (_, test) = part_of(analysis, tested), planned_as(analysis, name)
            subject = f"the hypothesis {tested.label} ({subject_of(analysis, tested)})"
            pair = part.comparisons.get(tested.arm, part)
            yield PrimaryResult(pair, subject, test, tested.sensitivity, tested.tipping_point)
    for pair in (pair for part in analysis.parts for pair in part.pairs):
        if pair.sensitivity and (primary := pair.primary_test):
            subject = f"{pair.label} ({against(pair)})" if pair.label else against(pair)
            yield PrimaryResult(pair, subject, primary, pair.sensitivity, pair.tipping_point)


def _imputed_cells(row: Imputed, alpha: float, words: Wording) -> list[str]:
    if math.isnan(row.pvalue):
        return [Missing("failed", "the test had no statistic in the imputations"), ""]
    pvalue = words.pvalue(row.pvalue, *[alpha] * words.in_print)
    if row.failed:
        left_out = (
            f"left out {counted(row.failed, 'imputation')} in which the test had no statistic"
        )
        pvalue = Missing(pvalue, left_out)
    return [with_minus(effect_with_symbol(row)) or "–", pvalue]


def _delta_text(row: Imputed, tipping: TippingPoint) -> str:
    return f"δ = {row.delta:.3g}{' (tipping point)' * (row.delta == tipping.delta != 1)}"


def _notes(result: PrimaryResult, names: Sequence[str], words: Wording) -> Iterator[str]:
    pair, primary = result.pair, result.rows[0]
    yield f"The primary test is the {described(pair, result.test)}."
    yield from estimand_notes(pair, result.rows)
    for name in (row.set for row in result.rows if row.set != MAIN_SET):
        yield f"The {set_name(name)} has the patients with {pair.about.sets[name]}."
    if result.tipping:
        yield (
            f"δ multiplies the hazard of the patients on {arm_name(pair.arms.index[1])} who left "
            "early, from the day that they left."
        )
    if primary.look:
        yield f"These are of look {primary.look}, and do not allow for the looks."
    if pair.is_of_family or pair.settings.hypotheses:
        yield "They are not corrected for multiplicity."
    yield from doubt_notes(zip(names, result.rows, strict=True), words)


def sensitivity_table(result: PrimaryResult, words: Wording) -> Table:
    (primary, *others), tipping = result.rows, result.tipping
    names = ["Primary analysis"] + [
        words.tests[row.test] if row.set == MAIN_SET else capitalized(set_name(row.set))
        for row in others
    ]
    rows = [["Analysis", "Patients", "Events", f"Estimate ({words.interval})", "p"]]
    for name, row in zip(names, result.rows, strict=True):
        rows.append([name, f"{row.n:,}", f"{row.events:,}", *result_cells(row, words)])
    if tipping:
        deltas = 1, tipping.delta or tipping.rows[-1].delta
        for imputed in (row for row in tipping.rows if row.delta in deltas):
            name = _delta_text(imputed, tipping)
            cells = _imputed_cells(imputed, tipping.alpha, words)
            rows.append([f"Imputed, {name}", f"{primary.n:,}", "–", *cells])
    table = Table.of_rows(f"Sensitivity analyses of {result.subject}", rows)
    return replace(table, notes=[" ".join(_notes(result, names, words)), *table.notes])


def tipping_tables(result: PrimaryResult, words: Wording) -> Iterator[Table]:
    if tipping := result.tipping:
        rows = [["Multiple of the hazard", f"Estimate ({words.interval})", "p"]]
        for row in tipping.rows:
            rows.append([_delta_text(row, tipping), *_imputed_cells(row, tipping.alpha, words)])
        yield Table.of_rows(f"The imputations for {result.subject}", rows)


def tipping_text(result: PrimaryResult) -> str:
    if (tipping := result.tipping) is None:
        return ""
    control, treated = map(arm_name, result.pair.arms.index)
    if not tipping.treated_dropouts + tipping.control_dropouts:
        return "No patient left early, so there is no tipping point."
    left = (
        f"In all, {counted(tipping.treated_dropouts, 'patient')} on {treated} and "
        f"{tipping.control_dropouts:,} on {control} left early."
    )
    if not tipping.alpha:
        return f"{left} The hypothesis had no alpha to be tested at, and so has no tipping point."
    significant = f"significant at its nominal level of {percent_text(tipping.alpha, 3)}"
    if tipping.delta == 1 and not result.rows[0].pvalue <= tipping.alpha:
        return f"{left} The result is not {significant}, so it has no tipping point."
    if tipping.delta == 1:
        same = "even with the hazard of like patients who stayed"
        return (
            f"{left} The result is no longer {significant} once their outcomes are imputed, {same}."
        )
    delta = tipping.delta or tipping.rows[-1].delta
    fared = f"those on {treated} then had {delta:.3g} times the hazard of like patients who stayed"
    if tipping.delta is None:
        return f"{left} The result stays {significant} even if {fared}."
    return f"{left} The result would no longer be {significant} if {fared}."
