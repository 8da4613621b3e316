"""What is printed of an analysis."""

from collections.abc import Iterator

from carsurv.analysis.findings import Findings
from carsurv.document.blocks import Items, Paragraph
from carsurv.document.table import Table
from carsurv.report.trial import effect_tables
from carsurv.report.trial.arm_tables import counts_tables, survival_tables
from carsurv.report.trial.names import as_keys
from carsurv.report.trial.primary import headlines


def terminal_contents(analysis: Findings) -> Iterator[Table | Items | Paragraph]:
    names = as_keys(analysis)
    yield Items(analysis.notes)
    yield from counts_tables(analysis) if len(analysis.counts) > 1 else []
    yield from survival_tables(analysis)
    yield from effect_tables.tests_tables(analysis, names)
    yield from map(Paragraph, headlines(analysis))
    yield from effect_tables.ratio_tables(analysis, names)
    yield effect_tables.proportionality_table(analysis, names)
    yield from effect_tables.subgroup_tables(analysis)
    yield Items([f"Warning: {text}" for text in analysis.warnings])
