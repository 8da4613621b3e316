"""From checks to a verdict, and a verdict's text."""

from enum import IntEnum
from typing import NamedTuple

from carsurv.document.markdown import escape, table_text
from carsurv.document.table import Entry, Table
from carsurv.paper.evidence import Check

VERDICT_RULES = (
    "A claim *holds* if all its checks pass, *holds with exceptions* if more than half do, and is "
    "otherwise *not supported*. A claim that something can happen holds if one check shows it. A "
    "conclusion gets the verdict of its weakest claim. Figures are given ± one standard error."
)


class Verdict(IntEnum):
    NOT_SUPPORTED = 0
    NOT_CHECKED = 1
    HOLDS_WITH_EXCEPTIONS = 2
    HOLDS = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Claim(NamedTuple):
    text: str
    checks: list[Check]
    everywhere: bool
    """The claim is about every cell, not about what can happen in some."""

    @property
    def verdict(self) -> Verdict:
        passed = sum(check.passed for check in self.checks)
        if not self.checks:
            return Verdict.NOT_CHECKED
        if passed == len(self.checks) or (passed and not self.everywhere):
            return Verdict.HOLDS
        most = passed > len(self.checks) / 2
        return Verdict.HOLDS_WITH_EXCEPTIONS if most else Verdict.NOT_SUPPORTED

    def summary(self) -> str:
        if not self.checks:
            return f"- {self.text}: not checked, since the study file lacks the cells."
        passed = [check for check in self.checks if check.passed]
        missed = [check for check in self.checks if not check.passed]
        kind, shown = ("Exception", missed) if self.everywhere else ("For example", passed[:1])
        lines = [f"- {self.text}: in {len(passed)} of {len(self.checks)} checks."]
        return "\n".join(lines + [f"  - {kind}: {escape(c.where)}: {c.figure}" for c in shown])


class Conclusion:
    def __init__(self, text: str, *claims: Claim) -> None:
        self.text, self.claims = text, claims

    @property
    def verdict(self) -> Verdict:
        return min(claim.verdict for claim in self.claims)

    def section(self, heading: str) -> str:
        blocks: list[list[list[Entry]]] = [
            [[str(k), c.where, c.figure, "yes" if c.passed else "no"] for c in claim.checks]
            for k, claim in enumerate(self.claims, 1)
        ]
        figures = table_text(Table("", ["Claim", "Cell"], ["Figure", "Passes"], blocks))
        claims = "\n".join(claim.summary() for claim in self.claims)
        return (
            f"### {heading}\n\n**{str(self.verdict).capitalize()}.**\n\n{claims}\n\n"
            f"<details><summary>All figures</summary>\n\n{figures}\n</details>\n"
        )
