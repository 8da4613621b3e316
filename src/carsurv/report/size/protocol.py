"""A protocol's section on the sample size: its tables, its appendix and their order."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

from carsurv.common.references import sources_of, together
from carsurv.common.style import figure_style
from carsurv.common.text import capitalized, joined, rounded, with_minus
from carsurv.decisions.hypotheses import ANY, percent_text
from carsurv.decisions.stopping import bound_pvalue_text
from carsurv.document.blocks import (
    Block,
    Code,
    Definitions,
    Document,
    Entry,
    Heading,
    Items,
    Listing,
    Numbering,
    Paragraph,
    Table,
    Text,
    entry_text,
)
from carsurv.inference.testing.registry import text_of
from carsurv.randomization.registry import settings_text
from carsurv.report.size import answer
from carsurv.report.size.statements import Statements, roughly
from carsurv.report.study.assumptions import in_words
from carsurv.report.study.case_figure import CaseToDraw, draw_case
from carsurv.report.study.contents import case_definitions
from carsurv.report.study.drawing import as_picture
from carsurv.report.study.plan_words import events_words, when
from carsurv.report.study.population import population_blocks
from carsurv.report.study.rate_tables import number_or_dash, without_repeats
from carsurv.report.tests import adjustment_methods
from carsurv.simulation.cases.patients import planned_looks
from carsurv.simulation.sizing.answers import SizeSearch
from carsurv.simulation.sizing.performance import Chance, Performance, Variant
from carsurv.simulation.summaries.rows import Row, last_events

_STRENGTHS = {0.5: "Covariates half as predictive", 0: "Covariates not predictive"}
# So many answers fit side by side.
_MOST_ACROSS = 4


def _paragraph(*topics: Iterable[str]) -> list[Block]:
    sentences = [sentence for topic in topics for sentence in topic]
    return [Paragraph(together(sentences))] if sentences else []


def _schedule(said: Statements) -> Table:
    case, course = said.case, said.assumptions.course
    courses = [replace(course, endpoint=endpoint) for endpoint in case.endpoint_names]
    headings = ["Analysis", "Timing", said.results.with_unit("Date"), "Patients"]
    rows = [[*headings, *(capitalized(events_words(case, e)) for e in case.endpoint_names)]]
    for k, look in enumerate(planned_looks(course.scenario)):
        numbers = roughly(course.mean_date(k)), course.looks[k].entered.sum(axis=1).mean()
        date, patients = number_or_dash(numbers[0], ",.1f").removesuffix(".0"), f"{numbers[1]:,.0f}"
        events = (number_or_dash(each.mean_events(k), ",.0f") for each in courses)
        rows.append([str(k + 1), capitalized(when([look], case)), date, patients, *events])
    table = Table.of_rows("The analyses, with their expected dates, patients and events", rows, 2)
    return replace(table, notes=["Dates count from the start of recruitment."])


def _bound_cells(said: Statements, row: Row) -> dict[str, Entry]:
    side = said.search.sizer.level[0]
    name = row.get("hypothesis") or [*said.hypotheses][row.get("arm", 1) - 1]
    found: dict[str, Entry] = {
        "Analysis": str(row["look"]),
        "Information fraction": rounded(row["share_of_events"], ".0%"),
        "Cumulative alpha": percent_text(row["spent"], 3),
        "z": with_minus(f"{-row['bound'] if side == 'less' else row['bound']:.3f}"),
        "Nominal p": with_minus(bound_pvalue_text(row["bound_p"])).replace("e-", "e−"),
    }
    if any(each["bound_hazard_ratio"] > 0 for each in said.found.bounds):
        found["Hazard ratio"] = number_or_dash(row["bound_hazard_ratio"], ".3f")
    if len(said.hypotheses) == 1:
        return found | {"Chance of crossing": number_or_dash(row["efficacy"], ".1%")}
    label = capitalized(str(said.hypotheses[name].label))
    return {"Hypothesis": label, "Alpha": percent_text(row["level"])} | found


def _bounds(said: Statements) -> Table:
    rows = [_bound_cells(said, row) for row in said.found.bounds]
    stubs, side = [*rows[0]].index("Analysis"), said.search.sizer.level[0]
    blocks = [
        without_repeats([[*row.values()] for row in at_level], stubs)
        for _, at_level in groupby(rows, lambda row: (row.get("Hypothesis"), row.get("Alpha")))
    ]
    crosses = {"less": "z is at or below", "greater": "z is at or above"}
    notes = [
        f"A null hypothesis is rejected if {crosses.get(side, '|z| is at or above')} its bound."
    ]
    if "Hazard ratio" in rows[0]:
        notes.append("The hazard ratio is the estimate that would about reach that bound.")
    if len(blocks) > len(said.hypotheses):
        notes.append("Each hypothesis has bounds for every alpha that it may come to hold.")
    notes.append("The bounds will be recalculated from the data available at each analysis.")
    table = Table.of_rows("Efficacy bounds", [[*rows[0]]], stubs + 1)
    return replace(table, blocks=blocks, notes=notes)


def _rate(chance: Chance | None) -> str:
    if chance is None or math.isnan(chance.rate):
        return "–"
    text = "> 99.9%" if chance.rate > 0.999 else rounded(chance.rate, ".1%")
    return f"{text} ({chance.failed:,} failed)" if chance.failed else text


def _precision(said: Statements) -> Iterator[str]:
    variants = said.found.planned, *said.found.others
    chances = [variant.chance(*place) for variant in variants for place in _columns(said)]
    chances += said.found.levels.values()

    def largest(are_powers: bool) -> float:
        rates = (c for c in chances if c.measure.is_power == are_powers and c.rate >= 0)
        return max((100 * math.sqrt(c.rate * (1 - c.rate) / c.trials) for c in rates), default=0)

    errors = [f"{largest(True):.1f} percentage points for the {said.power_word}"]
    errors += [f"{error:.2f} for a type I error"] if (error := largest(False)) else []
    yield (
        f"Each figure there is from {chances[0].trials:,} further simulated trials, with a "
        f"Monte Carlo standard error of at most {' and '.join(errors)}."
    )
    if any(chance.failed for chance in chances):
        yield (
            "A trial fails if it has no test statistic. That counts against the "
            f"{said.power_word}, and a type I error is a share of the other trials."
        )


def _hypotheses(said: Statements) -> Table:
    alpha, several = said.search.sizer.level[1], len(said.hypotheses) > 1
    rows = [["Hypothesis", "Initial alpha", "Events", said.power_word.capitalize(), "Type I error"]]
    notes = list[str]()
    for name, hypothesis in said.hypotheses.items():
        chance, level = said.chance(name), said.found.levels.get((said.first_test, name))
        power = chance if chance.measure.is_power else None
        label = capitalized(str(hypothesis.label) if several else said.claim(name))
        events = f"{last_events(said.cell, hypothesis):,}"
        rows.append(
            [label, percent_text(alpha * hypothesis.weight), events, _rate(power), _rate(level)]
        )
        if not power:
            notes.append(
                f"Under these assumptions the null hypothesis for {hypothesis.label} is true."
            )
        if not level:
            notes.append(f"No trial at the margin of {hypothesis.label} could be simulated.")
    if said.cell.design.arms > 2:
        notes.append("The events are those of all the arms.")
    if several:
        kinds = {"endpoints": len(said.case.endpoint_names) > 1, "arms": said.cell.design.arms > 2}
        others = [kind for kind, has_several in kinds.items() if has_several]
        rest = f", and the effects on other {joined(others)} are as assumed" if others else ""
        chance_of = "the chance of rejecting that null hypothesis when it is only just true"
        notes.insert(0, f"A type I error is {chance_of}{rest}.")
    else:
        rows = [[row[0], *row[2:]] for row in rows]
    table = Table.of_rows(f"{said.power_word.capitalize()} and type I error", rows)
    return replace(table, notes=notes)


def _variant_name(said: Statements, variant: Variant) -> str:
    scenario, planned = variant.cell.scenario, said.cell.scenario
    if scenario.null or scenario.strength != 1:
        return "No effect" if scenario.null else _STRENGTHS[scenario.strength]
    assumptions = said.assumptions_of(variant.cell)
    ratios = assumptions.ratios(has_timing=False)
    is_told = ratios and ratios != said.assumptions.ratios(has_timing=False)
    if scenario.title != planned.title:
        title = capitalized(in_words(scenario.title))
        return f"{title}: hazard ratio {ratios}" if is_told else title
    if is_told or said.results.effect_name == "HR":
        return f"Hazard ratio {ratios if is_told else f'{math.exp(variant.cell.theta):.3g}'}"
    if said.case.has_prior:
        return f"A weaker effect, with θ = {variant.cell.theta:.3g}"
    seen = joined(f"{ratio:.2f}{label}" for label, ratio in said.estimated(assumptions).items())
    return f"A weaker effect, with an estimated hazard ratio of {seen}"


def _columns(said: Statements) -> dict[tuple[str, str], str]:
    """Their headings, by test and aim: the tests, or with several hypotheses those."""
    if len(said.hypotheses) == 1:
        return {(name, ANY): said.test_name(test) for name, test in said.cell.tests.items()}
    labels = {name: str(hypothesis.label) for name, hypothesis in said.hypotheses.items()}
    if said.aimed[1:]:
        labels[said.search.sizer.aim] = said.search.sizer.aim
    return {(said.first_test, aim): label for aim, label in labels.items()}


def _sensitivity(said: Statements) -> Table:
    names = _columns(said)
    variants = [("As assumed", said.found.planned)]
    variants += [(_variant_name(said, variant), variant) for variant in said.found.others]
    rows, every = [["Assumptions", *map(capitalized, names.values())]], list[Chance]()
    for name, variant in variants:
        every += (chances := [variant.chance(*place) for place in names])
        rows.append([name, *(_rate(c) + "*" * (not c.measure.is_power) for c in chances)])
    notes = ["All else is as assumed."]
    if not all(chance.measure.is_power for chance in every):
        notes.append("* The null hypothesis is true, so this is a type I error.")
    if any(variant.cell.scenario.strength != 1 for variant in said.found.others):
        notes.append(
            "With weaker covariates, each arm's survival stays the same, but the covariates "
            "explain half as much of it, or none."
        )
        if any(hypothesis.where for hypothesis in said.hypotheses.values()):
            notes.append("A hypothesis's population then also tells less about who benefits.")
    table = Table.of_rows(f"{said.power_word.capitalize()} under other assumptions", rows)
    return replace(table, notes=notes)


def _body(said: Statements) -> Iterator[Block]:
    assumptions, number = said.assumptions, Numbering()
    yield Paragraph(" ".join(said.lead()), "lead")
    yield from (Paragraph(f"Warning: {text}") for text in said.search.extrapolations())
    yield Heading("Hypotheses and tests", "hypotheses")
    yield from _paragraph(said.design())
    if len(said.hypotheses) > 1:
        labels = {name: capitalized(str(h.label)) for name, h in said.hypotheses.items()}
        yield Items([f"{label}: {said.null_text(name)}." for name, label in labels.items()])
    yield from _paragraph(said.testing())
    yield Heading("Assumptions", "assumptions")
    start = ["The calculation rests on the following assumptions."]
    yield from _paragraph(start, assumptions.recruitment(), assumptions.dropout())
    yield from _paragraph(assumptions.control())
    yield from _paragraph(assumptions.effect(), assumptions.outcomes())
    if said.case.looks > 1:
        schedule, bounds = tables = [number.table(t) for t in (_schedule(said), _bounds(said))]
        yield Heading("Interim analyses", "bounds")
        yield from _paragraph(said.interim(schedule.number, bounds.number))
        yield from tables
    tables, power = [number.table(_hypotheses(said))], said.power_word
    text = f"{tables[0].number} gives the {power} and the type I error of the trial"
    # With one test and no other effect, a second table would only repeat the first.
    if len(_columns(said)) > 1 or any(not other.cell.scenario.null for other in said.found.others):
        tables.append(number.table(_sensitivity(said)))
        text += f", and {tables[1].number} shows how the {power} changes with the assumptions"
    yield Heading(tables[0].caption, "power")
    yield from _paragraph(said.method(), [f"{text}."], _precision(said), said.excesses())
    yield from _paragraph(said.schoenfeld(), said.saving())
    yield from tables


def _sizes(said: Statements) -> Table:
    search, sizer = said.search, said.search.sizer

    def names(design: str, test: str) -> dict[str, str]:
        several = {"Design": search.file.design_label(design)} if len(search.tests) > 1 else {}
        return several | {"Test": capitalized(said.test_name(search.tests[design][test]))}

    held = f"The search for the {sizer.unknown} held fixed {'; '.join(search.held_fixed())}."
    unit = f" Times are in {unit}." if (unit := sizer.scenario.case.unit) else ""
    caption = f"The trial that each test needs for {percent_text(sizer.power)} {said.power_word}"
    table = answer.size_table(search, names)
    if len(table.rows) <= _MOST_ACROSS:
        columns = zip(table.headings, *table.rows, strict=True)
        table = Table.of_rows("", [[*map(entry_text, column)] for column in columns])
    return replace(table, caption=caption, notes=[" ".join(answer.remarks(search)) + unit, held])


def _appendix(said: Statements) -> Iterator[Block]:
    cell, file, design = said.cell, said.results.file, said.cell.design
    tests = {text_of(test): test for test in file.tests_of(said.search.study).values()}
    yield from (Heading("Appendix: details of the simulation", "appendix"), _sizes(said))
    with figure_style():
        for endpoint in said.case.endpoint_names:
            course = replace(said.assumptions.course, endpoint=endpoint)
            yield as_picture(
                draw_case(CaseToDraw(said.results.study, [course], said.results.effect_name))
            )
    if said.case.pool:
        yield Heading("The earlier trial", level=2)
        yield from population_blocks(cell.scenario, cell.theta)
    yield Heading("The design and the tests", level=2)
    if settings := settings_text(design):
        yield Paragraph(f"The randomization was simulated with these settings: {settings}.")
    pairs: list[tuple[Text, Text]] = [
        (capitalized(said.test_name(test)), [Code(text), " in carsurv"])
        for text, test in tests.items()
    ]
    yield Definitions(pairs)
    yield from _paragraph(adjustment_methods(tests.values(), True, [design]))
    yield Heading("The model of the patients", level=2)
    [scenario] = said.results.axes["scenario"]
    values = [(name, Code(f"{value:.6g}")) for name, value in scenario.parameters.items()]
    values += [("theta", Code(f"{cell.theta:.6g}"))] if said.results.uses_theta else []
    yield Definitions([*values, *case_definitions(scenario.case).pairs])
    yield Listing("The trial as a study file, with its seed", file.as_text())


def protocol_section(search: SizeSearch, found: Performance) -> Document:
    said = Statements(search, found)
    body, appendix = [*_body(said)], Numbering("A")(_appendix(said))
    texts = (block.text for block in (*body, *appendix) if isinstance(block, Paragraph))
    if sources := [source.entry for source in sources_of(texts)]:
        body += [Heading("References", "references"), Items(sources)]
    title = f"Sample size: {search.file.title or search.sizer.scenario.label}"
    return Document(title, [*body, *appendix])
