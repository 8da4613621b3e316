"""Every statistic, variance and named test, and the way from what a user writes to a test."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.calls import WrittenCall, parse_calls
from carsurv.common.errors import argument_mistake, shorten, unknown, unknown_method
from carsurv.common.settings import Label, Number, Settings, explain, mistake, setting
from carsurv.common.text import printable
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.competing import Gray, Incidence
from carsurv.inference.statistics.cox_model import Cox, CoxScore, Wald
from carsurv.inference.statistics.logrank import FlemingHarrington, LogRank, MaxCombo, Modest
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.statistics.survival_difference import Milestone, Rmst
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Terms
from carsurv.inference.variances.bootstrap import Bootstrap
from carsurv.inference.variances.closed_form import Calibrated, CalibratedByArm, ModelBased
from carsurv.inference.variances.design import DesignVariance
from carsurv.inference.variances.reruns import Rerandomization
from carsurv.inference.variances.variance import Usual, Variance

METHODS: dict[str, type[Statistic]] = {
    "logrank": LogRank,
    "fleming_harrington": FlemingHarrington,
    "modest": Modest,
    "maxcombo": MaxCombo,
    "rmst": Rmst,
    "milestone": Milestone,
    "cox": Cox,
    "incidence": Incidence,
    "gray": Gray,
}
"""The statistics that users may give settings."""
STATISTICS: dict[str, type[Statistic]] = METHODS | {
    "adjusted_logrank": AdjustedLogRank,
    "score": CoxScore,
    "wald": Wald,
}
VARIANCES: dict[str, Variance] = {
    variance.name: variance
    for variance in (
        Usual(),
        ModelBased(),
        Calibrated(),
        CalibratedByArm(),
        Bootstrap(),
        DesignVariance(),
        Rerandomization(),
    )
}


def make_test(settings: dict[str, Any]) -> Test:
    """The test whose `settings()` these are."""
    kind = STATISTICS[settings["method"]]
    own = {key: value for key, value in settings.items() if key in kind.model_fields}
    shared = {key: value for key, value in settings.items() if key not in own}
    parts = {"statistic": kind.model_validate(own), "variance": VARIANCES[settings["variance"]]}
    return Test.model_validate(shared | parts)


def _named(statistic: Statistic, variance: str, subscript: str, label: str) -> Test:
    return Test(statistic=statistic, variance=VARIANCES[variance], subscript=subscript, label=label)


# fmt: off
TESTS: dict[str, Test] = {
    "logrank": _named(LogRank(), "usual", "L", "log-rank"),
    "score_model": _named(CoxScore(), "model", "MS", "model-based score"),
    "wald_model": _named(Wald(), "usual", "M", "model-based Wald"),
    "score_robust": _named(CoxScore(), "usual", "S", "robust score"),
    "logrank_calibrated": _named(LogRank(), "calibrated", "CL", "calibrated log-rank"),
    "score_calibrated": _named(CoxScore(), "calibrated", "CS", "calibrated score"),
    "logrank_bootstrap": _named(LogRank(), "bootstrap", "BL", "bootstrap log-rank"),
    "score_bootstrap": _named(CoxScore(), "bootstrap", "BS", "bootstrap score"),
    "logrank_design": _named(LogRank(), "design", "DL", "design-calibrated log-rank"),
    "score_design": _named(CoxScore(), "design", "DS", "design-calibrated score"),
    "logrank_rerandomization":
        _named(LogRank(), "rerandomization", "RL", "re-randomization log-rank"),
    "score_rerandomization": _named(CoxScore(), "rerandomization", "RS", "re-randomization score"),
    "logrank_calibrated_by_arm":
        _named(LogRank(), "calibrated_by_arm", "CLA", "log-rank calibrated by arm"),
    "score_calibrated_by_arm":
        _named(CoxScore(), "calibrated_by_arm", "CSA", "score calibrated by arm"),
    "logrank_stratified": _named(LogRank(stratified=True), "usual", "SL", "stratified log-rank"),
    "logrank_adjusted": _named(AdjustedLogRank(), "usual", "AL", "adjusted log-rank"),
    "logrank_adjusted_stratified":
        _named(AdjustedLogRank(stratified=True), "usual", "ASL", "adjusted stratified log-rank"),
}
# fmt: on
FLEXIBLE = "logrank(flexible=true)"
"""The test that we recommend."""
FLEXIBLE_EXACT = "logrank(flexible=true,variance=rerandomization)"


class SharedSettings(Settings):
    """The settings that every method has."""

    variance: Literal["usual", "design", "rerandomization"] = setting(
        "usual", "`usual` ignores the design, as other programs do. The other two re-run it."
    )
    adjusted: Terms = setting(
        False,
        "Adjust for the design's factors and for the working model (true), or a list of terms.",
    )
    flexible: bool = setting(
        False, "Adjust for curves, interactions and drift too, shrunk as far as the data say."
    )
    margin: Number | None = setting(
        None, "The value of the estimate to test against, such as a hazard ratio of 1.3."
    )
    label: Label = setting("", "The name shown in tables and figures.")


def _no_method() -> PydanticCustomError:
    return mistake(f"a test needs a `method`: one of {', '.join(METHODS)}")


def _from_settings(settings: Mapping[str, Any]) -> Test:
    if "method" not in settings:
        raise _no_method()
    method = str(settings["method"])
    if method in TESTS and method not in METHODS:
        advice = f"only {', '.join(METHODS)} do, as in logrank(variance=design)"
        raise mistake(f"{method} is a whole test, and takes no settings; {advice}", "method")
    if method not in METHODS:
        raise mistake(unknown_method("method", method, METHODS), "method")
    kind = METHODS[method]
    of_method = [name for name in kind.model_fields if name != "method"]
    of_all = [name for name in SharedSettings.model_fields if name not in of_method]
    for key in settings:
        if key not in (*of_method, *of_all, "method"):
            raise mistake(unknown(f"setting of {method}", str(key), [*of_method, *of_all]), key)
    for name, field in kind.model_fields.items():
        if field.is_required() and name not in settings:
            raise mistake(f"{method} needs the setting `{name}`")
    shared = SharedSettings.model_validate({k: v for k, v in settings.items() if k in of_all})
    if shared.flexible and "adjusted" in shared.model_fields_set and not shared.adjusted:
        raise mistake("`flexible` implies it; leave it out, or name the terms", "adjusted")
    statistic = kind.model_validate({k: v for k, v in settings.items() if k in of_method})
    parts = {"statistic": statistic, "variance": VARIANCES[shared.variance]}
    return Test.model_validate(dict(shared) | parts)


def _from_call(call: WrittenCall, named: Mapping[str, Test]) -> Test:
    if call.name in named and not call.settings:
        return named[call.name]
    if call.name not in (*METHODS, *TESTS):
        if call.name in named:
            raise ValueError(f"{call.name} has its settings under `tests`, and takes no others")
        raise ValueError(unknown_method("test", call.name, dict.fromkeys([*named, *METHODS])))
    try:
        if "method" in call.settings:
            raise mistake("the method stands before the bracket", "method")
        return _from_settings({"method": call.name, **call.settings})
    except (ValidationError, PydanticCustomError) as error:
        keys, cause = explain(error)
    setting = f"{keys[0]}: " if keys and keys[0] in call.settings else ""
    raise ValueError(printable(f"{shorten(call.text)}: {setting}{cause}"))


def from_text(text: str, named: Mapping[str, Test] = TESTS) -> Test:
    """The test that one name or call stands for. A mistake is a ValueError."""
    calls = parse_calls(text)
    if [call.text for call in calls] != [text]:
        raise ValueError(f"expected one test, but found {shorten(text)!r}; a list stands in [...]")
    return _from_call(calls[0], named)


def validate_test(value: Any) -> Test:
    """A pydantic validator: a test from itself, its settings, or a call of a method."""
    if isinstance(value, Test):
        return value
    if isinstance(value, dict):
        return _from_settings(value)
    if not isinstance(value, str):
        raise _no_method()
    return from_text(value, {})


def from_argument(
    texts: Iterable[str], named: Mapping[str, Test] = TESTS, argument: str = "tests"
) -> dict[str, Test]:
    """The tests of `--tests` or `tests=`, each under its own text."""
    try:
        return {c.text: _from_call(c, named) for text in texts for c in parse_calls(text)}
    except ValueError as error:
        raise argument_mistake(str(error), argument) from None


def as_entry(test: Test) -> dict[str, Any]:
    """What `validate_test` reads as this test."""
    return test.settings() | {"label": test.label}


def _value_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_value_text, value))}]"
    if isinstance(value, str):
        quote = "'" if '"' in value else '"'
        return value if value.isidentifier() else quote + value + quote
    return str(value).lower().removesuffix(".0")


def call_text(name: str, settings: Mapping[str, Any]) -> str:
    inside = ",".join(f"{key}={_value_text(value)}" for key, value in settings.items())
    return f"{name}({inside})" if inside else name


def text_of(test: Test) -> str:
    """A name or a call that stands for the test."""
    for name, named in TESTS.items():
        if (named.computed, named.variance) == (test.computed, test.variance):
            return name
    if isinstance(test.statistic, Wald):  # Its name takes no settings.
        test = test.changed(statistic=Cox(covariates=True, ties=test.statistic.ties))
    settings = test.stated_settings
    if test.variance.name != "usual":
        settings["variance"] = test.variance.name
    return call_text(test.statistic.method, settings)
