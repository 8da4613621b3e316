"""What `allocate` and `audit` return."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from carsurv.common.text import rounded
from carsurv.document.blocks import Items, Paragraph, warning_items
from carsurv.document.table import Table
from carsurv.document.text import terminal_text
from carsurv.reading.columns.labels import arm_name


@dataclass(frozen=True, repr=False, eq=False)
class Allocation:
    """The next patient's arm. Each mapping is by the arms' labels."""

    arm: str
    virtual_arm: int | None
    """To record beside the arm; None if the design has no virtual arms."""
    number: int
    """The patient's, counted from 1."""
    probabilities: dict[str, float]
    imbalances: dict[str, float] | None
    """What each arm would leave, by the design's measure; None if it has none."""
    counts: dict[str, dict[str, int]]
    """The earlier patients: with each of this one's levels, with all of them, and in all."""
    differences: list[dict[str, Any]]
    """As in `Audit`."""
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv allocate --json` prints it."""
        return dict(vars(self))

    def __repr__(self) -> str:
        rows = [[name, *map(str, by_arm.values())] for name, by_arm in self.counts.items()]
        if self.imbalances:
            rows.append(["Imbalance if given", *(f"{x:g}" for x in self.imbalances.values())])
        rows.append(["Probability", *(rounded(x, ".4g") for x in self.probabilities.values())])
        table = Table.of_rows("", [["Earlier patients", *self.probabilities], *rows])
        gets = f"Patient {self.number:,} gets {arm_name(self.arm)}"
        virtual = f", with virtual arm {self.virtual_arm}" if self.virtual_arm else ""
        result = Paragraph(f"{gets}{virtual}. Add that row to the file.")
        return terminal_text([Items(self.notes), table, result, warning_items(self.warnings)])


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """The recorded arms, beside those that the seed gives."""

    patients: pd.DataFrame
    """In the file's order: the columns in use, every virtual arm, and what the seed gives."""
    differences: list[dict[str, Any]]
    """For each patient to whom the seed gives another arm or virtual arm: their `number`, their
    `place` in the file, any identifier as `patient`, and the `arm` and `virtual_arm` on record
    beside the `seed_arm` and `seed_virtual_arm`."""
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv audit --json` prints it."""
        return vars(self) | {"patients": len(self.patients)}

    def __repr__(self) -> str:
        def arm(row: dict[str, Any], prefix: str) -> str:
            virtual = row[f"{prefix}virtual_arm"]
            return row[f"{prefix}arm"] + (f" ({virtual})" if virtual else "")

        rows = [
            [
                f"{row['number']:,}",
                row["place"],
                row["patient"] or "",
                arm(row, ""),
                arm(row, "seed_"),
            ]
            for row in self.differences
        ]
        headings = ["Number", "Place", "Patient", "Recorded", "By the seed"]
        table = [Table.of_rows("Arms that differ", [headings, *rows], 5)] if rows else []
        return terminal_text([Items(self.notes), *table, warning_items(self.warnings)])
