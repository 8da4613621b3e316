"""Which of a file's studies are the paper's, and the indexes of results/ and figures/."""

import csv
from pathlib import Path

from carsurv.document.markdown import escape
from carsurv.simulation.study.model import StudyFile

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


def index_texts(file: StudyFile) -> tuple[str, str]:
    """The README.md of results/, and that of figures/."""
    further = [study for study in file.studies if study not in (*TABLES, *FIGURES)]

    def links(studies: list[str], target: str) -> str:
        lines = (f"- [{s}]({target.format(s)}): {escape(file.title_of(s))}" for s in studies)
        return "\n".join(lines) or "None."

    tables = links(TABLES, "{}/table.md")
    if file.imbalance:
        tables += f"\n- [imbalance](imbalance/table.md): {escape(file.imbalance.title)}"
    results = [
        "# Results",
        "The workflow writes every file here. After a run, `report.html` has them all on one page.",
        "## The paper's tables",
        tables,
        "## The numbers behind [its figures](../figures/README.md)",
        links(FIGURES, "{}/table.md"),
        "## Ours beside the paper's",
        "- [reproduction](reproduction.md): Every number that the paper prints, beside ours\n"
        "- [conclusions](conclusions.md): A verdict on each of its conclusions\n"
        "- [theory](theory/): Each study's large-sample limits, beside its simulated rates",
        "## Further studies",
        links(further, "{}/table.md"),
    ]
    figures = [
        "# Figures",
        "The workflow writes each figure as a PNG and a PDF, with its caption in a text file.",
        "## The paper's figures",
        links(FIGURES, "{}.png"),
        "## [Its tables](../results/README.md), drawn",
        links(TABLES, "{}.png"),
        "## Further studies",
        links(further, "{}.png"),
    ]
    return "\n\n".join(results) + "\n", "\n\n".join(figures) + "\n"
