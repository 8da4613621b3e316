"""How numbers are printed and what things are called: by keys at a keyboard, in words on a page.

Where a number is missing, words say why.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.analysis.plan import PlannedHypothesis, good_side
from carsurv.analysis.records import AfterStopping, HypothesisResult, Imputed, TestResult
from carsurv.analysis.results import Results
from carsurv.common.settings import number_text, short_text
from carsurv.common.text import capitalized, joined, rounded, with_minus
from carsurv.data.columns.covariates import column_of
from carsurv.data.columns.labels import arm_name
from carsurv.decisions.hypotheses import sides_text
from carsurv.document.blocks import Missing
from carsurv.inference.result import Alternative, Estimand, estimand_named
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.inference.testing.test import Test
from carsurv.inference.variances.variance import Usual
from carsurv.report.tests import margin_words, name_of_test

Estimated = TestResult | AfterStopping | Imputed
NOT_REACHED = "not reached"
# Below this a p-value is written with an exponent. The least that the default 10,000 reruns can
# give lies above it.
_SMALL = 5e-5
_MOST_DIGITS = 6
_MODELS = {
    "cox": "Cox",
    "cox_stratified": "Cox, stratified",
    "cox_covariates": "Cox with covariates (conditional)",
    "adjusted": "Covariate-adjusted within arms (marginal)",
    "adjusted_stratified": "Covariate-adjusted within arms, stratified",
}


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
        if all(
            np.sign(float(text) - threshold) == np.sign(pvalue - threshold)
            for threshold in thresholds
        ):
            break
    return text


def p_equals(text: str) -> str:
    return f"p {text}" if text[0] in "<>" else f"p = {text}"


def date_text(value: Any) -> str:
    """Of a forecast."""
    if pd.isna(value):
        return "never"
    if isinstance(value, str):
        return value
    return rounded(value, ",.1f" if abs(value) >= 10 else ".3g")


def forecast_cells(row: Any) -> list[str]:
    """Its date, and its interval."""
    return [date_text(row.date), f"{date_text(row.lower)} to {date_text(row.upper)}"]


def interval_name(analysis: Results, word: str = "CI") -> str:
    return f"{number_text(100 * analysis.settings.confidence)}% {word}"


def count_with_share(count: float, total: float) -> str:
    return f"{count:,.0f} ({rounded(count / total, '.1%')})"


def without_advice(text: str) -> str:
    """What else to run is for the analyst, and not for a report's reader."""
    return text.partition("; use ")[0]


def validity_text(result: TestResult, has_advice: bool) -> str:
    text = result.validity.replace(": ignores", ", since it ignores")
    return text if has_advice else without_advice(text)


def with_limits(estimate: Any, lower: Any, upper: Any, form: Callable[[float], str]) -> str:
    return f"{form(estimate)} ({form(lower)} to {form(upper)})"


def not_estimable(reason: str | None) -> str:
    return Missing("not estimable", reason and without_advice(reason))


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


def estimand_of(result: Estimated) -> Estimand | None:
    return estimand_named(result.estimand) if result.estimand else None


def effect_text(result: Estimated, unit: str = "", interval: str = "") -> str:
    """The estimate with its limits, to the digits that their distance calls for.

    A `unit` follows an estimate of a time, and the name of the `interval` comes before the limits.
    """
    estimand = estimand_of(result)
    assert estimand and result.estimate is not None
    assert result.lower is not None and result.upper is not None
    width = result.upper - result.lower
    digits = 2 - math.floor(math.log10(width)) if 0 < width < math.inf else 3
    digits = max(digits, 3 if estimand.is_ratio else 0)
    text = f"{_fixed(result.estimate, digits)} {unit if estimand.is_time else ''}".strip()
    if result.estimate_failure:
        text = not_estimable(result.estimate_failure)
    limits = f"{interval} {_fixed(result.lower, digits)} to {_fixed(result.upper, digits)}"
    return text if math.isnan(width) else f"{text} ({limits.strip()})"


def effect_with_symbol(result: Estimated | None) -> str:
    """Empty if there is no estimand."""
    estimand = result and estimand_of(result)
    return f"{estimand.symbol} {effect_text(result)}" if result and estimand else ""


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
    return margin_words(test, partial(time_text, analysis))


class Wording(NamedTuple):
    tests: Mapping[str, str]
    """By key, as the `models` are."""
    models: Mapping[str, str]
    interval: str
    pvalue: Callable[..., str]
    """From a p-value, and any threshold of its own."""
    in_print: bool
    """A page has minus signs, and notes under its tables."""

    def signed(self, rows: Iterable[Sequence[str]], stubs: int) -> list[list[str]]:
        form = with_minus if self.in_print else str
        return [[*row[:stubs], *map(form, row[stubs:])] for row in rows]


def titles(analysis: Results, terms: Iterable[str]) -> list[str]:
    return [analysis.about.titles.get(name) or name for name in map(column_of, terms)]


def heading_of(analysis: Results, name: str) -> str:
    return capitalized(analysis.about.titles.get(name, "")) or name


def event_of(analysis: Results, otherwise: str = "the event") -> str:
    return analysis.about.event_label or otherwise


def good_side_of(analysis: Results, test: Test) -> Alternative:
    plan = analysis.settings
    return good_side(plan.alternative, plan.planned_hazard_ratio, test)


def has_competing(analysis: Results) -> bool:
    return bool(analysis.settings.competing_value)


def cause_specific(analysis: Results, test: Test | None = None) -> str:
    """To stand before the name of a hazard ratio, or of a test or its estimate."""
    is_marked = has_competing(analysis) and not (test and test.statistic.sees_competing_events)
    return "cause-specific " if is_marked else ""


def kind_of_estimate(analysis: Results, test: Test) -> str:
    """To stand before the name of its estimand."""
    return "adjusted " * test.is_adjusted + cause_specific(analysis, test)


def estimator_of(analysis: Results, result: TestResult, test: Test) -> Test:
    """The test that gave the estimate in this `test`'s result."""
    return analysis.about.tests[result.estimate_by] if result.estimate_by else test


def captioned(analysis: Results, text: str) -> str:
    """With the endpoint's label first. The text starts in lower case."""
    start = f"{capitalized(analysis.label)}: {text[0]}" if analysis.label else text[0].upper()
    return start + text[1:]


def described(analysis: Results, test: Test) -> str:
    if test.subscript:
        return f"{cause_specific(analysis, test)}{test.label} test"
    words = partial(time_text, analysis), partial(titles, analysis)
    plain = test.without_ties(analysis.settings.ties)
    return cause_specific(analysis, test) + name_of_test(plain, *words)


def source_of_estimate(analysis: Results, test: Test) -> str:
    if isinstance(test.statistic, Cox) and test.variance == Usual():
        kind = "stratified " * bool(test.stratified) + cause_specific(analysis)
        terms = " with the covariates" * test.statistic.covariates
        return f"the {kind}Cox model{terms}, with its Wald interval"
    return f"the {described(analysis, test)}"


def _users_label(test: Test) -> str:
    return "" if test.subscript else test.label


def as_keys(analysis: Results) -> Wording:
    def name(key: str, test: Test) -> str:
        mark = cause_specific(analysis, test).strip()
        return f"{_users_label(test) or key}{mark and f' ({mark})'}"

    tests = {key: name(key, test) for key, test in analysis.about.tests.items()}
    models, interval = {key: key for key in _MODELS}, interval_name(analysis, "interval")
    return Wording(tests, models, interval, pvalue_text, in_print=False)


def in_words(analysis: Results) -> Wording:
    plan = analysis.settings

    def name(test: Test) -> str:
        text = described(analysis, test).replace(" test", "", 1)
        return _users_label(test) or text[0].upper() + text[1:]

    def pvalue(value: float, *own: float) -> str:
        return journal_pvalue(value, *own, INTERVAL_ALPHA, *plan.alphas, plan.level[1])

    tests = {key: name(test) for key, test in analysis.about.tests.items()}
    return Wording(tests, _MODELS, interval_name(analysis), pvalue, in_print=True)


def part_of(analysis: Results, hypothesis: HypothesisResult) -> Results:
    return analysis.endpoints.get(hypothesis.endpoint, analysis)


def planned_as(analysis: Results, name: str) -> tuple[PlannedHypothesis, Test]:
    return part_of(analysis, analysis.hypotheses[name]).about.hypotheses[name]


def subject_of(analysis: Results, hypothesis: HypothesisResult) -> str:
    """Such as "overall survival, drug against placebo, where stage=1"."""
    part = part_of(analysis, hypothesis)
    where = f"where {joined(hypothesis.where)}" if hypothesis.where else ""
    arms = f"{arm_name(hypothesis.arm)} against {arm_name(part.arms.index[0])}"
    return ", ".join(filter(None, [part.label, arms, where]))


def set_name(name: str) -> str:
    """Such as "per protocol set"."""
    words = name.replace("_", " ")
    return words if words.lower().endswith(("set", "population")) else f"{words} set"


def decision_text(hypothesis: HypothesisResult) -> str:
    if hypothesis.too_close:
        return "too close to call"
    if hypothesis.rejected:
        is_against = hypothesis.result.statistic > 0
        at = f" at look {hypothesis.look}" if hypothesis.look else ""
        return f"rejected{at}{', for more events on treatment' if is_against else ''}"
    return "not rejected so far" if hypothesis.is_open else "not rejected"


def alpha_text(analysis: Results) -> str:
    side, alpha = analysis.settings.level
    return f"a {sides_text(side)} {number_text(100 * alpha)}%"


def chance_text(chance: float) -> str:
    return "" if math.isnan(chance) else "> 99.9%" if chance > 0.9995 else f"{chance:.1%}"


def against(pair: Results) -> str:
    control, treated = map(arm_name, pair.arms.index)
    return f"{treated} against {control}"
