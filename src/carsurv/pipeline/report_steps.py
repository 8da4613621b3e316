"""The steps that present numbers. Each takes its output's path and the keys of its task."""

from pathlib import Path
from typing import Any

import pandas as pd

from carsurv.common.files import write_text
from carsurv.paper.conclusions_page import conclusions_text
from carsurv.paper.evidence import Evidence
from carsurv.paper.reproduction import reproduction_text
from carsurv.pipeline.layout import FIGURES, REPLICATES, RESULTS, THEORY_SAMPLES, summary_of
from carsurv.report import latex, markdown
from carsurv.report.page import page_text
from carsurv.report.rate_tables import imbalance_table, study_tables
from carsurv.report.results import StudyResults
from carsurv.report.table import Table
from carsurv.report.theory_tables import LIMIT_COLUMNS, StudyTheory
from carsurv.simulation.asymptotics import read_theories
from carsurv.simulation.summary import csv_text, read_summary
from carsurv.store.index import read_replicates
from carsurv.study.model import StudyFile


def _results(file: StudyFile, study: str) -> StudyResults:
    return StudyResults(file, study, read_summary(summary_of(study)))


def _imbalance() -> pd.DataFrame:
    return pd.read_csv(summary_of("imbalance"))


def _write_tables(path: Path, tables: list[Table]) -> None:
    write_text(path.with_suffix(".tex"), latex.document_text(tables))
    write_text(path, "\n".join(map(markdown.table_text, tables)))


def _write_theory(path: Path, theory: StudyTheory) -> None:
    rows, title = theory.limit_rows(), theory.results.file.title_of(theory.results.name)
    parts = [f"# Large-sample limits: {markdown.escape(title)}\n"]
    parts += [markdown.table_text(table, 2) for table in theory.tables(rows)]
    if gaps := theory.gaps():
        parts += ["## Not covered\n", *(f"- {markdown.escape(gap)}" for gap in gaps), ""]
    write_text(path.with_suffix(".csv"), csv_text(rows) if rows else ",".join(LIMIT_COLUMNS) + "\n")
    write_text(path, "\n".join(parts))


def render(output: Path, study: str, file: dict[str, Any]) -> None:
    from carsurv.report.figures import save_figures  # The other steps need no matplotlib.

    results = _results(StudyFile.model_validate(file), study)
    theory = StudyTheory(results, read_theories(results.file, study, THEORY_SAMPLES))
    _write_theory(RESULTS / "theory" / f"{study}.md", theory)
    save_figures(theory, FIGURES / f"{study}.pdf", FIGURES / f"{study}.png")
    _write_tables(output, study_tables(results))


def render_imbalance(output: Path, title: str, design: str) -> None:
    _write_tables(output, [imbalance_table(title, design, _imbalance())])


def compare_with_paper(output: Path, studies: list[str], imbalance: bool) -> None:
    summary = pd.concat(read_summary(summary_of(study)) for study in studies)
    write_text(output, reproduction_text(summary, _imbalance() if imbalance else None))


def check_conclusions(output: Path, studies: list[str]) -> None:
    evidence = Evidence({study: read_replicates(REPLICATES / study) for study in studies})
    write_text(output, conclusions_text(evidence))


def write_page(output: Path, file: dict[str, Any]) -> None:
    model, table = StudyFile.model_validate(file), None
    if own := model.imbalance:
        table = imbalance_table(own.title, str(model.designs[own.design]), _imbalance())
    studies = [(_results(model, study), FIGURES / f"{study}.png") for study in model.studies]
    write_text(output, page_text(model, studies, table))
