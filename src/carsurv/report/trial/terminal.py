"""What is printed of an analysis."""

from collections.abc import Iterator

from carsurv.analysis.results import Results
from carsurv.document.blocks import Items, Paragraph, warning_items
from carsurv.document.table import Table
from carsurv.report.trial import effect_tables
from carsurv.report.trial.arm_tables import counts_tables, survival_tables
from carsurv.report.trial.baseline_table import baseline_tables
from carsurv.report.trial.hypotheses import hypothesis_findings, hypothesis_tables
from carsurv.report.trial.names import as_keys, capitalized
from carsurv.report.trial.primary import headlines, overall_text


def arm_blocks(part: Results) -> Iterator[Table]:
    yield from counts_tables(part) if len(part.counts) > 1 else []
    yield from survival_tables(part, as_keys(part))


def comparison_blocks(part: Results) -> Iterator[Table | Items]:
    if part.overall:
        yield Items([overall_text(part, as_keys(part))])
    yield from effect_tables.tests_tables(part, as_keys(part))


def effect_blocks(part: Results) -> Iterator[Table]:
    words = as_keys(part)
    yield from effect_tables.ratio_tables(part, words)
    yield effect_tables.proportionality_table(part, words)
    yield from effect_tables.subgroup_tables(part, words)


def decision_blocks(analysis: Results) -> Iterator[Table | Paragraph]:
    yield from hypothesis_tables(analysis, as_keys(analysis), in_print=False)
    yield from map(Paragraph, hypothesis_findings(analysis, as_keys(analysis)))


def terminal_contents(analysis: Results) -> Iterator[Table | Items | Paragraph]:
    yield Items(analysis.notes)
    yield from baseline_tables(analysis) if analysis.settings.baseline else []
    for part in analysis.parts:
        if analysis.endpoints:
            yield Items([f"== {capitalized(part.label)} =="])
        yield from (*arm_blocks(part), *comparison_blocks(part), *map(Paragraph, headlines(part)))
        yield from effect_blocks(part)
    if analysis.hypotheses:
        yield Items(["== Hypotheses =="])
        yield from decision_blocks(analysis)
    yield warning_items(analysis.warnings)
