"""What a report and the notebook's view hold, and in what order."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from carsurv.analysis.findings import Findings
from carsurv.common.errors import counted
from carsurv.common.style import figure_style, png_of
from carsurv.document.blocks import Block, Document, Heading, Items, Paragraph, Picture
from carsurv.document.table import Table
from carsurv.report.trial import effect_tables
from carsurv.report.trial.arm_tables import counts_tables, survival_tables
from carsurv.report.trial.drawing import Styling
from carsurv.report.trial.forest import draw_forest_pages
from carsurv.report.trial.kaplan_meier import caption, draw_curves
from carsurv.report.trial.methods import methods_paragraph
from carsurv.report.trial.names import ShownNames, as_keys, in_words
from carsurv.report.trial.primary import finding, headlines, medians

_READING_TESTS = (
    f"{effect_tables.MARK} marks the primary test. Level is how often a test rejects when the "
    "design is rerun on these outcomes, and ± is a Monte Carlo error. HR is a hazard ratio, and "
    "ΔRMST and ΔS are differences in RMST and in survival. Weighted and score tests have no "
    "estimate."
)


def _picture(figure: Figure, text: str) -> Picture:
    with figure_style():
        return Picture(png_of(figure), text)


def _results(analysis: Findings, names: ShownNames, styling: Styling) -> Iterator[Block]:
    yield Heading("Survival by arm")
    yield from survival_tables(analysis)
    yield _picture(draw_curves(analysis, styling), caption(analysis, styling))
    if len(analysis.counts) > 1:
        yield from counts_tables(analysis)
    yield Heading("Tests")
    yield from effect_tables.tests_tables(analysis, names)
    yield Paragraph(_READING_TESTS, "note")
    yield Heading("Hazard ratios")
    yield from effect_tables.ratio_tables(analysis, names)
    yield effect_tables.proportionality_table(analysis, names)
    if not analysis.subgroups.empty:
        yield Heading("Subgroups")
        for pair, table in zip(
            analysis.pairs, effect_tables.subgroup_tables(analysis), strict=True
        ):
            text = f"Hazard ratios by subgroup, {effect_tables.against(pair)}."
            yield table
            yield from (_picture(figure, text) for figure in draw_forest_pages(analysis, pair))


def _record(analysis: Findings) -> Iterator[Block]:
    yield Heading("How the data were read")
    yield Items(analysis.notes)
    yield Heading("Warnings")
    warnings = [" ".join(text.split()) for text in analysis.warnings]
    yield Items(warnings) if warnings else Paragraph("None.")
    found = analysis.provenance
    rows = [["File", found["file"]], ["SHA-256", found["sha256"]]]
    if found["file"] is None:
        rows = [["Data", "A DataFrame, so there is no file to take a checksum of"]]
    rows += [["Seed", str(found["seed"])], *map(list, found["versions"].items())]
    yield Heading("Repeating it")
    yield Table.of_rows("The data, the seed and the versions", [["Item", "Value"], *rows], 2)


def _warned(analysis: Findings) -> Iterator[Block]:
    if analysis.warnings:
        yield Paragraph(f"See the {counted(len(analysis.warnings), 'warning')} near the end.")


def _report(analysis: Findings, styling: Styling) -> Iterator[Block]:
    yield Heading("Primary result")
    yield from (Paragraph(finding(pair), "lead") for pair in analysis.pairs)
    yield Paragraph(medians(analysis))
    yield from _warned(analysis)
    yield from (Heading("Methods"), Paragraph(methods_paragraph(analysis)))
    yield from _results(analysis, in_words(analysis), styling.model_copy(update={"title": None}))
    yield from _record(analysis)


def trial_report(analysis: Findings, styling: Styling) -> Document:
    return Document(styling.title or "Time-to-event analysis", list(_report(analysis, styling)))


def notebook_contents(analysis: Findings) -> Iterator[Block]:
    """Tests and models go by their keys here, which the user will type next."""
    yield from (Paragraph(text, "lead") for text in headlines(analysis))
    yield from _warned(analysis)
    yield from _results(analysis, as_keys(analysis), Styling())
    yield from (Heading("Methods"), Paragraph(methods_paragraph(analysis)))
    yield from _record(analysis)
