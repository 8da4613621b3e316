"""The indexes of results/ and figures/, with the paper's own tables and figures first."""

from carsurv.document.markdown import escape
from carsurv.paper.scope import FIGURES, TABLES
from carsurv.study.model import StudyFile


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
