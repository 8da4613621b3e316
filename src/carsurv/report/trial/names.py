"""What things are called: by their keys at a keyboard, and in words in a report."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from carsurv.analysis.plan import good_side
from carsurv.analysis.results import Results
from carsurv.common.text import joined
from carsurv.inference.result import Alternative
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.inference.testing.test import Test
from carsurv.reading.columns.covariates import column_of
from carsurv.report.trial.numbers import (
    interval_name,
    journal_pvalue,
    margin_text,
    pvalue_text,
    time_text,
)

_MODELS = {
    "cox": "Cox",
    "cox_stratified": "Cox, stratified",
    "cox_covariates": "Cox with covariates (conditional)",
    "adjusted": "Covariate-adjusted within arms (marginal)",
    "adjusted_stratified": "Covariate-adjusted within arms, stratified",
}


class Wording(NamedTuple):
    tests: Mapping[str, str]
    """By key, as the `models` are."""
    models: Mapping[str, str]
    interval: str
    pvalue: Callable[..., str]
    """From a p-value, and any threshold of its own."""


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


def capitalized(label: str) -> str:
    """To start a line. A word such as pH or mRNA keeps its form."""
    return label[0].upper() + label[1:] if label.partition(" ")[0].islower() else label


def captioned(analysis: Results, text: str) -> str:
    """With the endpoint's label first. The text starts in lower case."""
    start = f"{capitalized(analysis.label)}: {text[0]}" if analysis.label else text[0].upper()
    return start + text[1:]


def described(analysis: Results, test: Test) -> str:
    """Such as "design-calibrated RMST test (τ = 24)"."""
    statistic = test.without_ties(analysis.settings.ties).statistic
    if test.subscript:
        return f"{cause_specific(analysis, test)}{test.label} test"
    name = statistic.title or text_of(Test(statistic=statistic))
    details = statistic.details(partial(time_text, analysis))
    if test.stratified:
        name = f"stratified {name}"
    if statistic.factors:
        details.append(f"within {joined(titles(analysis, statistic.factors))}")
    if test.adjusted:
        name = f"covariate-adjusted {name}"
    if test.terms:
        details.append(f"for {joined(titles(analysis, test.terms))}")
    if test.margin is not None:
        details.append(f"margin {margin_text(analysis, test)}")
    text = cause_specific(analysis, test) + f"{test.variance.adjective} {name} test".lstrip()
    return f"{text} ({'; '.join(details)})" if details else text


def _users_label(test: Test) -> str:
    return "" if test.subscript else test.label


def as_keys(analysis: Results) -> Wording:
    def name(key: str, test: Test) -> str:
        mark = cause_specific(analysis, test).strip()
        return f"{_users_label(test) or key}{mark and f' ({mark})'}"

    tests = {key: name(key, test) for key, test in analysis.about.tests.items()}
    models, interval = {key: key for key in _MODELS}, interval_name(analysis, "interval")
    return Wording(tests, models, interval, pvalue_text)


def in_words(analysis: Results) -> Wording:
    plan = analysis.settings

    def name(test: Test) -> str:
        text = described(analysis, test).replace(" test", "", 1)
        return _users_label(test) or text[0].upper() + text[1:]

    def pvalue(value: float, *own: float) -> str:
        return journal_pvalue(value, *own, INTERVAL_ALPHA, *plan.alphas, plan.level[1])

    tests = {key: name(test) for key, test in analysis.about.tests.items()}
    return Wording(tests, _MODELS, interval_name(analysis), pvalue)
