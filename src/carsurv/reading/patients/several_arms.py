"""Finding a trial's arms when there may be more than two, and their order."""

from typing import NamedTuple

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, counted, listing, shorten
from carsurv.reading.columns.labels import positions_of, read_labels, shown
from carsurv.reading.columns.numbers import parse_numbers
from carsurv.reading.patients.arms import other_arms
from carsurv.reading.patients.rows import require_one_row_each
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.patients.steps import chosen_rows
from carsurv.reading.source import Source


class Arm(NamedTuple):
    value: str
    """What names it to `choose_arms`."""
    patients: int
    rank: int
    """Its place when the arms are shown."""


class FoundArms(NamedTuple):
    arms: list[Arm]
    """The control, and then the others in order."""
    is_ordered: bool
    """The user gave that order, or the arms are numbered."""
    chosen: int | None
    """The one arm that the user asked for, counted from 1."""

    def error(self, source: Source, roles: ColumnRoles, cause: str) -> InputError:
        arms = (f"{shorten(a.value, 40)!r} ({counted(a.patients, 'patient')})" for a in self.arms)
        return source.error(roles.treatment, f"the arms are {listing(arms, 9)}; {cause}")


def find_arms(source: Source, roles: ColumnRoles) -> FoundArms:
    """`treated` names none of the arms besides the control, one of them, or all in their order."""
    _, source, identifier = chosen_rows(source, roles)
    labels = read_labels(source, roles.treatment)
    with about("control"):
        control = positions_of(source, roles.treatment, labels, roles.control)
    with about("treated"):
        named = [positions_of(source, roles.treatment, labels, each) for each in roles.treated]
    if control in named:
        cause = f"{labels.quoted(control)} is the control, so it cannot be in {argument('treated')}"
        raise source.error(roles.treatment, cause)
    others = [[k] for k in other_arms(labels, control, [k for each in named for k in each])]
    if len(named) > 1 and sorted(named) != others:
        cause = f"besides the control there are {labels.quoted(k for [k] in others)}; "
        raise source.error(roles.treatment, f"{cause}{argument('treated')} takes one, or each once")
    numbers = parse_numbers([labels.texts[k] for [k] in others], ".")
    if is_numbered := bool(np.isfinite(numbers).all()):
        others = [others[k] for k in np.argsort(numbers)]
    in_order = [control, *(named if len(named) > 1 else others)]
    if len(in_order) > 2 and len(named) != 1:  # Each pair alone would miss a patient in two arms.
        require_one_row_each(source, roles, identifier)
    ranks = shown(source, roles.treatment, labels).ranks
    arms = [Arm(labels.names[ks[0]], int(labels.sizes[ks].sum()), ranks[ks[0]]) for ks in in_order]
    chosen = in_order.index(named[0]) if len(named) == 1 else None
    return FoundArms(arms, is_numbered or len(named) > 1, chosen)
