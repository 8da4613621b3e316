"""The design of a real trial, as its user states it and as it fits the arms in its table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from carsurv.common.calls import parse_calls
from carsurv.common.errors import (
    InputError,
    about,
    argument,
    argument_mistake,
    argument_name,
    counted,
)
from carsurv.common.notes import note
from carsurv.data.patients.arms import Arms
from carsurv.data.patients.settings import ColumnRoles
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.plugins.loading import name_of
from carsurv.randomization.design import MOST_ARMS, Design, ratio_parts
from carsurv.randomization.registry import make_design

StatedDesign = Design | str | dict[str, Any]
# A smaller arm is probably a slip of typing.
_FEWEST_IN_ARM = 5
# Sizes that equal allocation would give more rarely than this point to an unequal ratio.
_UNLIKELY = 1e-4


def design_settings(value: Any) -> dict[str, Any]:
    """From a mapping, a method's name, a plug-in, or a call such as `urn(s=2)`."""
    if isinstance(value, dict):
        return {key: name_of(setting) for key, setting in value.items()}
    if not isinstance(value, str) or "(" not in value:
        return {"method": name_of(value)}
    try:
        call, *others = parse_calls(value)
    except ValueError as error:
        raise argument_mistake(str(error), "design") from None
    if others or "method" in call.settings:
        raise argument_mistake("name one design", "design")
    return {"method": call.name, **call.settings}


def stated_settings(design: StatedDesign) -> dict[str, Any]:
    """Without those that were left at their defaults."""
    if isinstance(design, Design):
        return {key: value for key, value in design if key in (*design.model_fields_set, "method")}
    return design_settings(design)


def fitting_design(
    value: StatedDesign, strata: Sequence[str], balanced: Sequence[str] = ()
) -> Design:
    """`balanced` are the covariates that it is meant to go by."""
    with about("design"):
        design = make_design(value if isinstance(value, Design) else design_settings(value))
    if mismatch := design.factor_mismatch(len(strata)):
        raise argument_mistake(mismatch, "design")
    if balanced and not design.is_plugin:
        cause = f"{design.method} balances only the strata; a plug-in design can read covariates"
        raise argument_mistake(cause, "covariates")
    return design


def assumed_settings(design: Design) -> list[str]:
    return [key for key in design.settings() if key not in {*design.model_fields_set, "method"}]


def _with_equal_arms(design: StatedDesign, arms: Arms, strata: Sequence[str]) -> Design:
    """Several arms with no ratio are taken to be equal, unless something speaks against that."""
    stated, sizes = stated_settings(design), arms.sizes
    advice = f"name the one to compare with {argument('treated')}"
    if len(sizes) > MOST_ARMS:
        raise arms.error(f"the limit is {MOST_ARMS} arms, so {advice}")
    pearson = len(sizes) * np.var(sizes) / np.mean(sizes)
    looks_equal = min(sizes) >= _FEWEST_IN_ARM and chdtrc(len(sizes) - 1, pearson) >= _UNLIKELY
    if stated.keys() & {"allocation", "ratio"} or not looks_equal:
        raise arms.error(f"give their {argument('ratio')}, or {advice}")
    settings = stated | {"ratio": (1,) * len(sizes)}
    try:
        equal = fitting_design(
            type(design)(**settings) if isinstance(design, Design) else settings, strata
        )
    except InputError as error:
        with about("design"):
            raise arms.error(f"{advice}, since for them all: {error}") from None
    equal.model_fields_set.discard("ratio")  # So that the notes call it an assumption.
    return equal


def design_for(
    stated: StatedDesign, arms: Arms, roles: ColumnRoles, multiplicity: Multiplicity | None
) -> tuple[Design, list[int]]:
    """The trial's design, and the arms to compare with the control.

    One named arm with a two-arm design is a trial of its own, whatever other arms there are.
    """
    has_ratio = len(ratio_parts(stated_settings(stated).get("ratio"))) > 2
    if not has_ratio and (arms.asked_arm or len(arms) <= 2):
        design, treated = fitting_design(stated, roles.strata), arms.asked_arm or 1
        arms.require_two()
        if others := sum(arms.sizes[1:]) - arms.sizes[treated]:
            note(
                "other arms",
                f"Left out {counted(others, 'patient')} of other arms. The design is taken to "
                f"describe these two arms alone; to describe all, give {argument('ratio')}.",
            )
        return design, [treated]
    if has_ratio:
        design = fitting_design(stated, roles.strata)
    else:
        design = _with_equal_arms(stated, arms, roles.strata)
    if design.arms != len(arms):
        raise arms.error(f"{argument_name('ratio')} is for {design.arms} arms")
    is_sequence = multiplicity == "fixed_sequence" and arms.asked_arm is None
    order_matters = is_sequence or len(set(design.shares[1:])) > 1
    if order_matters and not arms.is_ordered:
        advice = f"name all but the control, in their order, with {argument('treated')}"
        raise arms.error(f"the order matters here, so {advice}")
    compared = list(range(1, design.arms)) if arms.asked_arm is None else [arms.asked_arm]
    if not (order_matters or roles.treated):
        compared.sort(key=arms.shown.ranks.__getitem__)
    return design, compared
