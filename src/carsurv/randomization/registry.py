"""Every design, by the name that study files and commands use."""

from typing import Any

from pydantic import ValidationError

from carsurv.common.errors import argument_mistake, unknown_method
from carsurv.common.settings import argument_error, mistake
from carsurv.randomization.biased_coin import BiasedCoin
from carsurv.randomization.big_stick import BigStick
from carsurv.randomization.design import Design
from carsurv.randomization.minimization import HuHu, Minimization
from carsurv.randomization.permuted_block import PermutedBlock
from carsurv.randomization.simple import Simple
from carsurv.randomization.urn import Urn

DESIGNS: dict[str, type[Design]] = {
    "simple": Simple,
    "permuted_block": PermutedBlock,
    "biased_coin": BiasedCoin,
    "urn": Urn,
    "minimization": Minimization,
    "hu_hu": HuHu,
    "big_stick": BigStick,
}


def validate_design(value: Any) -> Design:
    """A pydantic validator: a design from itself, its method's name or its settings."""
    if isinstance(value, Design):
        return value
    settings = value if isinstance(value, dict) else {"method": value}
    if "method" not in settings:
        raise mistake(f"a design needs a `method`: one of {', '.join(DESIGNS)}")
    method = str(settings["method"])
    if method not in DESIGNS:
        raise mistake(unknown_method("method", method, DESIGNS), "method")
    return DESIGNS[method].model_validate(settings)


def make_design(value: Design | str | dict[str, Any]) -> Design:
    """As `validate_design`, for callers outside a study file."""
    try:
        return validate_design(value)
    except ValidationError as error:
        raise argument_error(error) from None
    except ValueError as error:
        raise argument_mistake(str(error), "design") from None
