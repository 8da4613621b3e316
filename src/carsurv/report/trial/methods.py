"""The methods paragraph, from the plan of the analysis."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import product

from carsurv.analysis.findings import Context, Findings
from carsurv.analysis.stated_design import assumed_settings
from carsurv.analysis.subgroups import adjusted_like
from carsurv.common.settings import number_text
from carsurv.common.text import joined
from carsurv.decisions.multiplicity import PROCEDURES
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.test import Test
from carsurv.randomization.words import randomized_text, settings_text
from carsurv.reading.columns.conditions import Condition, parse_condition
from carsurv.reading.columns.covariates import column_of
from carsurv.reading.patients.arms import count_arms
from carsurv.report.trial.names import described
from carsurv.report.trial.numbers import margin_text, time_text

_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for fewer events on treatment",
    "greater": "one-sided, for more events on treatment",
}
_CALIBRATED = "Calibrated tests take their variance from the design's ν (Ye and Shao, 2020)."
_VARIANCES = {
    "design": "Design-calibrated tests multiply the usual variance by the design's effect, which "
    "was estimated from {} reruns of the randomization.",
    "rerandomization": "Re-randomization tests set the statistic against {} reruns of the "
    "randomization.",
    "bootstrap": "Bootstrap tests take their variance from {} resamples, each randomized anew "
    "(Shao, Yu and Zhong, 2010).",
    "calibrated": _CALIBRATED,
    "calibrated_by_arm": _CALIBRATED,
}


def _condition(condition: Condition) -> str:
    values = ("" if value is None else str(value).strip() for value in condition.values)
    return f"{condition.column} {condition.sign} {', '.join(v or '(empty)' for v in values)}"


def _patients(context: Context) -> Iterator[str]:
    design, cohort, roles = context.design, context.cohort, context.cohort.columns
    settings = f" ({text})" if (text := settings_text(design)) else ""
    if design.arms == 2 and (arms := count_arms(cohort.table, roles)) > 2:
        yield (
            f"The data have {arms} arms, of which {joined(cohort.arms)} are compared here as a "
            f"trial of their own, taken to be {randomized_text(design, roles.strata, 'allocated')}"
            f"{settings}."
        )
    else:
        yield f"Patients were {randomized_text(design, roles.strata)}{settings}."
    if assumed := [key.replace("_", " ") for key in assumed_settings(design)]:
        yield f"The design's {joined(assumed)} {'was' if len(assumed) == 1 else 'were'} assumed."
    if roles.where:
        conditions = (parse_condition(each, cohort.table) for each in roles.where)
        yield f"The analysis is of the rows with {joined(map(_condition, conditions))}."
    if roles.drop_missing:
        yield "Any patient with a missing value was left out of the analyses that need it."


def _primary(analysis: Findings, test: Test) -> Iterator[str]:
    if analysis.context.plan.planned:
        yield f"The primary test was the {described(test)}."
    else:
        yield (
            f"No primary test was named, so the {described(test)} is reported as such; it was "
            "chosen for keeping its level under the design, without regard to any p-value."
        )
    if (estimand := test.statistic.estimand) and test.is_adjusted:
        yield (
            f"Its {estimand.name} is the adjusted estimate, with the interval of the values that "
            "it does not reject. It is marginal: of the same quantity as the unadjusted one."
        )
    elif isinstance(test.statistic, LogRank):
        yield "Its hazard ratio is Cox's, with the interval of the values that it does not reject."
    if estimand and test.margin is not None:
        yield (
            f"It is a test of {test.claim(analysis.context.plan.alternative)}, against the "
            f"hypothesis that the {estimand.name} is {margin_text(analysis, test)}."
        )


def _resamples(analysis: Findings, variance: str) -> str:
    """How many the tests with that variance took, which near a decision is more."""
    names = [key for key, test in analysis.context.tests.items() if test.variance.name == variance]
    counts = set()
    for pair, name in product(analysis.pairs, names):
        counts.add(pair.tests[name].resamples or 0)
        counts.update(look.resamples or 0 for look in pair.looks.get(name, []))
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _tests(analysis: Findings) -> Iterator[str]:
    context = analysis.context
    tests, plan = context.tests, context.plan
    if analysis.primary:
        yield from _primary(analysis, tests[analysis.primary])
    if others := [described(test) for key, test in tests.items() if key != analysis.primary]:
        start = "The arms were also" if analysis.primary else "The arms were"
        yield f"{start} compared by the {joined(others)}."
    yield f"Tests are {_SIDES[plan.alternative]}."
    names = [test.variance.name for test in tests.values() if test.variance.name in _VARIANCES]
    for name in dict.fromkeys(names):
        if name == "design" and context.design.nu == 1:
            yield "Under this design a design-calibrated test is the usual one."
        elif name != "calibrated_by_arm" or "calibrated" not in names:
            yield _VARIANCES[name].format(_resamples(analysis, name))
    if any(test.adjusted for test in tests.values()):
        factors = context.cohort.columns.strata
        yield (
            "Covariate-adjusted tests regress the patients' contributions to the statistic on "
            f"{f'the factors of the design ({joined(factors)}) and ' if factors else ''}"
            "their covariates, if any, and take a sandwich variance (after Lu and Tsiatis, 2008)."
        )
    if covariates := [column_of(term) for term in context.cohort.columns.covariates]:
        yield f"Tests and models with covariates use {joined(covariates)}."


def _several(analysis: Findings) -> Iterator[str]:
    context = analysis.context
    plan = context.plan
    if analysis.comparisons:
        yield (
            f"Each arm was compared with {analysis.arms.index[0]} on the patients of those two, "
            f"with {PROCEDURES[plan.rule.multiplicity]}; the intervals are not adjusted."
        )
    if plan.looks:
        dates = [look.date for look in next(iter(analysis.pairs[0].looks.values()))]
        yield (
            f"The trial was monitored at {joined(dates)}, with {plan.rule.spending} of "
            f"{number_text(100 * plan.level[1])}% by the share of {plan.planned_events:,} "
            "planned events. All other results are of the last look, and do not allow for looks."
        )
        if futility := plan.futility:
            rules = [
                futility.text(k, plan.alternative) or "none" for k in range(len(futility.values))
            ]
            yield f"The futility rule, which does not bind, was {', then '.join(rules)}."


def _estimates(analysis: Findings) -> Iterator[str]:
    context = analysis.context
    plan, scale = context.plan, context.plan.confidence_type.replace("-", "–")
    yield (
        f"Survival was estimated by the Kaplan–Meier method, with Greenwood's variance and {scale} "
        "intervals, which also give those of its quantiles (Brookmeyer and Crowley, 1982). The "
        "median follow-up is by the reverse Kaplan–Meier method (Schemper and Smith, 1996)."
    )
    if taus := [time_text(analysis, tau) for tau in analysis.rmst.index.unique("tau")]:
        yield f"The restricted mean survival time (RMST) was taken up to {joined(taus)}."
    yield (
        "Proportional hazards were checked by the score test of Grambsch and Therneau (1994), on "
        "the Kaplan–Meier time scale."
    )
    if factors := [each.name for each in context.cohort.subgroups]:
        where = f"in each subgroup by {joined(factors)}"
        if adjusted_like(analysis.primary_test):
            how = f"The hazard ratio {where} was adjusted as the primary test was, with intervals"
            kind = ""
        else:
            how = f"A Cox model was fitted {where}, with Wald intervals"
            kind = "" if context.design.nu == 1 else " that allow for the design by rerunning it"
        yield f"{how} and tests of interaction{kind}; these are not adjusted for their number."
    if plan.ties == "efron":
        yield "Ties were handled by Efron's method in the Cox models, and Breslow's in the tests."
    else:
        yield "Ties were handled by Breslow's method."
    yield f"Intervals are two-sided at {number_text(100 * plan.confidence)}%."


def methods_paragraph(analysis: Findings) -> str:
    parts = _patients(analysis.context), _tests(analysis), _several(analysis), _estimates(analysis)
    software = f"The analysis used carsurv {version('carsurv')}."
    return " ".join([*(sentence for part in parts for sentence in part), software])
