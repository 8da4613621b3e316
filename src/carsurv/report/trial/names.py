"""What tests and models are called: by their keys at a keyboard, and in words in a report."""

from collections.abc import Mapping
from typing import NamedTuple

from carsurv.analysis.findings import Findings
from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Statistic, StratifiedStatistic
from carsurv.inference.statistics.survival_difference import Milestone, Rmst
from carsurv.inference.statistics.weighted import FlemingHarrington, MaxCombo, Modest
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.test import Test
from carsurv.reading.columns.covariates import column_of

_VARIANCES = {"design": "design-calibrated ", "rerandomization": "re-randomization "}
_MODELS = {
    "cox": "Cox",
    "cox_stratified": "Cox, stratified",
    "cox_covariates": "Cox with covariates (conditional)",
    "adjusted": "Covariate-adjusted (marginal)",
    "adjusted_stratified": "Covariate-adjusted, stratified",
}


class ShownNames(NamedTuple):
    """By key."""

    tests: Mapping[str, str]
    models: Mapping[str, str]


def _name_and_settings(statistic: Statistic) -> tuple[str, str] | None:
    match statistic:
        case LogRank():
            return "log-rank", ""
        case FlemingHarrington(rho=rho, gamma=gamma):
            return "Fleming–Harrington", f"ρ = {short_text(rho)}, γ = {short_text(gamma)}"
        case Modest(t_star=t_star, s_star=s_star):
            letter = "t" if t_star else "s"
            return "modestly weighted log-rank", f"{letter}* = {short_text(t_star or s_star or 0)}"
        case MaxCombo(weights=weights):
            pairs = [f"({short_text(rho)}, {short_text(gamma)})" for rho, gamma in weights]
            return "MaxCombo", f"weights {joined(pairs)}"
        case Rmst(tau=tau):
            return "RMST", f"τ = {short_text(tau)}"
        case Milestone(time=time):
            return "milestone", f"at {short_text(time)}"
        case Cox(covariates=covariates):
            return "Cox–Wald", "with the covariates" if covariates else ""
    return None


def described(test: Test) -> str:
    """Such as "design-calibrated RMST test (τ = 24)"."""
    statistic = test.statistic
    found = (
        (text_of(Test(statistic=statistic)), "a plug-in")
        if statistic.is_plugin
        else _name_and_settings(statistic)
    )
    if test.subscript or not found:
        return f"{test.label or text_of(test)} test"
    name, details = found[0], [found[1]]
    if isinstance(statistic, StratifiedStatistic) and statistic.stratified:
        name = f"stratified {name}"
    if statistic.factors:
        details.append(f"within {joined(statistic.factors)}")
    if test.adjusted:
        name = f"covariate-adjusted {name}"
    if test.terms:
        details.append(f"for {joined(map(column_of, test.terms))}")
    if test.margin is not None:
        details.append(f"margin {short_text(test.margin)}")
    text = f"{_VARIANCES.get(test.variance.name, '')}{name} test"
    settings = "; ".join(filter(None, details))
    return f"{text} ({settings})" if settings else text


def _users_label(test: Test) -> str:
    return "" if test.subscript else test.label


def as_keys(analysis: Findings) -> ShownNames:
    tests = {key: _users_label(test) or key for key, test in analysis.context.tests.items()}
    return ShownNames(tests, {key: key for key in _MODELS})


def in_words(analysis: Findings) -> ShownNames:
    def name(test: Test) -> str:
        text = described(test).replace(" test", "", 1)
        return _users_label(test) or text[0].upper() + text[1:]

    return ShownNames({key: name(test) for key, test in analysis.context.tests.items()}, _MODELS)
