"""What the ways to assign real patients share."""

from collections.abc import Sequence
from typing import Any

from pandas.api.types import is_list_like

from carsurv.common.errors import argument_mistake, counted

NOT_CONCEALED = (
    "This does not conceal the allocation: whoever has the seed can work out every arm. Keep the "
    "seed and this result from all who enrol patients, and use a seed that cannot be guessed."
)


def treated_labels(treated: Any, listed: Sequence[Any], count: int) -> list[Any]:
    if count == 1 and (isinstance(treated, tuple) or not is_list_like(treated)):
        return [treated]
    labels = list(listed)
    if len(labels) == count:
        return labels
    if len(labels) == 1:
        return [f"{labels[0]} {arm}" for arm in range(1, count + 1)]
    cause = f"the design has {counted(count, 'arm')} besides the control, not {len(labels)}"
    raise argument_mistake(cause, "treated")
