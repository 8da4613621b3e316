"""The steps that present numbers."""

import json
from pathlib import Path
from typing import Any, cast

import pandas as pd

from carsurv.common.files import write_text
from carsurv.document import latex, markdown
from carsurv.document.blocks import Block, Document, Heading, Items, Picture
from carsurv.document.table import Table
from carsurv.report.study.balance import imbalance_table
from carsurv.report.study.rate_tables import study_tables
from carsurv.report.study.results import StudyResults
from carsurv.report.study.theory_tables import LIMIT_COLUMNS, StudyTheory
from carsurv.simulation.engine.asymptotics import read_theory, samples
from carsurv.simulation.summaries.tables import csv_text, read_summary
from carsurv.study.model import Detail, StudyFile


def _write_tables(tables: list[Table], label: str, as_markdown: Path, as_latex: Path) -> None:
    write_text(as_markdown, markdown.tables_text(tables))
    write_text(as_latex, latex.tables_text(tables, label))


def _write_limits(theory: StudyTheory, as_markdown: Path, as_csv: Path) -> None:
    rows, title = theory.limit_rows(), theory.results.file.title_of(theory.results.name)
    blocks: list[Block] = [*theory.tables(rows)]
    if gaps := theory.gaps():
        blocks += [Heading("Not covered"), Items(gaps)]
    document = Document(f"Large-sample limits: {title}", blocks)
    write_text(as_markdown, markdown.document_text(document))
    write_text(as_csv, csv_text(rows, LIMIT_COLUMNS))


def render(
    summary: Path,
    components: list[Path],
    tables: list[Path],
    limits: list[Path],
    figure: list[Path],
    study: str,
    file: dict[str, Any],
) -> None:
    # Only the steps that draw import matplotlib.
    from carsurv.report.study.drawing import save_figures
    from carsurv.report.study.figures import draw_study

    results = StudyResults(StudyFile.model_validate(file), study, read_summary(summary))
    by_key = {path.stem: path for path in components}
    theories = {each: read_theory(by_key[each.key]) for each in samples(results.file, study)}
    theory = StudyTheory(results, theories)
    _write_limits(theory, *limits)
    save_figures(draw_study(theory), *figure)
    _write_tables(study_tables(results), study, *tables)


def render_detail(
    summary: Path,
    rows: Path,
    tables: list[Path],
    figure: list[Path],
    study: str,
    file: dict[str, Any],
) -> None:
    from carsurv.report.study.details import PRESENTATIONS
    from carsurv.report.study.drawing import save_figures

    model, presentation = StudyFile.model_validate(file), PRESENTATIONS[cast(Detail, rows.stem)]
    rates, detail = (StudyResults(model, study, read_summary(path)) for path in (summary, rows))
    save_figures(presentation.draw(rates, detail), *figure)
    _write_tables(presentation.tables(rates, detail), f"{study}:{rows.stem}", *tables)


def render_imbalance(summary: Path, tables: list[Path], title: str, design: str) -> None:
    _write_tables([imbalance_table(title, design, pd.read_csv(summary))], "imbalance", *tables)


def draw_cases(pictures: Path, file: dict[str, Any]) -> None:
    from carsurv.report.study.case_figure import case_pictures

    drawn, undrawn = case_pictures(StudyFile.model_validate(file))
    write_text(pictures, json.dumps([[each.as_data() for each in drawn], undrawn]))


def write_page(
    summaries: list[Path],
    differences: list[Path],
    details: list[Path],
    pages: list[Path],
    cases: Path,
    imbalance: list[Path],
    page: Path,
    file: dict[str, Any],
    mark: str,
) -> None:
    from carsurv.document.writing import write_document
    from carsurv.report.study.contents import Drawn, Section, study_report

    model, table = StudyFile.model_validate(file), None
    if imbalance and (settings := model.imbalance):
        design = str(model.designs[settings.design])
        table = imbalance_table(settings.title, design, pd.read_csv(*imbalance))
    figures = {
        path.stem: [*map(Picture.from_data, json.loads(path.read_bytes()))] for path in pages
    }
    paths = {(path.parent.name, path.stem): path for path in (*summaries, *details)}

    def part(study: str, kind: str, figure: str) -> Drawn:
        return Drawn(StudyResults(model, study, read_summary(paths[study, kind])), figures[figure])

    studies = [
        Section(
            part(study, "summary", study),
            read_summary(paired),
            {each: part(study, each, f"{study}.{each}") for each in model.details(study)},
        )
        for study, paired in zip(model.studies, differences, strict=True)
    ]
    encoded, undrawn = json.loads(cases.read_bytes())
    pictures = [*map(Picture.from_data, encoded)], undrawn
    write_document(study_report(model, studies, table, pictures)._replace(mark=mark), page)
