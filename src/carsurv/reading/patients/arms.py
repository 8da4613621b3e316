"""Finding the two arms to compare."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import about, counted
from carsurv.numerics.arrays import Floats
from carsurv.reading.cells import USUALLY_MISSING, fault_of, label_key
from carsurv.reading.columns.labels import Labels, positions_of, read_labels, shown
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.source import Source, factorize


class TwoArms(NamedTuple):
    source: Source
    """Without the rows of any other arm."""
    treated: Floats
    """1 for treated, 0 for control and NaN for missing."""
    names: tuple[str, str]
    """The control's and the treatment's."""


def other_arms(labels: Labels, control: Sequence[int], named: Sequence[int]) -> list[int]:
    """Those besides the control. A value that looks missing is an arm only if it is `named`."""
    absent = set(labels.among(USUALLY_MISSING)).difference(named)
    return [k for k in range(len(labels.texts)) if k not in absent and k not in control]


def count_arms(table: Source, roles: ColumnRoles) -> int:
    """In all the rows, whichever of them are analysed. A cell that is no label is no arm."""
    values = factorize(table.column(roles.treatment))[1]
    return len({label_key(value) for value in values if not fault_of(value)} - USUALLY_MISSING)


def choose_arms(source: Source, roles: ColumnRoles) -> TwoArms:
    name = roles.treatment
    labels = read_labels(source, name)
    with about("control"):
        control = positions_of(source, name, labels, roles.control)
    with about("treated"):
        treated = [] if roles.arm is None else positions_of(source, name, labels, roles.arm)
    absent = [k for k in labels.among(USUALLY_MISSING) if k not in (*control, *treated)]
    if not treated:
        treated = other_arms(labels, control, [])
        if len(treated) > 1:
            cause = f"the arms are {labels.quoted()}; name the one to compare with "
            raise source.error(name, cause + argument("treated"))
    if not treated or set(treated) & set(control):
        cause = f"two arms are needed, but only {labels.quoted(control)} is given"
        if absent:
            cause += f"; if {labels.quoted(absent)} is an arm, name it with {argument('treated')}"
        raise source.error(name, cause)
    missing = labels.rows_of([-1, *absent])
    kept = labels.rows_of([*control, *treated]) | missing
    if not kept.all() and not roles.has_design_of_all_arms:
        source.note(
            f"Left out {counted((~kept).sum(), 'patient')} of other arms. The design is taken to "
            f"describe these two arms alone; to describe all, give {argument('ratio')}."
        )
    names = shown(source, name, labels).names
    return TwoArms(
        source.keeping(kept),
        np.where(missing, np.nan, labels.rows_of(treated))[kept],
        (names[control[0]], names[treated[0]]),
    )
