"""Which arms of a real trial to compare with its control, and under what design."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from carsurv.analysis.stated_design import StatedDesign, fitting_design, stated_settings
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError, about
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.randomization.design import MOST_ARMS, Design, ratio_parts
from carsurv.reading.patients.settings import ColumnRoles
from carsurv.reading.patients.several_arms import FoundArms, find_arms
from carsurv.reading.source import Source, factorize

# A smaller arm is probably a slip of typing.
_FEWEST_IN_ARM = 5
# Sizes that equal allocation would give more rarely than this point to an unequal ratio.
_UNLIKELY = 1e-4


class ChosenPairs(NamedTuple):
    design: Design
    """The whole trial's."""
    roles: dict[int, ColumnRoles]
    """For each arm to compare, by its number in the design."""


def _distinct_values(source: Source, roles: ColumnRoles) -> int:
    """A quick upper bound on the number of arms, so that a two-arm trial is read only once."""
    return len(factorize(source.column(roles.treatment))[1])


def _with_equal_arms(
    source: Source, roles: ColumnRoles, found: FoundArms, design: StatedDesign
) -> Design:
    """Several arms with no ratio are taken to be equal, unless something speaks against that."""
    stated, sizes = stated_settings(design), [arm.patients for arm in found.arms]
    advice = f"name the one to compare with {argument('treated')}"
    if len(sizes) > MOST_ARMS:
        raise found.error(source, roles, f"the limit is {MOST_ARMS} arms, so {advice}")
    pearson = len(sizes) * np.var(sizes) / np.mean(sizes)
    looks_equal = min(sizes) >= _FEWEST_IN_ARM and chdtrc(len(sizes) - 1, pearson) >= _UNLIKELY
    if stated.keys() & {"allocation", "ratio"} or not looks_equal:
        raise found.error(source, roles, f"give their {argument('ratio')}, or {advice}")
    settings = stated | {"ratio": (1,) * len(sizes)}
    try:
        equal = fitting_design(
            type(design)(**settings) if isinstance(design, Design) else settings, roles.strata
        )
    except InputError as error:
        with about("design"):
            raise found.error(source, roles, f"{advice}, since for them all: {error}") from None
    equal.model_fields_set.discard("ratio")  # So that the notes call it an assumption.
    return equal


def choose_pairs(
    source: Source, roles: ColumnRoles, design: StatedDesign, multiplicity: Multiplicity | None
) -> ChosenPairs:
    """One named arm with a two-arm design is a trial of its own, whatever other arms there are."""
    treated = roles.treated
    has_ratio = len(ratio_parts(stated_settings(design).get("ratio"))) > 2
    is_pair = len(treated) == 1 or (not treated and _distinct_values(source, roles) <= 2)
    found = None if is_pair and not has_ratio else find_arms(source, roles)
    if found is None or (len(found.arms) <= 2 and not has_ratio):
        pair = roles.changed(arm=treated[0] if treated else None)
        return ChosenPairs(fitting_design(design, roles.strata), {1: pair})
    if has_ratio:
        whole = fitting_design(design, roles.strata)
    else:
        whole = _with_equal_arms(source, roles, found, design)
    if whole.arms != len(found.arms):
        raise found.error(source, roles, f"{argument_name('ratio')} is for {whole.arms} arms")
    is_sequence = multiplicity == "fixed_sequence" and found.chosen is None
    order_matters = is_sequence or len(set(whole.shares[1:])) > 1
    if order_matters and not found.is_ordered:
        advice = f"name all but the control, in their order, with {argument('treated')}"
        raise found.error(source, roles, f"the order matters here, so {advice}")
    arms = list(range(1, whole.arms)) if found.chosen is None else [found.chosen]
    if not (order_matters or treated):
        arms.sort(key=lambda arm: found.arms[arm].rank)
    values = {arm: found.arms[arm].value for arm in arms}
    return ChosenPairs(
        whole,
        {arm: roles.changed(arm=v, has_design_of_all_arms=True) for arm, v in values.items()},
    )
