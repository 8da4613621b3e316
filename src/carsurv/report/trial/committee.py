"""Repeated intervals, conditional power and the result after stopping, as tables and in words."""

import math
from collections.abc import Iterable, Sequence

from carsurv.analysis.records import AfterStopping, LookResult
from carsurv.analysis.results import Results
from carsurv.decisions.words import percent_text
from carsurv.inference.testing.test import Test
from carsurv.report.trial.names import Wording, kind_of_estimate
from carsurv.report.trial.numbers import effect_text, estimand_of, p_equals, unit_of, with_minus

AT_LOOKS = "repeated intervals and conditional power"
AFTER_STOPPING = "after stopping, allowing for the looks"
AT_LOOKS_NOTE = (
    "A repeated interval has the effects that would not cross that look's bound, so it may be "
    "quoted whenever the trial stops. Conditional power is the chance of crossing a later bound."
)


def _repeated(look: LookResult) -> AfterStopping | None:
    """In the form that an effect is printed from."""
    limits = look.repeated_lower, look.repeated_upper
    is_known = look.estimand and not math.isnan(look.repeated_lower)
    return AfterStopping(look.look, 0, look.estimand, look.estimate, *limits) if is_known else None


def _with_symbol(result: AfterStopping | None) -> str:
    estimand = result and estimand_of(result)
    return f"{estimand.symbol} {effect_text(result)}" if result and estimand else ""


def _chance(chance: float) -> str:
    return "" if math.isnan(chance) else "> 99.9%" if chance > 0.9995 else f"{chance:.1%}"


def committee_rows(
    part: Results, by_label: Iterable[tuple[str, Sequence[LookResult]]], heading: str = "Test"
) -> list[list[str]]:
    """A table with its headings first."""
    plan, body = part.settings, []
    for label, looks in by_label:
        for look in looks:
            powers = map(_chance, (look.conditional_power, look.conditional_power_planned))
            place = label if look is looks[0] else "", str(look.look)
            spent, estimate = percent_text(look.spent, 3), _with_symbol(_repeated(look))
            body.append([*place, spent, estimate, *powers])
    coverage = "" if plan.hypotheses or part.is_of_family else _coverage(part)
    ratio = "as planned" if plan.hypotheses else f"at HR {plan.planned_hazard_ratio or 1:g}"
    headings = [heading, "Look", "Alpha spent", f"Estimate (repeated {coverage}interval)"]
    rows = [[*headings, "Power at the trend", f"Power {ratio}"], *body]
    used = [k for k in range(len(rows[0])) if k < 3 or any(row[k] for row in body)]
    if part.is_of_family:  # The arms share a table, so each has the same columns.
        used = [*range(len(rows[0]) - (plan.planned_hazard_ratio is None))]
    return [[row[k] for k in used] for row in rows]


def _coverage(part: Results) -> str:
    side, alpha = part.settings.level
    return f"{percent_text(1 - alpha * (1 if side == 'two-sided' else 2))} "


def stopping_rows(
    by_label: Iterable[tuple[str, AfterStopping]], words: Wording, heading: str = "Test"
) -> list[list[str]]:
    body = [
        [label, str(each.look), _with_symbol(each) or "–", words.pvalue(each.pvalue)]
        for label, each in by_label
    ]
    return [[heading, "Look", f"Median-unbiased estimate ({words.interval})", "p"], *body]


def stopping_text(part: Results, result: AfterStopping, test: Test, words: Wording) -> str:
    kind, pvalue = kind_of_estimate(part, test), p_equals(words.pvalue(result.pvalue))
    if not result.estimand:
        return f"Allowing for the looks, {pvalue}."
    estimate = with_minus(effect_text(result, unit_of(part), words.interval))
    return f"Allowing for the looks, the {kind}{result.estimand} was {estimate}, with {pvalue}."


def outlook_text(look: LookResult) -> str:
    """Of a trial that goes on, to follow another sentence."""
    if math.isnan(look.conditional_power):
        return ""
    planned = _chance(look.conditional_power_planned)
    also = planned and f", and {planned} at the planned hazard ratio"
    return (
        f" Its conditional power is {_chance(look.conditional_power)} at the current trend{also}."
    )
