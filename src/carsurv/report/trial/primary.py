"""The primary result in words: as advice at a keyboard, and as a report states it."""

from carsurv.analysis.findings import Findings
from carsurv.analysis.records import TestResult
from carsurv.common.errors import counted
from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.report.trial.effect_tables import MARK, against
from carsurv.report.trial.looks import verdict
from carsurv.report.trial.names import as_keys, described
from carsurv.report.trial.numbers import (
    effect_text,
    interval_name,
    p_equals,
    pvalue_text,
    pvalue_with_error,
    quantile_text,
    time_form,
    unit_of,
)


def _lacking(pair: Findings) -> str | None:
    """Why there is no primary result, if there is none."""
    if pair.primary is not None:
        failure = pair.tests[pair.primary].failure
        return failure and f"The primary test could not be computed: {failure}."
    if all(each.failure for each in pair.tests.values()):
        return "No test could be computed."
    scope = "every comparison" if pair.context.is_of_family else "this trial"
    if pair.context.instead is None:
        return f"There is no test to report: none of these, or of others, is valid for {scope}."
    return f"None of these tests is valid for {scope}. Run {pair.context.instead}."


def _pvalue(result: TestResult) -> str:
    if result.adjusted_pvalue is not None:
        return f"adjusted {p_equals(pvalue_text(result.adjusted_pvalue))}"
    return p_equals(pvalue_with_error(result.pvalue, result.pvalue_mcse, shows_error=False))


def _caution(pair: Findings, result: TestResult) -> str:
    caution = "" if result.is_valid else f" This test is {result.validity}."
    if result.too_close:
        pvalue = result.adjusted_pvalue or result.pvalue
        alpha = min(pair.context.plan.alphas, key=lambda each: abs(each - pvalue) / each)
        caution += (
            f" Whether that is significant at {short_text(100 * alpha)}% is too close to call, "
            f"after {result.resamples:,} resamples."
        )
    return caution


def _headline(pair: Findings) -> str:
    if lacking := _lacking(pair):
        return lacking
    key, plan = str(pair.primary), pair.context.plan
    result, name = pair.tests[key], as_keys(pair).tests[key]
    if pair.looks:
        advice = _caution(pair, result) if plan.planned else " Go by the test in your plan."
        return f"{MARK} {name} {verdict(pair.looks[key], plan.alternative)}{advice}"
    effect = f"{result.estimand} {effect_text(result)}, " if result.estimand else ""
    if plan.planned:
        return f"{MARK} Primary test, {name}: {effect}{_pvalue(result)}.{_caution(pair, result)}"
    advice = f"{MARK} Report {name}, unless your plan names another test"
    return f"{advice}: {effect}{_pvalue(result)}.{_caution(pair, result)}"


def headlines(analysis: Findings) -> list[str]:
    by_arm = [f"For {arm}: {_headline(each)}" for arm, each in analysis.comparisons.items()]
    return by_arm or [_headline(analysis)]


def finding(pair: Findings) -> str:
    if lacking := _lacking(pair):
        return f"For {against(pair)} there is no primary result. {lacking}"
    key, side = str(pair.primary), pair.context.plan.alternative
    result, test = pair.tests[key], described(pair.context.tests[key])
    effect = ""
    if result.estimand:
        estimate = effect_text(result, unit_of(pair), interval_name(pair))
        effect = f"the {result.estimand} was {estimate}"
    if pair.looks:
        naive = (
            f" At the latest look {effect}, which does not allow for the looks." if effect else ""
        )
        outcome = verdict(pair.looks[key], side)
        return f"For {against(pair)}, the {test} {outcome}{naive}{_caution(pair, result)}"
    sides = "two-sided" if side == "two-sided" else "one-sided"
    by_test = f"the {sides} {test} gave {_pvalue(result)}"
    both = ", and ".join(filter(None, [effect, by_test]))
    return f"For {against(pair)}, {both}.{_caution(pair, result)}"


def medians(analysis: Findings) -> str:
    form, unit, arms = time_form(analysis), unit_of(analysis), analysis.arms
    times = [
        f"{quantile_text(arm, 'median', form, unit)} on {name}" for name, arm in arms.iterrows()
    ]
    patients, events = counted(arms["patients"].sum(), "patient"), arms["events"].sum()
    return (
        f"Of {patients}, {events:,} had the event. The median time to it "
        f"({interval_name(analysis)}) was {joined(times)}."
    )
