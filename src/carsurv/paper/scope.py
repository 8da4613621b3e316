"""Whether a study file is about the paper, and which of its studies the paper's pages need."""

import csv
from pathlib import Path

from carsurv.study.model import StudyFile

TABLES = ["table1", "table2"]
FIGURES = ["figure1", "figure2", "figure3", "figure4"]
_UNPRINTED = ["power", "power_bootstrap", "minimization"]


def _has_a_printed_cell(file: StudyFile, table: str) -> bool:
    study, cases = file.studies[table], file.cases_of(table)
    with Path(__file__).with_name("type1_error.csv").open(encoding="utf-8") as lines:
        return any(
            row["study"] == table and row["case"] in cases and row["design"] in study.designs
            for row in csv.DictReader(lines)
        )


def studies_to_compare(file: StudyFile) -> list[str]:
    """The two tables, if both have cases and designs of the paper. A name alone is not enough."""
    is_the_papers = all(t in file.studies and _has_a_printed_cell(file, t) for t in TABLES)
    return TABLES if is_the_papers else []


def studies_to_conclude_from(file: StudyFile) -> list[str]:
    if not (studies_to_compare(file) and all(figure in file.studies for figure in FIGURES)):
        return []
    return [study for study in (*TABLES, *FIGURES, *_UNPRINTED) if study in file.studies]
