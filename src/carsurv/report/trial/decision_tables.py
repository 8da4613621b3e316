"""The tables of what was decided: at a trial's looks, and of its hypotheses."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from carsurv.analysis.records import AfterStopping, LookResult
from carsurv.analysis.results import Results
from carsurv.common.text import with_minus
from carsurv.decisions.family import Outcome
from carsurv.decisions.hypotheses import BOUND_HEADINGS, bound_cells, percent_text
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.document.blocks import Missing, Table
from carsurv.inference.result import Alternative
from carsurv.report.trial.effect_tables import Rows, by_arm, versus
from carsurv.report.trial.wording import (
    Wording,
    alpha_text,
    captioned,
    chance_text,
    decision_text,
    effect_with_symbol,
    forecast_cells,
    interval_name,
    ratio_text,
)

_OUTCOMES = {
    Outcome.NOT_CROSSED: "not crossed",
    Outcome.CROSSED: "crossed",
    Outcome.FUTILE: "futile",
    Outcome.NO_STATISTIC: "no statistic: {look.failure}",
    Outcome.TOO_CLOSE: "too close to call",
}
_AT_LOOKS = "repeated intervals and conditional power"
_LOOKS_NOTE = (
    "Each p is nominal. The bound is given for z, as such a p, and as the hazard ratio (HR) that "
    "would about reach it."
)
_AT_LOOKS_NOTE = (
    "A repeated interval has the effects that would not cross that look's bound, so it may be "
    "quoted whenever the trial stops. Conditional power is the chance of crossing a later bound."
)
# For each hypothesis. A dense graph has thousands of levels.
_MOST_BOUNDS = 40


def _outcome(look: LookResult) -> str:
    if look.crossed_by and look.outcome is Outcome.CROSSED:
        return f"crossed by look {look.crossed_by}"
    is_the_end = look.final and look.outcome is Outcome.NOT_CROSSED
    return _OUTCOMES[look.outcome].format(look=look) + (" (final)" if is_the_end else "")


def _numbers(look: LookResult, side: Alternative, pvalue: Callable[..., str]) -> list[str]:
    if look.failure:
        return [""] * 6
    estimate = "undefined" if math.isnan(look.hazard_ratio) else ratio_text(look.hazard_ratio)
    found = [f"{look.statistic:.3f}", pvalue(look.pvalue, look.bound_p), estimate]
    if math.isinf(look.bound):
        return [*found, "no alpha spent", "", ""]
    ratio = "" if math.isnan(look.bound_hazard_ratio) else ratio_text(look.bound_hazard_ratio)
    return [*found, bound_text(look.bound, side), pvalue(look.bound_p, look.pvalue), ratio]


def _look_rows(
    part: Results,
    by_label: Iterable[tuple[str, Sequence[LookResult]]],
    words: Wording,
    heading: str = "Test",
) -> list[list[str]]:
    """A table with its headings first. The first four columns are text."""
    pvalue = words.pvalue if words.in_print else lambda value, _: bound_pvalue_text(value)
    side, unit = part.settings.alternative, part.about.date_unit
    headings = heading, "Look", unit.capitalize() or "Date", "Outcome", "Patients", "Events"
    rows = [[*headings, "z", "p", "HR", "Bound", "as p", "as HR", "Alpha held"]]
    for label, looks in by_label:
        for look in looks:
            place = [label if look is looks[0] else "", str(look.look), look.date, _outcome(look)]
            counts = f"{look.patients:,}", f"{look.events:,}"
            held = "" if look.alpha is None else percent_text(look.alpha)
            rows.append([*place, *counts, *_numbers(look, side, pvalue), held])
    has_alphas = any(row[-1] for row in rows[1:])
    return words.signed(rows if has_alphas else (row[:-1] for row in rows), 4)


def _repeated(look: LookResult) -> AfterStopping | None:
    """In the form that an effect is printed from."""
    limits = look.repeated_lower, look.repeated_upper
    is_known = look.estimand and not math.isnan(look.repeated_lower)
    return AfterStopping(look.look, 0, look.estimand, look.estimate, *limits) if is_known else None


def _committee_rows(
    part: Results, by_label: Iterable[tuple[str, Sequence[LookResult]]], heading: str = "Test"
) -> list[list[str]]:
    """A table with its headings first."""
    plan, body = part.settings, []
    for label, looks in by_label:
        for look in looks:
            powers = map(chance_text, (look.conditional_power, look.conditional_power_planned))
            place = label if look is looks[0] else "", str(look.look)
            spent, estimate = percent_text(look.spent, 3), effect_with_symbol(_repeated(look))
            body.append([*place, spent, estimate, *powers])
    coverage = "" if plan.hypotheses or part.is_of_family else _coverage(part)
    ratio = "as planned" if plan.hypotheses else f"at HR {plan.planned_hazard_ratio or 1:g}"
    headings = [heading, "Look", "Alpha spent", f"Estimate (repeated {coverage}interval)"]
    rows = [[*headings, "Power at the trend", f"Power {ratio}"], *body]
    used = [k for k in range(len(rows[0])) if k < 3 or any(row[k] for row in body)]
    if part.is_of_family:  # The arms share a table, so each has the same columns.
        used = [*range(len(rows[0]) - (plan.planned_hazard_ratio is None))]
    return [[row[k] for k in used] for row in rows]


def _coverage(part: Results) -> str:
    side, alpha = part.settings.level
    return f"{percent_text(1 - alpha * (1 if side == 'two-sided' else 2))} "


def _stopping_rows(
    by_label: Iterable[tuple[str, AfterStopping]], words: Wording, heading: str = "Test"
) -> list[list[str]]:
    body = [
        [label, str(end.look), effect_with_symbol(end) or "–", words.pvalue(end.pvalue)]
        for label, end in by_label
    ]
    headings = [heading, "Look", f"Median-unbiased estimate ({words.interval})", "p"]
    return words.signed([headings, *body], 1)


def monitoring_tables(analysis: Results, keys: Sequence[str], words: Wording) -> list[Table]:
    def named(pair: Results) -> list[tuple[str, Sequence[LookResult]]]:
        return [(words.tests[key], pair.looks[key]) for key in keys]

    def stopping(pair: Results) -> Rows:
        ended = [(words.tests[k], pair.after_stopping[k]) for k in keys if k in pair.after_stopping]
        return _stopping_rows(ended, words)

    def looks(pair: Results) -> Rows:
        return _look_rows(pair, named(pair), words)

    def repeated(pair: Results) -> Rows:
        return words.signed(_committee_rows(pair, named(pair)), 1)

    if not analysis.pairs[0].looks:
        return []
    tables = [
        by_arm(analysis, "after stopping, allowing for the looks", stopping, 1),
        by_arm(analysis, f"looks at {versus(analysis)}", looks, 4, _LOOKS_NOTE * words.in_print),
        by_arm(analysis, _AT_LOOKS, repeated, 1, _AT_LOOKS_NOTE * words.in_print),
    ]
    return [table for table in tables if table.rows]


def _decisions_table(analysis: Results, words: Wording) -> Table:
    has_looks = bool(analysis.settings.looks)
    estimate = f"Estimate ({words.interval})"
    rows = [["Hypothesis", "Decision", estimate, "p", "Corrected p", "Data of look"]]
    for hypothesis in analysis.hypotheses.values():
        result = hypothesis.result
        cells = [Missing("failed", result.failure), ""]
        if not result.failure:
            cells = [effect_with_symbol(result) or "–", words.pvalue(result.pvalue)]
        corrected = hypothesis.adjusted_pvalue
        cells += [
            "" if math.isnan(corrected) else words.pvalue(corrected),
            str(hypothesis.result_look),
        ]
        rows.append([hypothesis.label, decision_text(hypothesis), *cells])
    caption = f"The hypotheses, tested together at {alpha_text(analysis)}"
    table = Table.of_rows(
        caption, words.signed((row if has_looks else row[:-1] for row in rows), 2), 2
    )
    allowed = "the graph and the looks" if has_looks else "the graph"
    table.notes.insert(0, f"Only the corrected p allows for {allowed}.")
    return table


def hypothesis_tables(analysis: Results, words: Wording) -> Iterator[Table]:
    every = analysis.hypotheses.values()
    yield _decisions_table(analysis, words)
    if ended := [
        (result.label, result.after_stopping) for result in every if result.after_stopping
    ]:
        caption = "After stopping, allowing for the looks but not for the graph"
        yield Table.of_rows(caption, _stopping_rows(ended, words, "Hypothesis"))
    if any(result.looks for result in every):
        by_label = [(result.label, result.looks) for result in every]
        yield Table.of_rows("Their looks", _look_rows(analysis, by_label, words, "Hypothesis"), 4)
        rows = words.signed(_committee_rows(analysis, by_label, "Hypothesis"), 1)
        yield Table.of_rows(f"Their {_AT_LOOKS}, at the alpha held", rows)


def bounds_tables(analysis: Results) -> Iterator[Table]:
    side = analysis.settings.alternative
    rows = [
        ["" if k else hypothesis.label, *map(with_minus, bound_cells(row, side))]
        for hypothesis in analysis.hypotheses.values()
        for k, row in enumerate(hypothesis.bounds[:_MOST_BOUNDS])
    ]
    if rows:
        caption = "The bounds at each level that a hypothesis may come to hold"
        table = Table.of_rows(caption, [["Hypothesis", *BOUND_HEADINGS], *rows])
        total = sum(len(hypothesis.bounds) for hypothesis in analysis.hypotheses.values())
        if rest := total - len(rows):
            table.notes.append(f"The JSON has {rest:,} more rows, for higher levels.")
        yield table


def forecast_tables(analysis: Results) -> Iterator[Table]:
    if analysis.forecast.empty:
        return
    heading = analysis.about.date_unit.capitalize() or "Date"
    rows = [["Events", heading, interval_name(analysis, "prediction interval")]]
    rows += [[f"{row.Index:,}", *forecast_cells(row)] for row in analysis.forecast.itertuples()]
    table = Table.of_rows(captioned(analysis, "forecast of the looks to come"), rows)
    model = analysis.settings.model
    name = "Weibull" if model == "weibull" else model.replace("_", "-")
    by = "an average of survival models" if model == "average" else f"the {name} model"
    basis = f"The forecast is from {by}, for the arms together.", *analysis.about.forecast_assumes
    table.notes.append(" ".join(basis))
    yield table
