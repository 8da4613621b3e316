"""What a trial's report, a terminal and a notebook show, and in what order."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from carsurv.analysis.plan_file import plan_data, plan_text
from carsurv.analysis.results import Results
from carsurv.common.errors import counted
from carsurv.common.references import sources_of
from carsurv.common.text import capitalized
from carsurv.document.blocks import (
    Block,
    Document,
    Heading,
    Items,
    Listing,
    Numbering,
    Paragraph,
    Picture,
    Table,
    cited,
    warning_items,
)
from carsurv.report.trial.arm_tables import (
    baseline_tables,
    censoring_tables,
    counts_tables,
    survival_tables,
)
from carsurv.report.trial.decision_tables import (
    bounds_tables,
    forecast_tables,
    hypothesis_tables,
    monitoring_tables,
)
from carsurv.report.trial.effect_tables import (
    checks_table,
    every_test_table,
    gains_tables,
    proportionality_table,
    ratios_tables,
    results_table,
    subgroup_tables,
)
from carsurv.report.trial.findings import (
    arms_text,
    finding,
    gain_text,
    headlines,
    hypothesis_findings,
    medians,
    overall_text,
)
from carsurv.report.trial.methods import body_tests, explained, methods_paragraphs
from carsurv.report.trial.sensitivity import (
    primary_results,
    sensitivity_table,
    tipping_tables,
    tipping_text,
)
from carsurv.report.trial.wording import as_keys, captioned, in_words

_IN_APPENDIX = "The report also has the strata{} and the check of proportionality."


def _primary(analysis: Results) -> Iterator[Block]:
    yield Heading("Primary result", "primary")
    if analysis.hypotheses:
        words = in_words(analysis)
        yield from (Paragraph(text, "lead") for text in hypothesis_findings(analysis, words))
    for part in [] if analysis.hypotheses else analysis.parts:
        if analysis.endpoints:
            yield Heading(capitalized(part.label), level=2)
        yield from (Paragraph(finding(pair), "lead") for pair in part.pairs)
    if analysis.warnings:
        yield Paragraph(f"See the {counted(len(analysis.warnings), 'warning')} in the appendix.")


def _patients(analysis: Results, number: Numbering) -> Iterator[Block]:
    if tables := number(baseline_tables(analysis)):
        yield Heading("Patients", "patients")
        yield Paragraph(f"{arms_text(analysis.parts[0])} ({cited(tables)}).")
        yield from tables


def _pictures(part: Results) -> tuple[list[Picture], list[Picture]]:
    """Of the curves, and of the subgroups. matplotlib is slow to load."""
    from carsurv.report.trial.forest import forest_pictures
    from carsurv.report.trial.kaplan_meier import curves_picture

    return [curves_picture(part)], list(forest_pictures(part))


def _results(part: Results, number: Numbering, anchor: str, has_pictures: bool) -> Iterator[Block]:
    words, (curves, subgroups) = in_words(part), _pictures(part) if has_pictures else ([], [])
    yield Heading(capitalized(part.label) or "Results", anchor)
    by_arm = number([*survival_tables(part, words), *curves])
    yield from (Paragraph(f"{medians(part, words)} See {cited(by_arm)}."), *by_arm)

    if reasons := number(censoring_tables(part)):
        yield from (Paragraph(f"The reasons for censoring are in {cited(reasons)}."), *reasons)

    tests = results_table(part, body_tests(part), words)
    numbered = number([*monitoring_tables(part, body_tests(part), words), tests])
    where = f"The arms are compared with the control in {cited(numbered)}."
    sentences = overall_text(part, words), where, *map(gain_text, part.pairs)
    yield from (Paragraph(" ".join(filter(None, sentences))), *numbered)
    if ahead := number(forecast_tables(part)):
        yield from (
            Paragraph(f"The dates of the looks to come are forecast in {cited(ahead)}."),
            *ahead,
        )
    if forests := number(subgroups):
        yield from (Paragraph(f"The subgroups are in {cited(forests)}."), *forests)


def _sensitivity(analysis: Results, number: Numbering, has_pictures: bool) -> Iterator[Block]:
    if results := list(primary_results(analysis)):
        yield Heading("Sensitivity analyses", "sensitivity")
    for result in results:
        shown: list[Block] = [sensitivity_table(result, in_words(result.pair))]
        if has_pictures and result.tipping and result.tipping.treated_dropouts:
            from carsurv.report.trial.drawing import tipping_picture

            shown.append(tipping_picture(result, result.tipping))
        shown = number(shown)
        where = f"For {result.subject}, see {cited(shown)}."
        yield from (Paragraph(f"{where} {tipping_text(result)}".strip()), *shown)


def _sensitivity_at_keyboard(analysis: Results) -> Iterator[Table | Items]:
    for result in primary_results(analysis):
        yield sensitivity_table(result, as_keys(result.pair))
        yield from [Items([tipping_text(result)])] if result.tipping else []


def _further(part: Results) -> Iterator[Table]:
    words = in_words(part)
    if others := [key for key in part.about.tests if key not in body_tests(part)]:
        table = results_table(part, others, words)
        yield replace(table, notes=[*table.notes, *dict.fromkeys(explained(part, others))])
        yield from monitoring_tables(part, others, words)
    yield checks_table(part, words)
    yield from gains_tables(part, words)
    yield from ratios_tables(part, words)
    for table in (
        proportionality_table(part, words),
        *subgroup_tables(part, words),
        *(counts_tables(part) if len(part.counts) > 1 else []),
    ):
        yield replace(table, caption=captioned(part, table.caption[0].lower() + table.caption[1:]))


def _record(analysis: Results, level: int = 1) -> Iterator[Block]:
    yield from (Heading("How the data were read", level=level), Items(analysis.notes))
    yield Heading("Warnings", level=level)
    warnings = [" ".join(text.split()) for text in analysis.warnings]
    yield Items(warnings) if warnings else Paragraph("None.")


def _repeating(analysis: Results) -> Iterator[Block]:
    found = analysis.provenance
    rows = list[list[str]]()
    for (name, sha256), kind in zip(analysis.files, ("Data", "Patients"), strict=False):
        unread = [[kind, "A DataFrame, so there is no file to take a checksum of"]]
        rows += [[f"{kind} file", name], ["SHA-256", sha256]] if sha256 else unread
    rows += map(list, found["versions"].items())
    has_plugins = any(name.startswith("plug-in") for name in found["versions"])
    plugins = ", with --plugin for each file of plug-ins" if has_plugins else ""
    yield Heading("Repeating it", level=2)
    yield Paragraph(
        "Save the plan below as plan.yaml, and on the same data run carsurv analyze FILE --plan "
        f"plan.yaml --report report.html{plugins}."
    )
    yield Table.of_rows("The data and the versions", [["Item", "Value"], *rows], 2)
    yield Listing("The plan", plan_text(plan_data(analysis)), is_open=True)


def restyled(analysis: Results, changes: Mapping[str, Any]) -> Results:
    """As if its plan had these keys too."""
    descriptions = {
        name: replace(about, plan=about.plan.with_keys(**changes))
        for name, about in analysis.descriptions.items()
    }
    return replace(analysis, descriptions=descriptions)


def trial_report(analysis: Results, has_pictures: bool) -> Document:
    methods, number, in_appendix = methods_paragraphs(analysis), Numbering(), Numbering("A")
    blocks = [*_primary(analysis), Heading("Methods", "methods"), *map(Paragraph, methods)]
    blocks += _patients(analysis, number)
    if analysis.hypotheses:
        decided = number([*hypothesis_tables(analysis, in_words(analysis))])
        blocks += [Heading("Hypotheses", "hypotheses")]
        blocks += [Paragraph(f"The decisions are in {cited(decided)}."), *decided]
    for k, part in enumerate(analysis.parts, 1):
        blocks += _results(part, number, f"results-{k}", has_pictures)
    blocks += _sensitivity(analysis, number, has_pictures)
    tables = [*bounds_tables(analysis), *(table for p in analysis.parts for table in _further(p))]
    for result in primary_results(analysis):
        tables += tipping_tables(result, in_words(result.pair))
    notes = [note for table in tables for note in table.notes]
    sources = [reference.entry for reference in sources_of([*methods, *notes])]
    blocks += [Heading("References", "references"), Items(sources)]
    blocks += [Heading("Appendix", "appendix"), Heading("Further results", level=2)]
    blocks += in_appendix([*tables, *_record(analysis, 2), *_repeating(analysis)])
    return Document(analysis.settings.title or "Time-to-event analysis", blocks)


def _answer(analysis: Results) -> Iterator[Paragraph]:
    """At a keyboard, tests go by their keys, which the user will type next."""
    decided = hypothesis_findings(analysis, as_keys(analysis))
    for text in decided if analysis.hypotheses else headlines(analysis):
        yield Paragraph(text, "lead")
    if analysis.warnings:
        yield Paragraph(f"See the {counted(len(analysis.warnings), 'warning')} at the end.")


def _at_keyboard(part: Results, is_brief: bool) -> Iterator[Table | Items]:
    """If it `is_brief`, it lacks the tables of a report's appendix that nobody asked for."""
    words = as_keys(part)
    yield every_test_table(part, words)
    yield from [] if is_brief else gains_tables(part, words)
    yield from monitoring_tables(part, [*words.tests], words)
    yield from forecast_tables(part)
    if part.overall:
        yield Items([overall_text(part, words)])
    yield from (*survival_tables(part, words), *censoring_tables(part))
    if not is_brief:
        yield from counts_tables(part) if len(part.counts) > 1 else []
        yield from (*ratios_tables(part, words), proportionality_table(part, words))
    yield from subgroup_tables(part, words)


def terminal_contents(analysis: Results) -> Iterator[Table | Items | Paragraph]:
    is_brief = sum(len(part.pairs) for part in analysis.parts) > 1
    yield from _answer(analysis)
    yield from hypothesis_tables(analysis, as_keys(analysis)) if analysis.hypotheses else []
    for part in analysis.parts:
        if analysis.endpoints:
            yield Items([f"== {capitalized(part.label)} =="])
        yield from _at_keyboard(part, is_brief)
    yield from _sensitivity_at_keyboard(analysis)
    yield from baseline_tables(analysis) if analysis.settings.baseline else []
    if is_brief:
        ratios = ", other models' hazard ratios" * analysis.settings.default_tests
        yield Items([_IN_APPENDIX.format(ratios)])
    yield from (Items(analysis.notes), warning_items(analysis.warnings))


def notebook_contents(analysis: Results) -> Iterator[Block]:
    yield from _answer(analysis)
    yield from hypothesis_tables(analysis, as_keys(analysis)) if analysis.hypotheses else []
    for part in analysis.parts:
        if part.label:
            yield Heading(capitalized(part.label))
        curves, forests = _pictures(part)
        yield from (*curves, *_at_keyboard(part, is_brief=False), *forests)
    yield from _sensitivity_at_keyboard(analysis)
    yield Heading("Methods")
    yield from map(Paragraph, methods_paragraphs(analysis))
    yield from _record(analysis)
