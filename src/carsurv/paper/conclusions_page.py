"""The text of results/conclusions.md."""

from carsurv.document.markdown import table_text
from carsurv.document.table import Entry, Table
from carsurv.inference.testing.registry import TESTS
from carsurv.paper.conclusions import closing_table, right_model, wrong_model
from carsurv.paper.evidence import RULES, Evidence
from carsurv.paper.verdicts import VERDICT_RULES

_COLUMNS = ["Wrong model, simple randomization", "Wrong model, adaptive design", "Right model"]


def conclusions_text(evidence: Evidence) -> str:
    studies = {"Right model": right_model(evidence), "Wrong model": wrong_model(evidence)}
    numbered = {
        f"{name} {k}": c for name, listed in studies.items() for k, c in enumerate(listed, 1)
    }
    closing = {TESTS[test].label: row for test, row in closing_table(evidence).items()}
    overview: list[list[Entry]] = [[name, c.text, str(c.verdict)] for name, c in numbered.items()]
    grid: list[list[Entry]] = [
        [test, *(f"{c.text}: {c.verdict}" for c in row)] for test, row in closing.items()
    ]
    note = "The model-based test is the Wald test, as in the paper's Table 2."
    parts = [
        "# The paper's conclusions, checked\n",
        "The conclusions are those of Ye and Shao (2020), in our words and with their numbers.\n",
        table_text(Table("Verdicts", ["Study", "Conclusion", "Verdict"], [], [overview]), 2),
        table_text(Table("The closing table", ["Test", *_COLUMNS], [], [grid], notes=[note]), 2),
        f"## How a verdict is reached\n\n{RULES}\n\n{VERDICT_RULES}\n",
        "## The numbered conclusions\n",
        *(c.section(f"{name}. {c.text}") for name, c in numbered.items()),
        "## The closing table, cell by cell\n",
        *(
            c.section(f"{column}: the {test} test is {c.text}")
            for test, row in closing.items()
            for column, c in zip(_COLUMNS, row, strict=True)
        ),
    ]
    return "\n".join(parts)
