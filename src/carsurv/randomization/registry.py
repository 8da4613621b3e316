"""Every design, by the name that study files and commands use, and in a report's words."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from pydantic import ValidationError

from carsurv.common.errors import argument_mistake, unknown_method
from carsurv.common.settings import argument_error, mistake
from carsurv.common.text import joined
from carsurv.randomization.coins import BiasedCoin, BigStick, Simple, Urn
from carsurv.randomization.design import Design, fraction_text
from carsurv.randomization.minimization import HuHu, Minimization
from carsurv.randomization.permuted_block import PermutedBlock

DESIGNS: dict[str, type[Design]] = {
    "simple": Simple,
    "permuted_block": PermutedBlock,
    "biased_coin": BiasedCoin,
    "urn": Urn,
    "minimization": Minimization,
    "hu_hu": HuHu,
    "big_stick": BigStick,
}
_DESIGNS = {
    "simple": "simple randomization",
    "permuted_block": "permuted blocks",
    "biased_coin": "a biased coin",
    "big_stick": "the big stick design",
    "urn": "an urn design",
    "hu_hu": "Hu and Hu's design",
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


def randomized_text(design: Design, factors: Sequence[str], verb: str = "randomized") -> str:
    """Such as "randomized 2:1 by permuted blocks, balancing stage and region"."""
    ratio = Fraction(design.allocation / (1 - design.allocation)).limit_denominator(100)
    parts = design.ratio or (ratio.numerator, ratio.denominator)
    control = " (control first)" if design.ratio else ""
    method = _DESIGNS.get(design.method, design.method)
    if design.nu != 1 and factors:
        method += f", balancing {joined(factors)}"
    return f"{verb} {':'.join(map(str, parts))}{control} by {method}"


def settings_text(design: Design) -> str:
    """Those that `randomized_text` does not give."""
    keys = [key for key in design.settings() if key not in ("method", "allocation", "ratio")]
    values = (fraction_text(getattr(design, key)).strip("[]") for key in keys)
    return "; ".join(f"{k.replace('_', ' ')} = {v}" for k, v in zip(keys, values, strict=True))
