"""What a plan's graph decided of its hypotheses: as tables, and in words."""

import math
from collections.abc import Callable, Iterator

from carsurv.analysis.plan import Plan, PlannedHypothesis, good_side
from carsurv.analysis.records import HypothesisResult
from carsurv.analysis.results import Results
from carsurv.common.references import LAN_DEMETS, MAURER_BRETZ, citing
from carsurv.common.settings import number_text
from carsurv.common.text import joined
from carsurv.decisions.futility import Futility
from carsurv.decisions.words import (
    BOUND_HEADINGS,
    bound_cells,
    graph_sentences,
    look_back_text,
    sides_text,
)
from carsurv.document.table import Missing, Table
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Test
from carsurv.reading.columns.labels import arm_name
from carsurv.report.trial import committee
from carsurv.report.trial.looks import look_rows
from carsurv.report.trial.names import Wording, described, kind_of_estimate
from carsurv.report.trial.numbers import (
    effect_text,
    estimand_of,
    interval_name,
    p_equals,
    unit_of,
    validity_text,
    with_minus,
)

# For each hypothesis. A dense graph has thousands of levels.
_MOST_BOUNDS = 40


def part_of(analysis: Results, hypothesis: HypothesisResult) -> Results:
    return analysis.endpoints.get(hypothesis.endpoint, analysis)


def planned_as(analysis: Results, name: str) -> tuple[PlannedHypothesis, Test]:
    return part_of(analysis, analysis.hypotheses[name]).about.hypotheses[name]


def _subject(analysis: Results, hypothesis: HypothesisResult) -> str:
    """Such as "overall survival, drug against placebo, where stage=1"."""
    part = part_of(analysis, hypothesis)
    where = f"where {joined(hypothesis.where)}" if hypothesis.where else ""
    arms = f"{arm_name(hypothesis.arm)} against {arm_name(part.arms.index[0])}"
    return ", ".join(filter(None, [part.label, arms, where]))


def _decision(hypothesis: HypothesisResult) -> str:
    if hypothesis.too_close:
        return "too close to call"
    if hypothesis.rejected:
        is_against = hypothesis.result.statistic > 0
        at = f" at look {hypothesis.look}" if hypothesis.look else ""
        return f"rejected{at}{', for more events on treatment' if is_against else ''}"
    return "not rejected so far" if hypothesis.is_open else "not rejected"


def _level_text(analysis: Results) -> str:
    side, alpha = analysis.settings.level
    return f"a {sides_text(side)} {number_text(100 * alpha)}%"


def _decisions_table(analysis: Results, words: Wording, form: Callable[[str], str]) -> Table:
    has_looks = bool(analysis.settings.looks)
    rows = [
        [
            "Hypothesis",
            "Decision",
            f"Estimate ({words.interval})",
            "p",
            "Corrected p",
            "Data of look",
        ]
    ]
    for each in analysis.hypotheses.values():
        result, estimand = each.result, estimand_of(each.result)
        cells = [Missing("failed", result.failure), ""]
        if not result.failure:
            effect = f"{estimand.symbol} {form(effect_text(result))}" if estimand else "–"
            cells = [effect, words.pvalue(result.pvalue)]
        corrected = "" if math.isnan(each.adjusted_pvalue) else words.pvalue(each.adjusted_pvalue)
        rows.append([each.label, _decision(each), *cells, corrected, str(each.result_look)])
    caption = f"The hypotheses, tested together at {_level_text(analysis)}"
    table = Table.of_rows(caption, [row if has_looks else row[:-1] for row in rows], 2)
    allowed = "the graph and the looks" if has_looks else "the graph"
    table.notes.insert(0, f"Only the corrected p allows for {allowed}.")
    return table


def hypothesis_tables(analysis: Results, words: Wording, in_print: bool) -> Iterator[Table]:
    form = with_minus if in_print else str
    every = analysis.hypotheses.values()
    yield _decisions_table(analysis, words, form)

    def table(caption: str, rows: list[list[str]]) -> Table:
        return Table.of_rows(caption, [[row[0], *map(form, row[1:])] for row in rows])

    if ended := [(each.label, each.after_stopping) for each in every if each.after_stopping]:
        rows = committee.stopping_rows(ended, words, "Hypothesis")
        yield table("After stopping, allowing for the looks but not for the graph", rows)
    if any(each.looks for each in every):
        by_label = [(each.label, each.looks) for each in every]
        rows = look_rows(analysis, by_label, words.pvalue if in_print else None, "Hypothesis")
        yield Table.of_rows("Their looks", [[*row[:4], *map(form, row[4:])] for row in rows], 4)
        rows = committee.committee_rows(analysis, by_label, "Hypothesis")
        yield table(f"Their {committee.AT_LOOKS}, at the alpha held", rows)


def bounds_tables(analysis: Results) -> Iterator[Table]:
    side = analysis.settings.alternative
    rows = [
        ["" if k else each.label, *map(with_minus, bound_cells(row, side))]
        for each in analysis.hypotheses.values()
        for k, row in enumerate(each.bounds[:_MOST_BOUNDS])
    ]
    if rows:
        caption = "The bounds at each level that a hypothesis may come to hold"
        table = Table.of_rows(caption, [["Hypothesis", *BOUND_HEADINGS], *rows])
        if rest := sum(len(each.bounds) for each in analysis.hypotheses.values()) - len(rows):
            table.notes.append(f"The JSON has {rest:,} more rows, for higher levels.")
        yield table


def hypothesis_findings(analysis: Results, words: Wording) -> Iterator[str]:
    for name, each in analysis.hypotheses.items():
        part, result, (_, test) = part_of(analysis, each), each.result, planned_as(analysis, name)
        text = f"The null hypothesis {each.label} ({_subject(analysis, each)}) is {_decision(each)}"
        if result.failure:
            yield f"{text}. The {described(part, test)} could not be computed: {result.failure}."
            continue
        corrected = p_equals(words.pvalue(each.adjusted_pvalue))
        how = "as recorded" if math.isnan(each.adjusted_pvalue) else f"with a corrected {corrected}"
        text += f" by the {described(part, test)}, {how}."
        if each.after_stopping:
            stopped = committee.stopping_text(part, each.after_stopping, test, words)
            text += f" {stopped.replace('the looks,', 'the looks but not the graph,', 1)}"
        elif result.estimand:
            estimate = with_minus(effect_text(result, unit_of(part), interval_name(part)))
            start = f"At look {each.result_look} the" if each.result_look else "The"
            text += f" {start} {kind_of_estimate(part, test)}{result.estimand} was {estimate}."
        text += committee.outlook_text(each.looks[-1]) if each.looks else ""
        if futile := [str(look.look) for look in each.looks if look.futile]:
            text += f" It met its futility rule, which does not bind, at look {joined(futile)}."
        yield text + ("" if result.is_valid else f" This test is {validity_text(result)}.")
    if analysis.settings.final:
        yield "The latest look is final by request."
    if analysis.settings.looks:
        going = [each.label for each in analysis.hypotheses.values() if each.is_open]
        yield (
            f"The trial goes on, since a further look can still reject {joined(going)}."
            if going
            else "No further look can reject a hypothesis, so the trial ends."
        )


def futility_text(futility: Futility, good: Alternative) -> str:
    rules = (futility.text(k, good) or "none" for k in range(len(futility.values)))
    return f"futility rule, which does not bind, was {', then '.join(rules)}"


def _monitoring(hypothesis: PlannedHypothesis, test: Test, plan: Plan) -> str:
    """To follow the hypothesis's test."""
    if not plan.looks:
        return ""
    numbers = [str(look) for look in hypothesis.looks or ()]
    text = f" at look{'s' * (len(numbers) > 1)} {joined(numbers)}" if numbers else " at every look"
    if len(numbers) != 1:
        text += f", with {hypothesis.spending} by the share of {hypothesis.planned_events:,} events"
    if futility := hypothesis.futility:
        good = good_side(plan.alternative, hypothesis.planned_hazard_ratio, test)
        text += f"; its {futility_text(futility, good)}"
    return text


def graph_methods(analysis: Results) -> Iterator[str]:
    if not (plan := analysis.settings).hypotheses or not analysis.hypotheses:
        return
    together = f"The hypotheses were tested together at {_level_text(analysis)}"
    yield citing(together + ", by a weighted graph ({}).", MAURER_BRETZ)
    for name, each in analysis.hypotheses.items():
        hypothesis, test = planned_as(analysis, name)
        yield (
            f"The hypothesis {each.label} ({_subject(analysis, each)}) had the "
            f"{described(part_of(analysis, each), test)}{_monitoring(hypothesis, test, plan)}."
        )
    yield from graph_sentences(plan.hypotheses)
    if plan.looks:
        yield look_back_text(plan.rule.look_back)
        yield citing("Each has the bounds of its spending function ({}) at its alpha.", LAN_DEMETS)
    yield "No estimate or interval, and no p-value but a corrected one, allows for the graph."
