"""The methods, in short paragraphs, from the plan of the analysis."""

from collections.abc import Callable, Collection, Iterator
from itertools import product

from carsurv.analysis.findings import Findings, version_of
from carsurv.analysis.stated_design import assumed_settings
from carsurv.common.settings import number_text
from carsurv.common.text import joined, shared_and_own
from carsurv.decisions.words import look_back_text
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.test import Test
from carsurv.randomization.words import randomized_text, settings_text
from carsurv.reading.columns.labels import arm_name
from carsurv.reading.patients.arms import count_arms
from carsurv.reading.patients.calendar import when
from carsurv.reading.patients.population import selections
from carsurv.report.trial.hypotheses import futility_text, graph_methods
from carsurv.report.trial.names import described, event_of, good_side_of, has_competing, titles
from carsurv.report.trial.numbers import margin_text, time_text

_SIDES = {
    "two-sided": "two-sided",
    "less": "one-sided, for fewer events on treatment",
    "greater": "one-sided, for more events on treatment",
}
_CALIBRATED = "Calibrated tests take their variance from the design's ν (Ye and Shao, 2020)."
_VARIANCES = {
    "design": "A design-calibrated test multiplies the usual variance by the design's effect, "
    "which was estimated from {} reruns of the randomization.",
    "rerandomization": "A re-randomization test sets the statistic against {} reruns of the "
    "randomization.",
    "bootstrap": "A bootstrap test takes its variance from {} resamples, each randomized anew "
    "(Shao, Yu and Zhong, 2010).",
    "calibrated": _CALIBRATED,
    "calibrated_by_arm": _CALIBRATED,
}
_STATISTICS = {
    "fleming_harrington": "Weights ρ and γ stress early and late events (Fleming and Harrington, "
    "1991).",
    "modest": "Modest weights stress later events, up to a bound (Magirr and Burman, 2019).",
    "maxcombo": "The MaxCombo test takes the most extreme of its weighted log-rank tests, and "
    "allows for that choice (Lin and others, 2020).",
    "gray": "The Gray test compares the whole curves of cumulative incidence (Gray, 1988).",
    "adjusted_logrank": "The adjusted log-rank test fits the strata and covariates in each arm "
    "apart (Ye, Shao and Yi, 2024).",
}
_PROCEDURES = {"holm": " (Holm, 1979)", "dunnett": " (Dunnett and Tamhane, 1991)"}


def _patients(analysis: Findings) -> Iterator[str]:
    design, cohort = analysis.context.design, analysis.context.cohort
    roles, settings = cohort.columns, f" ({text})" if (text := settings_text(design)) else ""
    factors = titles(analysis, roles.strata)
    if design.arms == 2 and (arms := count_arms(cohort.table, roles)) > 2:
        yield (
            f"The data have {arms} arms, of which {joined(cohort.arms)} are compared here as a "
            f"trial of their own, taken to be {randomized_text(design, factors, 'allocated')}"
            f"{settings}."
        )
    else:
        yield f"Patients were {randomized_text(design, factors)}{settings}."
    if assumed := [key.replace("_", " ") for key in assumed_settings(design)]:
        were = "setting was" if len(assumed) == 1 else "settings were"
        yield f"The design's {joined(assumed)} {were} assumed."
    chosen = selections(cohort)
    if patients := [each.text for each in chosen if not each.is_of_rows]:
        yield f"The analysis is of the patients with {joined(patients)}."
    if not analysis.label and (rows := [each.text for each in chosen if each.is_of_rows]):
        yield f"The endpoint is that with {joined(rows)}."
    is_rerun = any(test.follows_arrivals for test in analysis.context.tests.values())
    if is_rerun and design.nu != 1 and not (cohort.ordered_by or roles.rows_in_order):
        yield "Their order of arrival was not known, so reruns of the design took random orders."
    if roles.drop_missing:
        yield "Any patient with a missing value was left out of the analyses that need it."


def _endpoints(analysis: Findings) -> Iterator[str]:
    names = [
        f"{part.label} (the time to {event})" if (event := event_of(part, "")) else part.label
        for part in analysis.parts
    ]
    if len(names) > 1:
        yield f"The endpoints were {joined(names)}."
        yield from [] if analysis.hypotheses else ["Nothing is corrected for their number."]
    elif analysis.parts[0].label:
        yield f"The endpoint was {names[0]}."


def _primary(analysis: Findings, test: Test) -> Iterator[str]:
    if analysis.context.plan.planned:
        yield f"The primary test was the {described(analysis, test)}."
    else:
        yield (
            f"No primary test was named, so the {described(analysis, test)} is reported as such; "
            "it was chosen for keeping its level under the design, without regard to any p-value."
        )
    if (estimand := test.statistic.estimand) and test.is_adjusted:
        yield (
            f"Its {estimand.name} is the adjusted estimate, with the interval of the values that "
            "it does not reject. It estimates the same quantity as the unadjusted one."
        )
    elif isinstance(test.statistic, LogRank):
        yield (
            "Its hazard ratio is the one at which its score is zero, which without ties is Cox's, "
            "with the interval of the values that it does not reject."
        )
    if estimand and test.margin is not None:
        yield (
            f"It is a test of {test.claim(good_side_of(analysis, test))}, against the "
            f"hypothesis that the {estimand.name} is {margin_text(analysis, test)}."
        )


def _tests(analysis: Findings) -> Iterator[str]:
    tests = analysis.context.tests
    if analysis.primary:  # In one piece, since "its" must follow the test that it is of.
        yield " ".join(_primary(analysis, tests[analysis.primary]))
    if others := [described(analysis, tests[k]) for k in analysis.leading if k != analysis.primary]:
        start = "The arms were also" if analysis.primary else "The arms were"
        yield f"{start} compared by {joined(f'the {each}' for each in others)}."
    yield f"Tests are {_SIDES[analysis.context.plan.alternative]}."


def _resamples(analysis: Findings, keys: Collection[str]) -> str:
    """How many those tests took, which near a decision is more."""
    counts = set()
    for pair, key in product(analysis.pairs, keys):
        counts.add(pair.tests[key].resamples or 0)
        counts.update(look.resamples or 0 for look in pair.looks.get(key, []))
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def explained(analysis: Findings, keys: Collection[str]) -> Iterator[str]:
    """What a reader needs to know of those tests, beyond their names. Sentences may repeat."""
    tests, roles = (
        {key: analysis.context.tests[key] for key in keys},
        analysis.context.cohort.columns,
    )
    for test in tests.values():
        if test.statistic.method in _STATISTICS:
            yield _STATISTICS[test.statistic.method]
        if test.variance.name == "design" and analysis.context.design.nu == 1:
            yield "Under this design a design-calibrated test is the usual one."
        elif test.variance.name in _VARIANCES:
            alike = [key for key, each in tests.items() if each.variance == test.variance]
            yield _VARIANCES[test.variance.name].format(_resamples(analysis, alike))
    if any(test.adjusted for test in tests.values()):
        factors = "the design's factors and " if roles.strata else ""
        yield (
            "A covariate-adjusted test regresses the patients' contributions to its statistic on "
            f"{factors}any covariates, and takes a sandwich variance (after Lu and Tsiatis, 2008)."
        )
    if roles.covariates and any("covariates" in test.needs for test in tests.values()):
        were = "covariates were" if len(roles.covariates) > 1 else "covariate was"
        yield f"The {were} {joined(titles(analysis, roles.covariates))}."


def _several_arms(analysis: Findings) -> Iterator[str]:
    if overall := analysis.overall:
        rule = analysis.context.plan.rule
        source = "" if rule.hypotheses else _PROCEDURES.get(rule.multiplicity, "")
        yield (
            f"Each arm was compared with {arm_name(analysis.arms.index[0])} on the patients of "
            "those two, "
            f"with {rule.procedure}{source}; the intervals are not corrected for multiplicity."
        )
        if analysis.pairs[0].looks and rule.multiplicity in ("holm", "fixed_sequence"):
            yield f"{look_back_text(rule.look_back)[:-1]} (Maurer and Bretz, 2013)."
        how = "" if analysis.context.design.nu == 1 else ", which takes no account of the design"
        if overall.strata:
            how = f", stratified by {joined(titles(analysis, overall.strata))}"
        yield f"All the arms were also compared at once by the log-rank test{how}."


def _monitoring(analysis: Findings) -> Iterator[str]:
    plan, unit = analysis.context.plan, analysis.context.date_unit
    if not plan.looks:
        return
    several = "s" * (len(plan.looks) > 1)
    dates = when(joined(analysis.context.dates), unit and unit + several)
    if plan.hypotheses:
        yield f"The trial had looks {dates}. Each endpoint's own results are of the last."
    else:
        yield (
            f"The trial was monitored {dates}, with {plan.rule.spending} of "
            f"{number_text(100 * plan.level[1])}% by the share of {plan.planned_events:,} planned "
            "events (Lan and DeMets, 1983). Results are of the last look, and do not allow for "
            "looks unless they say so."
        )
        if plan.used_bounds:
            yield "The earlier looks kept the bounds that they had used."
        if plan.futility:
            good = good_side_of(analysis, analysis.context.tests[analysis.leading[0]])
            yield f"The {futility_text(plan.futility, good)}."
    if plan.final:
        yield "The last look was the final analysis by request, whatever its events."
    if plan.earlier_looks == "went_on":
        yield "The earlier looks kept the outcomes that they had at the time."
    elif plan.earlier_looks:
        yield "Every look was judged on the data as they now stand."
    yield (
        "Repeated intervals invert the bounds, and results after stopping follow the stage-wise "
        "ordering (Jennison and Turnbull, 2000). Conditional power takes later increments as "
        "independent, with information in proportion to the events."
    )


def _statuses(analysis: Findings) -> Iterator[str]:
    cohorts = [pair.context.cohort for pair in analysis.pairs]
    if competing := [*dict.fromkeys(text for each in cohorts for text in each.statuses.competing)]:
        yield (
            f"A status of {joined(competing, 'or')} was a competing event. Cause-specific tests "
            "and hazard ratios take it for censoring, and so compare the rates among patients "
            "who have had neither event."
        )
    if censored := [*dict.fromkeys(text for each in cohorts for text in each.statuses.censored)]:
        yield (
            f"A status of {joined(censored, 'or')} was taken as censored. That assumes that "
            "those patients could still have had the event, at the same rate as those who stayed "
            "in follow-up; if a status rules the event out, its probability is overstated."
        )


def _curves(analysis: Findings) -> Iterator[str]:
    scale = analysis.context.plan.confidence_type.replace("-", "–")
    method = (
        "Survival was estimated by the Kaplan–Meier method (Kaplan and Meier, 1958), with "
        "Greenwood's variance"
    )
    if has_competing(analysis):
        method = (
            "Cumulative incidence was estimated by the Aalen–Johansen method (Aalen and Johansen, "
            "1978), with the infinitesimal jackknife's variance"
        )
    yield (
        f"{method} and {scale} intervals, which also give those of its quantiles "
        "(Brookmeyer and Crowley, 1982). The median follow-up is by the reverse Kaplan–Meier "
        "method (Schemper and Smith, 1996)."
    )
    if taus := [time_text(analysis, tau) for tau in analysis.rmst.index.unique("tau")]:
        rmst = "restricted mean survival time (RMST; Royston and Parmar, 2013)"
        yield f"The {rmst} was taken up to {joined(taus)}."


def subgroup_method(analysis: Findings) -> str:
    """To follow "hazard ratios"."""
    test = analysis.context.subgroup_test
    if test.adjusted:
        return "adjusted as the primary test is"
    kind = "stratified Cox models" if test.stratified else "Cox models"
    terms = " with the covariates" * (isinstance(test.statistic, Cox) and test.statistic.covariates)
    calibrated = "design-calibrated " * test.resamples_under(analysis.context.design)
    return f"from {kind}{terms}, with {calibrated}Wald intervals"


def _models(analysis: Findings) -> Iterator[str]:
    if factors := titles(analysis, analysis.context.cohort.columns.subgroups):
        yield (
            f"Hazard ratios in the subgroups by {joined(dict.fromkeys(factors))} are "
            f"{subgroup_method(analysis)}. Their tests of interaction are not corrected for their "
            "number."
        )
    yield (
        "Proportional hazards were checked by a score test on the Kaplan–Meier time scale "
        "(Grambsch and Therneau, 1994)."
    )
    method = analysis.context.plan.ties.capitalize()
    yield (
        f"Cox models (Cox, 1972) handled ties by {method}'s method. "
        "The log-rank test's score took tied events one by one, each removing its expected share "
        "of either arm."
    )


def _intervals(analysis: Findings) -> Iterator[str]:
    level = number_text(100 * analysis.context.plan.confidence)
    yield f"Confidence intervals (CI) are two-sided at {level}%."
    yield f"The analysis used carsurv {version_of('carsurv')}."


def _of_all(analysis: Findings, *topics: Callable[[Findings], Iterator[str]]) -> list[str]:
    """What holds for every endpoint is said once. The rest says which it is of."""
    said = {
        part.label: list(dict.fromkeys(text for topic in topics for text in topic(part)))
        for part in analysis.parts
    }
    first, (shared, own) = said[analysis.parts[0].label], shared_and_own(said)
    pieces = ((label, " ".join(texts)) for label, texts in own.items() if texts)
    apart = [f"For {label}, {text[0].lower()}{text[1:]}" for label, text in pieces]
    return [*shared, *apart] if first and first[0] in shared else [*apart, *shared]


def methods_paragraphs(analysis: Findings) -> list[str]:
    paragraphs = (
        [*_of_all(analysis, _patients), *_endpoints(analysis)],
        _of_all(analysis, _statuses, _curves),
        _of_all(analysis, _tests),
        _of_all(analysis, lambda part: explained(part, part.leading)),
        _of_all(analysis, _several_arms),
        _of_all(analysis, _monitoring),
        list(graph_methods(analysis)),
        _of_all(analysis, _models),
        _of_all(analysis, _intervals),
    )
    return [" ".join(sentences) for sentences in paragraphs if sentences]
