"""`carsurv.allocate`: the next patient's arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.plan import Seed
from carsurv.analysis.stated_design import fitting_design
from carsurv.api.allocating import NOT_CONCEALED, treated_labels
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake
from carsurv.common.settings import Arguments
from carsurv.common.text import rounded
from carsurv.document.blocks import Items, Paragraph
from carsurv.document.table import Table
from carsurv.document.text import terminal_text
from carsurv.numerics.streams import Stream
from carsurv.plugins.designs import PluginDesign
from carsurv.randomization.design import Design
from carsurv.randomization.next_patient import Step, counts_before, next_step
from carsurv.reading.columns.showing import arm_name
from carsurv.reading.files.opening import read_table
from carsurv.reading.patients.arguments import ColumnName, Conditions, Names, Value, Values
from carsurv.reading.patients.cohort import strata_of
from carsurv.reading.patients.earlier import EarlierRoles
from carsurv.reading.patients.so_far import read_so_far

MOST_PATIENTS = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Allocation:
    """What `allocate` returns. Each mapping is by the arms' labels."""

    arm: str
    number: int
    """The patient's, counted from 1."""
    probabilities: dict[str, float]
    imbalances: dict[str, float] | None
    """What each arm would leave, by the design's measure; None if it has none."""
    counts: dict[str, dict[str, int]]
    """The earlier patients: with each of this one's levels, with all of them, and in all."""
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv allocate --json` prints it."""
        return dict(vars(self))

    def __repr__(self) -> str:
        rows = [[name, *map(str, its.values())] for name, its in self.counts.items()]
        if self.imbalances:
            rows.append(["Imbalance if given", *(f"{x:g}" for x in self.imbalances.values())])
        rows.append(["Probability", *(rounded(x, ".4g") for x in self.probabilities.values())])
        table = Table.of_rows("", [["Earlier patients", *self.probabilities], *rows])
        gets = f"Patient {self.number:,} gets {arm_name(self.arm)}"
        result = Paragraph(f"{gets}. Add that row to the file.")
        warnings = Items([f"Warning: {text}" for text in self.warnings])
        return terminal_text([Items(self.notes), table, result, warnings])


class _Allocating(Arguments):
    treatment: ColumnName
    strata: Names
    patient: dict[Any, Value] | None
    seed: Seed
    control: Value
    treated: Values
    where: Conditions
    id: Names | None
    sheet: str | None
    encoding: str | None

    def named_arms(self, design: Design, treated: Any) -> list[Any]:
        if self.control is None and (self.treated or len({*design.shares}) > 1):
            raise InputError(f"name the control arm with {argument('control')}")
        if not self.treated and len({*design.shares[1:]}) > 1:
            raise InputError(
                f"name the other arms with {argument('treated')}, in the ratio's order"
            )
        others = treated_labels(treated, self.treated, design.arms - 1) if self.treated else []
        return [] if self.control is None else [self.control, *others]


def allocate(
    data: pd.DataFrame | str | PathLike[str],
    *,
    treatment: str,
    design: Design | str,
    seed: int,
    strata: str | Sequence[str] = (),
    patient: Mapping[str, Any] | None = None,
    control: Any = None,
    treated: Any = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Allocation:
    """Give the next patient's arm, from the arms that are recorded. It does not conceal it.

    Parameters
    ----------
    data
        The earlier patients in their order of arrival, as a DataFrame or a file. It is only read.
    treatment, strata
        The column of their arms, and those that the design balances.
    design
        Any but permuted blocks, for which there is `schedule`.
    seed
        The same for the whole trial. Each patient has a random number of their own from it.
    patient
        The new patient's value of each factor.
    control, treated
        The arms' labels, if the file lacks one so far or the arms are unequal.
    where, id, sheet, encoding
        As for `analyze`.
    """
    given = _Allocating.among(locals())
    keys: dict[str, Any] = {k: getattr(given, k) for k in ("treatment", "strata", "where", "id")}
    roles = EarlierRoles.model_construct(**keys)
    source = read_table(data, roles.names, given.sheet, None, given.encoding)
    if len(source.frame) > MOST_PATIENTS:
        raise InputError(f"{source.name}: the limit is {MOST_PATIENTS:,} rows")
    procedure = fitting_design(design, roles.found_in(source).strata)
    named = given.named_arms(procedure, treated)
    source, arms, labels, factors = read_so_far(
        source, roles, named, procedure.arms, given.patient or {}
    )
    words = Stream.named(given.seed, "allocate").words(0, len(arms) + 1)[:, 0]
    crossed = strata_of(factors, words)[0]
    if isinstance(procedure, PluginDesign):
        step: Step | None = procedure.next_step(crossed, arms, words)
    else:
        step = next_step(procedure, crossed, arms, words)
    if step is None:
        cause = f"{procedure.method} goes by more than the arms so far; `schedule` writes its list"
        raise argument_mistake(cause, "design")

    def by_arm(values: Any) -> dict[str, Any]:
        return dict(zip(labels, np.asarray(values).tolist(), strict=True))

    in_margins, overall, in_stratum = counts_before(crossed, arms, procedure.arms)
    levels = (f"{each.name} = {each.shown.names[int(each.values[-1])]}" for each in factors)
    counts = dict(zip(levels, in_margins, strict=True))
    counts |= ({"In the stratum": in_stratum} if factors[1:] else {}) | {"In all": overall}
    notes = [*source.notes, f"Design: {procedure}."]
    if len(procedure.virtual_arms) > procedure.arms:
        notes.append("The imbalances are of virtual arms, which the seed and the rows' order give.")
    return Allocation(
        arm=labels[step.arm],
        number=len(arms) + 1,
        probabilities=by_arm(step.chances),
        imbalances=None if step.imbalances is None else by_arm(step.imbalances),
        counts={name: by_arm(each) for name, each in counts.items()},
        notes=notes,
        warnings=[*source.warnings, NOT_CONCEALED],
    )
