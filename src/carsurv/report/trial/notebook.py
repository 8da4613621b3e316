"""What a notebook shows of an analysis. Tests go by their keys, which the user will type next."""

from collections.abc import Iterator

from carsurv.analysis.results import Results
from carsurv.common.errors import counted
from carsurv.document.blocks import Block, Heading, Paragraph
from carsurv.report.trial.contents import record
from carsurv.report.trial.forest import forest_pictures
from carsurv.report.trial.kaplan_meier import curves_picture
from carsurv.report.trial.methods import methods_paragraphs
from carsurv.report.trial.names import capitalized
from carsurv.report.trial.primary import headlines
from carsurv.report.trial.terminal import (
    arm_blocks,
    comparison_blocks,
    decision_blocks,
    effect_blocks,
)


def notebook_contents(analysis: Results) -> Iterator[Block]:
    if analysis.warnings:
        yield Paragraph(f"See the {counted(len(analysis.warnings), 'warning')} at the end.")
    if analysis.hypotheses:
        yield from (Heading("Hypotheses"), *decision_blocks(analysis))
    for part in analysis.parts:
        if part.label:
            yield Heading(capitalized(part.label))
        yield from (Paragraph(text, "lead") for text in headlines(part))
        yield from arm_blocks(part)
        yield curves_picture(part)
        yield from comparison_blocks(part)
        yield from effect_blocks(part)
        yield from forest_pictures(part)
    yield Heading("Methods")
    yield from map(Paragraph, methods_paragraphs(analysis))
    yield from record(analysis)
