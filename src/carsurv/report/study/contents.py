"""What the report of a study file holds, and in what order."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import NamedTuple

import pandas as pd

from carsurv.document.blocks import (
    Block,
    Definitions,
    Document,
    Heading,
    Listing,
    Paragraph,
    Picture,
)
from carsurv.document.inline import Code, Inline
from carsurv.document.table import Table
from carsurv.inference.testing.levels import CREDIBLE
from carsurv.report.study.rate_tables import (
    difference_tables,
    failure_table,
    has_protocol_table,
    rate_tables,
)
from carsurv.report.study.results import StudyResults
from carsurv.report.study.setting import setting, table_anchor
from carsurv.report.study.words import paragraphs
from carsurv.simulation.engine.versions import version_of
from carsurv.study.model import DETAILS, Detail, StudyFile
from carsurv.study.warnings import result_warnings

_PACKAGES = ("carsurv", "numpy", "scipy", "numba", "pyarrow", "snakemake")
_MARKS = Paragraph(
    "Under each rate stands its Monte Carlo standard error. A type I error more than "
    f"{CREDIBLE} standard errors from the level is marked as above ▲ or below ▽ it."
)
CasePictures = tuple[Sequence[Picture], int]
"""Each scenario's picture, and the number of scenarios that are not drawn."""


class Drawn(NamedTuple):
    """One of a study's files of results, with the pages of its figure."""

    results: StudyResults
    pages: Sequence[Picture]


class Section(NamedTuple):
    """What the report shows of one study."""

    rates: Drawn
    differences: pd.DataFrame | None = None
    details: Mapping[Detail, Drawn] = {}


def _rate_tables(results: StudyResults) -> list[Table]:
    first, *others = (table for level in results.levels for table in rate_tables(results, level))
    return [replace(first, anchor=table_anchor(results)), *others]


def _results(sections: Sequence[Section], cases: CasePictures) -> Iterator[Block]:
    yield Heading("Results", "results")
    for (results, _), _, details in sections:
        yield Heading(title := results.file.title_of(results.name), level=2)
        yield from map(Paragraph, paragraphs(results, {k: d.results for k, d in details.items()}))
        yield from (Paragraph(f"Warning: {w}") for w in result_warnings(results.file, results.name))
        for table in _rate_tables(results) if has_protocol_table(results) else []:
            yield replace(table, is_under_heading=table.caption == title)
    if any(has_protocol_table(each.rates.results) for each in sections):
        yield _MARKS
    yield Heading("What was simulated", "pictures")
    yield Paragraph(
        "The curves are those of all patients together. Where covariates matter they are nearer to "
        "each other than a case's hazard ratio, which compares patients who are alike."
    )
    pictures, undrawn = cases
    yield from pictures
    if undrawn:
        yield Paragraph(f"{undrawn} further scenarios are not drawn.")
    yield from _populations([each.rates.results for each in sections])


def _populations(studies: Sequence[StudyResults]) -> Iterator[Block]:
    """Each case that has one, as its first study and scenario have it."""
    every = ((s, each) for each in reversed(studies) for s in reversed(each.axes["scenario"]))
    firsts = {s.name: (s, each.study.thetas[0]) for s, each in every if s.case.pool}
    for scenario, theta in reversed(firsts.values()):
        from carsurv.report.study.population import population_blocks

        yield Heading(f"The population of {scenario.label}", level=2)
        yield from population_blocks(scenario, theta)


def _tables(sections: Sequence[Section], imbalance: Table | None) -> Iterator[Block]:
    tables, differences = [], []
    for (results, _), paired, _ in sections:
        tables += [] if has_protocol_table(results) else _rate_tables(results)
        differences += [] if paired is None else difference_tables(results, paired)
    if imbalance:
        tables.append(imbalance)
    if tables:
        yield from (Heading("Tables", "tables"), _MARKS)
        yield from tables
    if differences:
        yield Heading("Differences in power", "differences")
        yield Paragraph(
            "Tests and designs are compared on the same patients, so each difference has its own "
            "standard error, which stands under it."
        )
        yield from differences


def _detail(sections: Sequence[Section], detail: Detail) -> Iterator[Block]:
    from carsurv.report.study.details import PRESENTATIONS  # It loads matplotlib, which is slow.

    presentation = PRESENTATIONS[detail]
    yield Heading(presentation.heading, detail)
    for rates, _, details in sections:
        if drawn := details.get(detail):
            yield from presentation.tables(rates.results, drawn.results)
            yield from drawn.pages


def _failures(studies: Sequence[StudyResults]) -> Iterator[Block]:
    for results in studies:
        if table := failure_table(results):
            yield from (Paragraph(f"In {results.file.title_of(results.name)}:"), table)


def _repeating(file: StudyFile) -> Iterator[Block]:
    plugins = [each for study in file.studies for each in file.plugins(study)]
    how: list[Inline] = ["Save the study file below as ", Code("study.yaml"), " and run "]
    how.append(Code("carsurv run study.yaml --out DIR"))
    if plugins:
        how += [", with ", Code("--plugin"), " for each file of plug-ins"]
    versions = {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    versions |= {f"plug-in {each.method}": str(version_of(type(each))) for each in plugins}
    yield Heading("Repeating it", "repeat")
    yield Paragraph([*how, ". The number of cores changes no result."])
    yield Definitions([("Seed", str(file.seed)), *versions.items()])
    yield Listing("The study file, with its defaults filled in", file.as_text())


def study_report(
    file: StudyFile, sections: Sequence[Section], imbalance: Table | None, cases: CasePictures
) -> Document:
    studies = [each.rates.results for each in sections]
    details = [detail for detail in DETAILS if any(detail in each.details for each in sections)]
    blocks = [*_results(sections, cases)] if sections else []
    blocks += [*setting(file, studies, details), *_tables(sections, imbalance)]
    for detail in details:
        blocks += _detail(sections, detail)
    blocks.append(Heading("Figures", "figures"))
    for each in sections:
        blocks += each.rates.pages
    blocks.append(Heading("Failed replicates", "failures"))
    blocks += [*_failures(studies)] or [Paragraph("No replicate failed.")]
    return Document(file.title or "Simulation study", [*blocks, *_repeating(file)])
