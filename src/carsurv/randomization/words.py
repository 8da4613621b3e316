"""A design as a report's prose has it."""

from collections.abc import Sequence
from fractions import Fraction

from carsurv.common.text import joined
from carsurv.randomization.design import Design, fraction_text

_DESIGNS = {
    "simple": "simple randomization",
    "permuted_block": "permuted blocks",
    "biased_coin": "a biased coin",
    "big_stick": "the big stick design",
    "urn": "an urn design",
    "hu_hu": "Hu and Hu's design",
}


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
