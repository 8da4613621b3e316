"""Numbers as they are printed. Where one is missing, words say why."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from carsurv.analysis.records import AfterStopping, TestResult
from carsurv.analysis.results import Results
from carsurv.common.settings import number_text, short_text
from carsurv.common.text import rounded
from carsurv.document.table import Missing
from carsurv.inference.estimand import Estimand, estimand_named
from carsurv.inference.testing.test import Test

NOT_REACHED = "not reached"
# Below this a p-value is written with an exponent. The least that the default 10,000 reruns can
# give lies above it.
_SMALL = 5e-5
_MOST_DIGITS = 6


def pvalue_text(pvalue: float) -> str:
    if pvalue == 0:
        return "< 1e-300"
    return rounded(pvalue, ".4f") if pvalue >= _SMALL else rounded(pvalue, ".1e")


def pvalue_with_error(pvalue: float, error: float, shows_error: bool = True) -> str:
    """Both end at the error's first digit, or at its second if the error is 0.001 or more."""
    if error <= pvalue * 10.0**-_MOST_DIGITS or not pvalue:
        return pvalue_text(pvalue)
    error_place = int(f"{error:.1e}".partition("e")[2])
    if pvalue >= _SMALL:
        digits = 1 - error_place if error_place >= -3 else -error_place
        return rounded(pvalue, f".{digits}f") + (f" ± {error:.{digits}f}" if shows_error else "")
    place = math.floor(math.log10(pvalue))
    digits = max(place - error_place, 0)
    unit = 10.0 ** max(place, -323)  # Any lower power of ten is 0 as a float.
    value, spread = f"{pvalue / unit:.{digits}f}", f"{error / unit:.{digits}f}"
    return f"({value} ± {spread})e{place:03d}" if shows_error else f"{value}e{place:03d}"


def journal_pvalue(pvalue: float, *thresholds: float) -> str:
    """Two significant digits, or more where those would not show its side of a threshold."""
    if not 1e-4 <= pvalue <= 0.99:
        return "< 0.0001" if pvalue < 1e-4 else "> 0.99"
    for digits in range(2, _MOST_DIGITS):
        text = rounded(pvalue, f"#.{digits}g")
        if all(np.sign(float(text) - each) == np.sign(pvalue - each) for each in thresholds):
            break
    return text


def p_equals(text: str) -> str:
    return f"p {text}" if text[0] in "<>" else f"p = {text}"


def interval_name(analysis: Results, word: str = "CI") -> str:
    return f"{number_text(100 * analysis.settings.confidence)}% {word}"


def count_with_share(count: float, total: float) -> str:
    return f"{count:,.0f} ({rounded(count / total, '.1%')})"


def with_minus(numbers: str) -> str:
    """A printed page has minus signs where a keyboard has hyphens."""
    return re.sub(r"(?<!\w)-", "−", numbers)


def validity_text(result: TestResult) -> str:
    return result.validity.replace(": ignores", ", since it ignores")


def with_limits(estimate: Any, lower: Any, upper: Any, form: Callable[[float], str]) -> str:
    return f"{form(estimate)} ({form(lower)} to {form(upper)})"


def not_estimable(reason: str | None) -> str:
    return Missing("not estimable", reason)


def _fixed(value: float, digits: int) -> str:
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    fits = digits <= _MOST_DIGITS and abs(value) < 1e9
    return rounded(value, f".{digits}f" if fits else ".3g")


def ratio_text(ratio: float) -> str:
    return _fixed(ratio, 3)


def ratio_with_limits(ratio: Any) -> str:
    """Of a `HazardRatio`, or a row of `Results.subgroups`."""
    if math.isnan(ratio.estimate):
        return not_estimable(ratio.failure)
    return with_limits(ratio.estimate, ratio.lower, ratio.upper, ratio_text)


def estimand_of(result: TestResult | AfterStopping) -> Estimand | None:
    return estimand_named(result.estimand) if result.estimand else None


def effect_text(result: TestResult | AfterStopping, unit: str = "", interval: str = "") -> str:
    """The estimate with its limits, to the digits that their distance calls for.

    A `unit` follows an estimate of a time, and the name of the `interval` comes before the limits.
    """
    estimand = estimand_of(result)
    assert (
        estimand
        and result.estimate is not None
        and result.lower is not None
        and result.upper is not None
    )
    width = result.upper - result.lower
    digits = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 3
    digits = max(digits, 3 if estimand.is_ratio else 0)
    text = f"{_fixed(result.estimate, digits)} {unit if estimand.is_time else ''}".strip()
    if result.estimate_failure:
        text = not_estimable(result.estimate_failure)
    limits = f"{interval} {_fixed(result.lower, digits)} to {_fixed(result.upper, digits)}"
    return text if math.isnan(width) else f"{text} ({limits.strip()})"


def time_form(analysis: Results) -> Callable[[float], str]:
    """Times to the decimals that give a typical one three digits, and to one at least."""
    times = np.concatenate([curve.time for curve in analysis.about.curves.values()])
    digits = max(2 - math.floor(math.log10(np.median(times[times > 0]))), 1)
    return lambda time: NOT_REACHED if math.isnan(time) else _fixed(time, digits)


def quantile_text(arm: Any, name: str, form: Callable[[float], str], unit: str = "") -> str:
    """`arm` is a row of `Results.arms`."""
    time, lower, upper = arm[name], arm[f"{name}_lower"], arm[f"{name}_upper"]
    text = NOT_REACHED if math.isnan(time) else f"{form(time)} {unit}".strip()
    return text if math.isnan(lower) else f"{text} ({form(lower)} to {form(upper)})"


def unit_of(analysis: Results) -> str:
    return analysis.about.unit


def time_text(analysis: Results, time: float) -> str:
    """A time that the user chose."""
    unit = unit_of(analysis)
    return f"{short_text(time)} {unit.removesuffix('s') if time == 1 else unit}".strip()


def margin_text(analysis: Results, test: Test) -> str:
    assert test.statistic.estimand and test.margin is not None
    is_time = test.statistic.estimand.is_time
    return with_minus(time_text(analysis, test.margin) if is_time else short_text(test.margin))
