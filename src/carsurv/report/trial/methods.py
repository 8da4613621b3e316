"""The methods, in short paragraphs, from the plan of the analysis."""

from collections.abc import Callable, Collection, Iterator
from itertools import product

from carsurv.analysis.design import assumed_settings
from carsurv.analysis.plan import Plan, PlannedHypothesis, good_side
from carsurv.analysis.results import Results, version_of
from carsurv.common.references import (
    AALEN_JOHANSEN,
    BROOKMEYER_CROWLEY,
    COX,
    DUNNETT_TAMHANE,
    GRAMBSCH_THERNEAU,
    HOLM,
    JACKSON,
    JENNISON_TURNBULL,
    KAPLAN_MEIER,
    LAN_DEMETS,
    MAURER_BRETZ,
    ROYSTON_PARMAR,
    SCHEMPER_SMITH,
    Citing,
    citing,
    together,
)
from carsurv.common.settings import number_text
from carsurv.common.text import joined, shared_and_own, span_text
from carsurv.data.columns.labels import arm_name
from carsurv.data.patients.calendar import when
from carsurv.decisions.hypotheses import graph_sentences, look_back_text
from carsurv.decisions.stopping import Futility
from carsurv.inference.imputation import IMPUTATIONS
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.testing.test import Test
from carsurv.randomization.registry import randomized_text, settings_text
from carsurv.report.tests import adjustment_methods
from carsurv.report.trial.wording import (
    alpha_text,
    described,
    event_of,
    good_side_of,
    has_competing,
    margin_text,
    part_of,
    planned_as,
    set_name,
    source_of_estimate,
    subject_of,
    time_text,
    titles,
)

_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for fewer events on treatment",
    "greater": "one-sided, for more events on treatment",
}
_PROCEDURES = {"holm": HOLM, "dunnett": DUNNETT_TAMHANE}


def _patients(analysis: Results) -> Iterator[str]:
    about, design = analysis.about, analysis.about.design
    plan, settings = about.plan, f" ({text})" if (text := settings_text(design)) else ""
    factors = titles(analysis, plan.strata)
    if design.arms == 2 and (arms := about.arms_in_file) > 2:
        yield (
            f"The data have {arms} arms, of which {joined(about.curves)} are compared here as a "
            f"trial of their own, taken to be {randomized_text(design, factors, 'allocated')}"
            f"{settings}."
        )
    else:
        yield f"Patients were {randomized_text(design, factors)}{settings}."
    if assumed := [key.replace("_", " ") for key in assumed_settings(design)]:
        were = "setting was" if len(assumed) == 1 else "settings were"
        yield f"The design's {joined(assumed)} {were} assumed."
    chosen = about.selections
    if patients := [selection.text for selection in chosen if not selection.is_of_rows]:
        yield f"The analysis is of the patients with {joined(patients)}."
    if not analysis.label and (
        rows := [selection.text for selection in chosen if selection.is_of_rows]
    ):
        yield f"The endpoint is that with {joined(rows)}."
    is_rerun = any(test.follows_arrivals for test in analysis.about.tests.values())
    if is_rerun and design.nu != 1 and not about.has_order:
        yield "Their order of arrival was not known, so reruns of the design took random orders."
    if plan.fills_gaps and (gaps := about.gaps):
        counts = zip(titles(analysis, [*gaps]), gaps.values(), strict=True)
        yield (
            f"Baseline values were missing for {joined(f'{name} ({n:,})' for name, n in counts)}. "
            "Where an analysis adjusts for these, a missing number was replaced by the mean, with "
            "an indicator of the gap, and a missing category was a level of its own."
        )
    if plan.drop_missing or not plan.fills_gaps:
        value = "any other missing value" if plan.fills_gaps else "a missing value"
        yield f"Any patient with {value} was left out of the analyses that need it."


def _endpoints(analysis: Results) -> Iterator[str]:
    names = [
        f"{part.label} (the time to {event})" if (event := event_of(part, "")) else part.label
        for part in analysis.parts
    ]
    if len(names) > 1:
        yield f"The endpoints were {joined(names)}."
        yield from [] if analysis.hypotheses else ["Nothing is corrected for their number."]
    elif analysis.parts[0].label:
        yield f"The endpoint was {names[0]}."


def _primary(analysis: Results, test: Test) -> Iterator[str]:
    if analysis.settings.planned:
        yield f"The primary test was the {described(analysis, test)}."
    else:
        yield (
            f"No primary test was named, so the {described(analysis, test)} is reported as such; "
            "it was chosen for keeping its level under the design, without regard to any p-value."
        )
    estimand = test.statistic.estimand
    if estimator := next((t for t in analysis.settings.estimating.values() if t != test), None):
        assert estimator.statistic.estimand
        at_looks = " The estimates that allow for the looks are the test's own."
        yield (
            f"The {estimator.statistic.estimand.name} is that of "
            f"{source_of_estimate(analysis, estimator)}, which need not agree with the p-value."
            + at_looks
            * bool(estimand and analysis.settings.looks)
        )
    elif estimand and test.is_adjusted:
        yield (
            f"Its {estimand.name} is the adjusted estimate, with the interval of the values that "
            "it does not reject. It estimates the same quantity as the unadjusted one."
        )
    elif test.statistic.estimate_explanation:
        yield test.statistic.estimate_explanation
    if estimand and test.margin is not None:
        yield (
            f"It is a test of {test.claim(good_side_of(analysis, test))}, against the "
            f"hypothesis that the {estimand.name} is {margin_text(analysis, test)}."
        )


def _tests(analysis: Results) -> Iterator[str]:
    tests = analysis.about.tests
    if analysis.primary:  # In one piece, since "its" must follow the test that it is of.
        yield " ".join(_primary(analysis, tests[analysis.primary]))
    if others := [described(analysis, tests[k]) for k in analysis.leading if k != analysis.primary]:
        start = "The arms were also" if analysis.primary else "The arms were"
        yield f"{start} compared by {joined(f'the {other}' for other in others)}."
    yield f"Tests are {_SIDES[analysis.settings.alternative]}."


def _resamples(analysis: Results, keys: Collection[str]) -> str:
    """How many those tests took, which near a decision is more."""
    counts = set()
    for pair, key in product(analysis.pairs, keys):
        counts.add(pair.tests[key].resamples or 0)
        counts.update(look.resamples or 0 for look in pair.looks.get(key, []))
    return span_text(counts)


def body_tests(analysis: Results) -> list[str]:
    """Those that a report's body has in full. A table of sensitivity analyses takes the others."""
    return analysis.leading[:1] if analysis.pairs[0].sensitivity else analysis.leading


def explained(analysis: Results, keys: Collection[str]) -> Iterator[str]:
    """What a reader needs to know of those tests, beyond their names. Sentences may repeat."""
    tests, plan = {key: analysis.about.tests[key] for key in keys}, analysis.settings
    for test in tests.values():
        alike = [key for key, other in tests.items() if other.variance == test.variance]
        of_variance = test.variance.explanation(analysis.about.design, _resamples(analysis, alike))
        yield from filter(None, [test.statistic.explanation, of_variance])
    about = analysis.about
    yield from adjustment_methods(tests.values(), about.has_order, [about.design])
    if plan.covariates and any("covariates" in test.needs for test in tests.values()):
        were = "covariates were" if len(plan.covariates) > 1 else "covariate was"
        yield f"The {were} {joined(titles(analysis, plan.covariates))}."


def _several_arms(analysis: Results) -> Iterator[str]:
    if overall := analysis.overall:
        rule = analysis.settings.rule
        source = None if rule.hypotheses else _PROCEDURES.get(rule.multiplicity)
        yield Citing(
            f"Each arm was compared with {arm_name(analysis.arms.index[0])} on the patients of "
            f"those two, with {rule.procedure}{f' ({source})' if source else ''}; the intervals "
            "are not corrected for multiplicity.",
            *filter(None, [source]),
        )
        if analysis.pairs[0].looks and rule.multiplicity in ("holm", "fixed_sequence"):
            yield citing(look_back_text(rule.look_back)[:-1] + " ({}).", MAURER_BRETZ)
        how = "" if analysis.about.design.nu == 1 else ", which takes no account of the design"
        if overall.strata:
            how = f", stratified by {joined(titles(analysis, overall.strata))}"
        yield f"All the arms were also compared at once by the log-rank test{how}."


def _monitoring(analysis: Results) -> Iterator[str]:
    plan, unit = analysis.settings, analysis.about.date_unit
    if not plan.looks:
        return
    several = "s" * (len(plan.looks) > 1)
    dates = when(joined(analysis.about.dates), unit and unit + several)
    if plan.hypotheses:
        yield f"The trial had looks {dates}. Each endpoint's own results are of the last."
    else:
        yield Citing(
            f"The trial was monitored {dates}, with {plan.rule.spending} of "
            f"{number_text(100 * plan.level[1])}% by the share of {plan.planned_events:,} planned "
            f"events ({LAN_DEMETS}). Results are of the last look, and do not allow for "
            "looks unless they say so.",
            LAN_DEMETS,
        )
        if plan.used_bounds:
            yield "The earlier looks kept the bounds that they had used."
        if plan.futility:
            good = good_side_of(analysis, analysis.about.tests[analysis.leading[0]])
            yield f"The {_futility_text(plan.futility, good)}."
    if plan.final:
        yield "The last look was the final analysis by request, whatever its events."
    if plan.earlier_looks == "went_on":
        yield "The earlier looks kept the outcomes that they had at the time."
    elif plan.earlier_looks:
        yield "Every look was judged on the data as they now stand."
    yield citing(
        "Repeated intervals invert the bounds, and results after stopping follow the stage-wise "
        "ordering ({}). Conditional power takes later increments as "
        "independent, with information in proportion to the events.",
        JENNISON_TURNBULL,
    )


def _futility_text(futility: Futility, good: Alternative) -> str:
    rules = (futility.text(k, good) or "none" for k in range(len(futility.values)))
    return f"futility rule, which does not bind, was {', then '.join(rules)}"


def _monitoring_of(hypothesis: PlannedHypothesis, test: Test, plan: Plan) -> str:
    """To follow the hypothesis's test."""
    if not plan.looks:
        return ""
    numbers = [str(look) for look in hypothesis.looks or ()]
    text = f" at look{'s' * (len(numbers) > 1)} {joined(numbers)}" if numbers else " at every look"
    if len(numbers) != 1:
        text += f", with {hypothesis.spending} by the share of {hypothesis.planned_events:,} events"
    if futility := hypothesis.futility:
        good = good_side(plan.alternative, hypothesis.planned_hazard_ratio, test)
        text += f"; its {_futility_text(futility, good)}"
    return text


def _graph(analysis: Results) -> Iterator[str]:
    if not (plan := analysis.settings).hypotheses or not analysis.hypotheses:
        return
    tested = f"The hypotheses were tested together at {alpha_text(analysis)}"
    yield citing(tested + ", by a weighted graph ({}).", MAURER_BRETZ)
    for name, result in analysis.hypotheses.items():
        hypothesis, test = planned_as(analysis, name)
        yield (
            f"The hypothesis {result.label} ({subject_of(analysis, result)}) had the "
            f"{described(part_of(analysis, result), test)}{_monitoring_of(hypothesis, test, plan)}."
        )
    yield from graph_sentences(plan.hypotheses, plan.level[1])
    if plan.looks:
        yield look_back_text(plan.rule.look_back)
        yield citing("Each has the bounds of its spending function ({}) at its alpha.", LAN_DEMETS)
    yield "No estimate or interval, and no p-value but a corrected one, allows for the graph."


def _statuses(analysis: Results) -> Iterator[str]:
    if competing := analysis.about.statuses.competing:
        yield (
            f"A status of {joined(competing, 'or')} was a competing event. Cause-specific tests "
            "and hazard ratios take it for censoring, and so compare the rates among patients "
            "who have had neither event."
        )
    if censored := analysis.about.statuses.censored:
        yield (
            f"A status of {joined(censored, 'or')} was taken as censored. That assumes that "
            "those patients could still have had the event, at the same rate as those who stayed "
            "in follow-up; if a status rules the event out, its probability is overstated."
        )


def _curves(analysis: Results) -> Iterator[str]:
    scale = analysis.settings.confidence_type.replace("-", "–")
    method, variance = "Survival was estimated by the Kaplan–Meier method", "Greenwood's"
    source = KAPLAN_MEIER
    if has_competing(analysis):
        method = "Cumulative incidence was estimated by the Aalen–Johansen method"
        variance, source = "the infinitesimal jackknife's", AALEN_JOHANSEN
    yield Citing(
        f"{method} ({source}), with {variance} variance and {scale} intervals, which also give "
        f"those of its quantiles ({BROOKMEYER_CROWLEY}). The median follow-up is by the reverse "
        f"Kaplan–Meier method ({SCHEMPER_SMITH}).",
        *(source, BROOKMEYER_CROWLEY, SCHEMPER_SMITH),
    )
    if taus := [time_text(analysis, tau) for tau in analysis.rmst.index.unique("tau")]:
        rmst = f"restricted mean survival time (RMST; {ROYSTON_PARMAR})"
        yield Citing(f"The {rmst} was taken up to {joined(taus)}.", ROYSTON_PARMAR)


def subgroup_method(analysis: Results) -> str:
    """To follow "hazard ratios"."""
    test = analysis.about.subgroup_test
    if test.adjusted:
        return "adjusted as the primary test is"
    kind = "stratified Cox models" if test.stratified else "Cox models"
    terms = " with the covariates" * (isinstance(test.statistic, Cox) and test.statistic.covariates)
    calibrated = "design-calibrated " * test.resamples_under(analysis.about.design)
    return f"from {kind}{terms}, with {calibrated}Wald intervals"


def _models(analysis: Results) -> Iterator[str]:
    if factors := titles(analysis, analysis.settings.subgroups):
        yield (
            f"Hazard ratios in the subgroups by {joined(dict.fromkeys(factors))} are "
            f"{subgroup_method(analysis)}. Their tests of interaction are not corrected for their "
            "number."
        )
    yield citing(
        "Proportional hazards were checked by a score test on the Kaplan–Meier time scale ({}).",
        GRAMBSCH_THERNEAU,
    )
    method = analysis.settings.ties.capitalize()
    yield Citing(
        f"Cox models ({COX}) handled ties by {method}'s method. The log-rank test's score took "
        "tied events one by one, each removing its expected share of either arm.",
        COX,
    )


def _sensitivity(analysis: Results) -> Iterator[str]:
    if sets := [f"the {set_name(name)} ({text})" for name, text in analysis.about.sets.items()]:
        yield f"The primary analysis was repeated in {joined(sets)}."
    if not analysis.settings.tipping_point:
        return
    early = analysis.censoring.query("left_early").index.unique("reason")
    if len(early):
        reasons = joined((f"“{reason}”" for reason in early), "or")
        yield f"Patients who were censored for the reason {reasons} were taken to have left early."
    plan = analysis.settings
    end = (
        "the cut of the data"
        if plan.entry or plan.start
        else "a time that was drawn from those of the other censored patients"
    )
    yield citing(
        f"For the tipping point, the outcomes of those who left early were imputed {IMPUTATIONS} "
        "times, from a Cox model of a bootstrap sample of their arm on the primary test's factors "
        "and covariates, if any ({}).",
        JACKSON,
    )
    yield (
        "From the day of leaving, a treated patient's hazard was multiplied by δ, and a control's "
        f"was unchanged. Their follow-up ended at {end}. The primary test was combined over the "
        "imputations by Rubin's rules."
    )


def _intervals(analysis: Results) -> Iterator[str]:
    level = number_text(100 * analysis.settings.confidence)
    yield f"Confidence intervals (CI) are two-sided at {level}%."
    yield f"The analysis used carsurv {version_of('carsurv')}."


def _of_all(analysis: Results, *topics: Callable[[Results], Iterator[str]]) -> list[str]:
    """What holds for every endpoint is said once. The rest says which it is of."""
    said = {
        part.label: list(dict.fromkeys(text for topic in topics for text in topic(part)))
        for part in analysis.parts
    }
    first, (shared, own) = said[analysis.parts[0].label], shared_and_own(said)
    pieces = ((label, together(texts)) for label, texts in own.items() if texts)
    apart = [Citing(f"For {k}, {text[0].lower()}{text[1:]}", *text.sources) for k, text in pieces]
    return [*shared, *apart] if first and first[0] in shared else [*apart, *shared]


def methods_paragraphs(analysis: Results) -> list[str]:
    paragraphs = (
        [*_of_all(analysis, _patients), *_endpoints(analysis)],
        _of_all(analysis, _statuses, _curves),
        _of_all(analysis, _tests),
        _of_all(analysis, lambda part: explained(part, body_tests(part))),
        _of_all(analysis, _several_arms),
        _of_all(analysis, _monitoring),
        list(_graph(analysis)),
        _of_all(analysis, _sensitivity),
        _of_all(analysis, _models),
        _of_all(analysis, _intervals),
    )
    return [together(sentences) for sentences in paragraphs if sentences]
