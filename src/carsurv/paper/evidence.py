"""Checks of claims about levels and power, computed from the replicates, and verdicts on them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from itertools import product
from typing import Any, Literal, NamedTuple

import pandas as pd

from carsurv.common.settings import as_list
from carsurv.common.text import rounded
from carsurv.document.blocks import Entry, Table
from carsurv.document.markdown import escape, table_text
from carsurv.inference.result import normal_pvalue
from carsurv.inference.testing.running import CREDIBLE
from carsurv.report.study.rate_tables import side_of_level

ALPHA = 0.05
NEAR_LEVEL, SAME_POWER, MORE_POWER = 0.01, 0.03, 2
RULES = (
    f"All tests are two-sided at {ALPHA:.0%}. A type I error is *below* or *above* the level when "
    f"it is {CREDIBLE} standard errors from it, and *near* the level when it is within "
    f"{100 * NEAR_LEVEL:g} point of it. Powers are compared on the same patients, replicate by "
    f"replicate: one is *higher* when the paired difference is over {MORE_POWER} standard errors, "
    f"and they are *alike* when it is within {100 * SAME_POWER:g} points. Failed replicates are "
    "left out, and counted beside the figure."
)
_PLACE = ["case", "parameters", "design", "n"]
VERDICT_RULES = (
    "A claim *holds* if all its checks pass, *holds with exceptions* if more than half do, and is "
    "otherwise *not supported*. A claim that something can happen holds if one check shows it. A "
    "conclusion gets the verdict of its weakest claim. Figures are given ± one standard error."
)


class Check(NamedTuple):
    where: str
    figure: str
    passed: bool


def _name(place: Mapping[str, Any]) -> str:
    return ", ".join(f"n={v}" if key == "n" else str(v) for key, v in place.items() if v != "")


def _failed(values: pd.Series) -> str:
    return f", {values.isna().sum()} failed" if values.isna().any() else ""


@dataclass(frozen=True)
class Evidence:
    replicates: Mapping[str, pd.DataFrame]
    """`read_replicates` of each study. A study, cell or test that is absent gives no check."""

    def _cells(self, study: str, only: Mapping[str, Any]) -> dict[tuple[Any, ...], pd.DataFrame]:
        if study not in self.replicates:
            return {}
        frame = self.replicates[study]
        for key, values in only.items():
            frame = frame[frame[key].isin(as_list(values))]
        return dict(iter(frame.groupby(_PLACE, observed=True)))

    @staticmethod
    def _rejections(cell: pd.DataFrame, test: str) -> pd.Series:
        """1 or 0 for each replicate and θ; NaN for a failure."""
        statistic = cell.set_index(["replicate", "theta"]).get(test, pd.Series(dtype=float))
        rejected = normal_pvalue(statistic.to_numpy(float), "two-sided") <= ALPHA
        return pd.Series(rejected * 1.0, statistic.index).where(statistic.notna())

    def level(
        self, study: str, tests: Any, claim: Literal["below", "near", "above"], **only: Any
    ) -> Iterator[Check]:
        cells = self._cells(study, only | {"theta": 0})
        for (key, cell), test in product(cells.items(), as_list(tests)):
            if runs := (rejected := self._rejections(cell, test)).count():
                rate = rejected.mean()
                near = round(abs(rate - ALPHA), 10) <= NEAR_LEVEL
                passed = near if claim == "near" else side_of_level(rate, runs, ALPHA) == claim
                figure = f"{rounded(rate, '.2%')} ± {100 * math.sqrt(rate * (1 - rate) / runs):.2f}"
                where = _name(dict(zip(_PLACE, key, strict=True)) | {"test": test})
                yield Check(where, figure + _failed(rejected), bool(passed))

    def compare(
        self,
        study: str,
        first: dict[str, Any],
        claim: Literal["higher", "alike"],
        second: dict[str, Any],
        **only: Any,
    ) -> Iterator[Check]:
        """Compare rejection rates, averaged over θ. `second` says how it differs from `first`.

        Each holds a `test`, or values of the cell's coordinates, or both.
        """
        cells = self._cells(study, only)
        for key, cell in cells.items():
            place = dict(zip(_PLACE, key, strict=True))
            one, other = place | first, place | first | second
            partner = cells.get(tuple(other[k] for k in _PLACE))
            if partner is None or any(one[k] != place[k] for k in _PLACE):
                continue
            a, b = self._rejections(cell, one["test"]), self._rejections(partner, other["test"])
            if min(a.count(), b.count()) < 2:
                continue
            gaps = (a - b).groupby("replicate").mean()
            gap, error = gaps.mean(), gaps.sem()
            passed = gap > MORE_POWER * error if claim == "higher" else abs(gap) <= SAME_POWER
            figure = (
                f"{rounded(100 * a.mean(), '.1f')}% against {rounded(100 * b.mean(), '.1f')}%: "
                f"{rounded(100 * gap, '+.1f')} ± {100 * error:.1f}{_failed(gaps)}"
            )
            yield Check(f"{_name(one)} against {_name(second)}", figure, bool(passed))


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
