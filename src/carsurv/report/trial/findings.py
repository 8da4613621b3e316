"""What an analysis found, in sentences: as advice at a keyboard, and as a report states it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from carsurv.analysis.records import AfterStopping, LookResult, TestResult
from carsurv.analysis.results import Results
from carsurv.common.errors import counted
from carsurv.common.settings import short_text
from carsurv.common.text import joined, with_minus
from carsurv.data.columns.labels import arm_name
from carsurv.data.patients.calendar import when
from carsurv.decisions.family import Outcome, last_look
from carsurv.decisions.hypotheses import sides_text
from carsurv.decisions.stopping import bound_text
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import NON_INFERIORITY, Test
from carsurv.report.trial.effect_tables import MARK
from carsurv.report.trial.wording import (
    Wording,
    against,
    as_keys,
    cause_specific,
    chance_text,
    decision_text,
    described,
    effect_text,
    estimator_of,
    event_of,
    good_side_of,
    has_competing,
    in_words,
    interval_name,
    kind_of_estimate,
    margin_text,
    p_equals,
    part_of,
    planned_as,
    pvalue_text,
    pvalue_with_error,
    quantile_text,
    subject_of,
    time_form,
    unit_of,
    validity_text,
)


def _stopping_text(part: Results, result: AfterStopping, test: Test, words: Wording) -> str:
    kind, pvalue = kind_of_estimate(part, test), p_equals(words.pvalue(result.pvalue))
    if not result.estimand:
        return f"Allowing for the looks, {pvalue}."
    estimate = with_minus(effect_text(result, unit_of(part), words.interval))
    return f"Allowing for the looks, the {kind}{result.estimand} was {estimate}, with {pvalue}."


def _outlook_text(look: LookResult) -> str:
    """Of a trial that goes on, to follow another sentence."""
    if math.isnan(look.conditional_power):
        return ""
    planned = chance_text(look.conditional_power_planned)
    also = planned and f", and {planned} at the planned hazard ratio"
    power = chance_text(look.conditional_power)
    return f" Its conditional power is {power} at the current trend{also}."


def _place(part: Results, look: LookResult) -> str:
    return f"look {look.look}, {when(look.date, part.about.date_unit)}"


def _bound_kind(look: LookResult, aim: str, good: Alternative) -> str:
    """Which of its bounds a look has crossed."""
    if good == "two-sided":
        return f"its bound for {'more' if look.statistic > 0 else 'fewer'} events on treatment"
    is_good = (look.statistic > 0) == (good == "greater")
    return f"its {aim} bound" if is_good else "its bound against treatment"


def _standing(part: Results, look: LookResult, aim: str, good: Alternative, bounds: str) -> str:
    """At the look where the trial ended, or has got to."""
    side, where = part.settings.alternative, f"at {_place(part, look)}"
    match look.outcome:
        case Outcome.TOO_CLOSE:
            return (
                f"is too close to call {where}: after {look.resamples:,} reruns, z = "
                f"{look.statistic:.3f} is within the Monte Carlo error of a bound."
            )
        case Outcome.CROSSED if look.crossed_by:
            return (
                f"crossed the bound of look {look.crossed_by}, with the alpha that was passed to "
                f"it {where}."
            )
        case Outcome.CROSSED:
            kind, bound = _bound_kind(look, aim, good), bound_text(look.bound, side)
            return f"crossed {kind} ({bound}) {where}, with z = {look.statistic:.3f}."
        case Outcome.FUTILE:
            return f"has crossed no {aim} bound, and meets the futility rule {where}."
        case Outcome.NOT_CROSSED if look.final:
            return f"crossed no {bounds}, up to and including the final analysis {where}."
    return f"has crossed no {bounds} so far; the latest was {_place(part, look)}."


def _course_text(part: Results, looks: Sequence[LookResult], aim: str, good: Alternative) -> str:
    """To follow the test's name. `aim` is what crossing a bound on the `good` side shows."""
    outcomes, is_final = np.array([e.outcome for e in looks]), np.array([e.final for e in looks])
    last = last_look(outcomes, is_final)

    def earlier(outcome: Outcome) -> str:
        return " and ".join(
            f"at {_place(part, look)}" for look in looks[:last] if look.outcome is outcome
        )

    futile = earlier(Outcome.FUTILE)
    text = _standing(part, looks[last], aim, good, f"{aim} bound" if futile else "bound")
    planned = part.settings.planned_events or 0
    if part.settings.final and last == len(looks) - 1 and looks[last].events < planned:
        text += (
            f" That look is final by request, with {looks[last].events:,} of the {planned:,} "
            "planned events."
        )
    if futile:
        text += f" It met the futility rule, which does not bind, {futile}."
    if close := earlier(Outcome.TOO_CLOSE):
        text += f" It was too close to call {close}."
    return text


def _lacking(pair: Results, has_advice: bool) -> str | None:
    """Why there is no primary result, if there is none."""
    if pair.primary is not None:
        failure = pair.tests[pair.primary].failure
        return failure and f"The primary test could not be computed: {failure}."
    if all(test.failure for test in pair.tests.values()):
        return "No test could be computed."
    scope = "every comparison" if pair.is_of_family else "this trial"
    if pair.about.instead is None:
        return f"There is no test to report: none of these, or of others, is valid for {scope}."
    return f"None of these tests is valid for {scope}." + f" Run {pair.about.instead}." * has_advice


def _pvalue(result: TestResult) -> str:
    if result.adjusted_pvalue is not None:
        return f"corrected {p_equals(pvalue_text(result.adjusted_pvalue))}"
    return p_equals(pvalue_with_error(result.pvalue, result.pvalue_mcse, shows_error=False))


def _reported_pvalue(pair: Results, result: TestResult) -> str:
    pvalue = in_words(pair).pvalue
    if result.adjusted_pvalue is None or pair.settings.rule.multiplicity == "none":
        return p_equals(pvalue(result.pvalue))
    return f"{p_equals(pvalue(result.adjusted_pvalue))}, corrected for multiplicity"


def _patients_text(patients: int, randomized: int) -> str:
    """To follow a sentence with a result."""
    if patients >= randomized:
        return ""
    return f" That is from {patients:,} of the {randomized:,} patients who were randomized."


def _doubt(result: TestResult, has_advice: bool) -> str:
    return "" if result.is_valid else f" This test is {validity_text(result, has_advice)}."


def _caution(pair: Results, result: TestResult, has_advice: bool) -> str:
    caution = _doubt(result, has_advice)
    if result.too_close:
        pvalue = result.adjusted_pvalue or result.pvalue
        alpha = min(pair.settings.alphas, key=lambda other: abs(other - pvalue) / other)
        caution += (
            f" Whether that is significant at {short_text(100 * alpha)}% is too close to call, "
            f"after {result.resamples:,} resamples."
        )
    return caution


def _against_margin(pair: Results, result: TestResult) -> str:
    """At the level of the intervals."""
    plan, test = pair.settings, pair.primary_test
    if test is None or test.margin is None or result.too_close or plan.hypotheses:
        return ""
    alpha, side = plan.alphas[-1], plan.alternative
    pvalue = result.pvalue if result.adjusted_pvalue is None else result.adjusted_pvalue
    good = good_side_of(pair, test)
    is_shown = pvalue <= alpha and (result.statistic > 0) == (good == "greater")
    proviso = ", if fewer events are better" if good == "two-sided" else ""
    return (
        f" With a margin of {margin_text(pair, test)}, {test.claim(good)} is "
        f"{'' if is_shown else 'not '}shown at a {sides_text(side)} {short_text(100 * alpha)}%"
        f"{proviso}."
    )


def _verdict(pair: Results, key: str) -> str:
    test = pair.about.tests[key]
    good = good_side_of(pair, test)
    is_noninferiority = test.margin is not None and test.claim(good) == NON_INFERIORITY
    return _course_text(
        pair, pair.looks[key], NON_INFERIORITY if is_noninferiority else "efficacy", good
    )


def _after_verdict(pair: Results, key: str, words: Wording) -> str:
    if stopped := pair.after_stopping.get(key):
        return f" {_stopping_text(pair, stopped, pair.about.tests[key], words)}"
    return _outlook_text(pair.looks[key][-1])


def gain_text(pair: Results) -> str:
    """Of the primary test."""
    if (result := pair.tests.get(pair.primary or "")) is None:
        return ""
    if (saved := result.variance_saved) is None or not result.is_valid:
        return ""
    share = f"{abs(saved):.0%}"
    gain = f"{'reduced' if saved > 0 else 'increased'} the variance by {share}"
    lost = pair.arms["patients"].sum() - result.n
    start = f"For {arm_name(pair.arms.index[1])}, adjustment" if pair.is_of_family else "Adjustment"
    cost = f", but missing values cost it {counted(lost, 'patient')}" if lost else ""
    return f"{start} {gain}{cost}."


def _headline(pair: Results) -> str:
    if lacking := _lacking(pair, has_advice=True):
        return lacking
    key, plan = str(pair.primary), pair.settings
    result, name = pair.tests[key], as_keys(pair).tests[key]
    patients = _patients_text(result.n, pair.randomized)
    caution = _caution(pair, result, has_advice=True)
    if pair.looks:
        advice = caution if plan.planned else " Go by the test in your plan."
        further = _after_verdict(pair, key, as_keys(pair)).replace("−", "-")
        return f"{MARK} {name} {_verdict(pair, key)}{further}{patients}{advice}"
    effect = f"{result.estimand} {effect_text(result)}, " if result.estimand else ""
    start = f"Report {name}, unless your plan names another test"
    start = f"Primary test, {name}" if plan.planned else start
    remarks = patients + _against_margin(pair, result) + caution
    nominal = "nominal " if plan.hypotheses else ""
    return f"{MARK} {start}: {effect}{nominal}{_pvalue(result)}.{remarks}"


def headlines(analysis: Results) -> Iterator[str]:
    for part in analysis.parts:
        for pair in part.pairs:
            whose = [part.label] * bool(analysis.endpoints)
            whose += [arm_name(pair.arms.index[1])] * pair.is_of_family
            yield f"For {', '.join(whose)}: {_headline(pair)}" if whose else _headline(pair)


def finding(pair: Results) -> str:
    if lacking := _lacking(pair, has_advice=False):
        return f"For {against(pair)} there is no primary result. {lacking}"
    key, side = str(pair.primary), pair.settings.alternative
    result, test = pair.tests[key], described(pair, pair.about.tests[key])
    effect, remarks = "", _caution(pair, result, has_advice=False)
    patients = _patients_text(result.n, pair.randomized)
    if result.estimand:
        estimate = with_minus(effect_text(result, unit_of(pair), interval_name(pair)))
        kind = kind_of_estimate(pair, estimator_of(pair, result, pair.about.tests[key]))
        effect = f"the {kind}{result.estimand} was {estimate}"
    if pair.looks:
        naive = (
            f" At the latest look {effect}, which does not allow for the looks." if effect else ""
        )
        further = _after_verdict(pair, key, in_words(pair))
        further += (
            "" if key in pair.after_stopping and not result.estimate_by else naive
        ) + patients
        return (
            f"For {against(pair)}, the {test} {with_minus(_verdict(pair, key))}{further}{remarks}"
        )
    by_test = f"the {sides_text(side)} {test} gave {_reported_pvalue(pair, result)}"
    both = ", and ".join(filter(None, [effect, by_test]))
    return f"For {against(pair)}, {both}.{patients}{_against_margin(pair, result)}{remarks}"


def hypothesis_findings(analysis: Results, words: Wording) -> Iterator[str]:
    for name, tested in analysis.hypotheses.items():
        part = part_of(analysis, tested)
        result = tested.result
        _, test = planned_as(analysis, name)
        subject = subject_of(analysis, tested)
        text = f"The null hypothesis {tested.label} ({subject}) is {decision_text(tested)}"
        if result.failure:
            yield f"{text}. The {described(part, test)} could not be computed: {result.failure}."
            continue
        corrected = p_equals(words.pvalue(tested.adjusted_pvalue))
        how = (
            "as recorded" if math.isnan(tested.adjusted_pvalue) else f"with a corrected {corrected}"
        )
        text += f" by the {described(part, test)}, {how}."
        if tested.after_stopping:
            stopped = _stopping_text(part, tested.after_stopping, test, words)
            text += f" {stopped.replace('the looks,', 'the looks but not the graph,', 1)}"
        if result.estimand and (result.estimate_by or not tested.after_stopping):
            estimate = with_minus(effect_text(result, unit_of(part), interval_name(part)))
            start = f"At look {tested.result_look} the" if tested.result_look else "The"
            kind = kind_of_estimate(part, estimator_of(part, result, test))
            naive = ", not allowing for the looks" if tested.after_stopping else ""
            text += f" {start} {kind}{result.estimand} was {estimate}{naive}."
        text += _patients_text(result.n, part.comparisons.get(tested.arm, part).randomized)
        text += _outlook_text(tested.looks[-1]) if tested.looks else ""
        if futile := [str(look.look) for look in tested.looks if look.futile]:
            text += f" It met its futility rule, which does not bind, at look {joined(futile)}."
        yield text + _doubt(result, has_advice=not words.in_print)
    if analysis.settings.final:
        yield "The latest look is final by request."
    if analysis.settings.looks:
        going = [
            hypothesis.label for hypothesis in analysis.hypotheses.values() if hypothesis.is_open
        ]
        yield (
            f"The trial goes on, since a further look can still reject {joined(going)}."
            if going
            else "No further look can reject a hypothesis, so the trial ends."
        )


def arms_text(analysis: Results) -> str:
    sizes = analysis.arms["patients"]
    by_arm = joined(f"{n:,} on {arm_name(arm)}" for arm, n in sizes.items())
    patients = counted(sizes.sum(), "patient")
    if sizes.sum() < analysis.randomized:
        patients = f"{sizes.sum():,} of the {analysis.randomized:,} patients who were randomized"
    return f"The analysis has {patients}: {by_arm}"


def medians(analysis: Results, words: Wording) -> str:
    form, unit, arms = time_form(analysis), unit_of(analysis), analysis.arms
    times = [
        f"{quantile_text(arm, 'median', form, unit)} on {arm_name(str(name))}"
        for name, arm in arms.iterrows()
    ]
    patients, events = counted(arms["patients"].sum(), "patient"), arms["events"].sum()
    had, median = "an event", f"The median time to {event_of(analysis)}"
    if has_competing(analysis):
        had = f"the event and {arms['competing_events'].sum():,} a competing one"
        median += ", at which its cumulative incidence reaches 50%"
    return f"Of {patients}, {events:,} had {had}. {median} ({words.interval}) was {joined(times)}."


def overall_text(analysis: Results, words: Wording) -> str:
    if (test := analysis.overall) is None:
        return ""
    name = cause_specific(analysis)
    name += f"{'stratified ' if test.strata else ''}log-rank test of all {len(analysis.arms)} arms"
    if test.failure:
        return f"The {name} could not be computed: {test.failure}."
    looks = ", which does not allow for the looks" if analysis.settings.looks else ""
    patients = _patients_text(test.n, analysis.randomized)
    return (
        f"The {name} gave χ² = {test.chi_square:.2f} on {counted(test.df, 'degree')} of freedom, "
        f"{p_equals(words.pvalue(test.pvalue))}{looks}.{patients}"
    )
