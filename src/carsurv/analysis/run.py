"""From a table and its plans to the results: read each endpoint, decide, and record."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import groupby
from typing import Any, TypeVar

from carsurv.analysis.by_arm import (
    counts_by_stratum,
    describe_arms,
    describe_baseline,
    reasons_for_censoring,
)
from carsurv.analysis.comparisons import (
    Decision,
    Decisions,
    PlannedComparison,
    checked_hypotheses,
    comparisons_of,
    decide_once,
    families_of,
    of_hypothesis,
    plan_of,
)
from carsurv.analysis.effects import hazard_ratios, overall_test, proportional_hazards, subgroups
from carsurv.analysis.endpoint import Endpoint, check_columns_of_tests
from carsurv.analysis.forecasting import looks_to_come
from carsurv.analysis.monitoring import decide_at_looks
from carsurv.analysis.plan import Plan, PlannedHypothesis
from carsurv.analysis.plan_file import LISTS, Plans
from carsurv.analysis.records import Record
from carsurv.analysis.results import Description, Results
from carsurv.analysis.sensitivity import require_imputable, sensitivity_records
from carsurv.analysis.validity import Advice
from carsurv.common.errors import InputError, about, argument, listing
from carsurv.common.notes import Scope, concerning, note, taking_notes
from carsurv.common.text import joined
from carsurv.data.columns.conditions import column_of_subgroup, parse_condition, require_columns
from carsurv.data.columns.covariates import Factor
from carsurv.data.files.joining import read_trial
from carsurv.data.patients.arms import count_arms
from carsurv.data.patients.rows import selections
from carsurv.data.patients.settings import condition_texts
from carsurv.data.source import Source
from carsurv.inference.trials import Term

AnyResults = TypeVar("AnyResults", bound=Results)


def _note_close_calls(decisions: Decisions) -> None:
    further: dict[Scope, list[str]] = defaultdict(list)
    close: dict[Scope, list[str]] = defaultdict(list)
    for comparison, decision in decisions.items():
        name, scope, result = comparison.method, comparison.scope, decision.result
        if (result.resamples or 0) > comparison.contrast.plan.first_resamples:
            further[scope].append(f"{result.resamples:,} for {name}")
        close[scope] += [name] * result.too_close
        close[scope] += [f"{name} at look {k.look}" for k in decision.looks if k.too_close]
    for scope, names in close.items():
        with concerning(scope):
            if counts := listing(further[scope]):
                note("resamples", f"Near a decision there were more resamples: {counts}.")
            if names:
                note(
                    "close call",
                    f"Too close to call: {listing(names)}. With another seed the decision could go "
                    f"the other way. A larger {argument('resamples')} may settle it; choosing a "
                    "seed does not.",
                )


def _note_multiplicity(endpoint: Endpoint) -> None:
    plan, procedure = endpoint.plan, endpoint.plan.rule.procedure
    if plan.hypotheses:
        text = "The hypotheses allow for the several arms. The other p-values and intervals do not."
    elif plan.looks:
        text = f"Multiplicity: {procedure}. A look's events are those of all the arms."
    else:
        over = f"over each test's {len(endpoint.compared)} comparisons"
        text = f"Corrected p: {over}, with {procedure}. The intervals are not corrected."
    note("multiplicity", text)


def _of_hypothesis(comparison: PlannedComparison, decision: Decision) -> Iterator[Record]:
    hypothesis, contrast, method = comparison.hypothesis, decision.contrast, comparison.method
    assert hypothesis and decision.adjusted_pvalue is not None
    rejection = next((look for look in decision.looks if look.crossed), None)
    is_significant = decision.adjusted_pvalue <= contrast.plan.level[1]
    values = {
        "label": hypothesis.label or comparison.node,
        "where": condition_texts(hypothesis.where),
        "weight": hypothesis.weight,
        "rejected": rejection is not None if decision.looks else is_significant,
        "look": rejection and rejection.look,
        "is_open": decision.is_open,
        "too_close": decision.too_close,
        "adjusted_pvalue": decision.adjusted_pvalue,
        "result_look": len(contrast.at_looks) if decision.looks else None,
    }
    yield Record("hypotheses", values)
    result = Advice([contrast], {method: comparison.test}).judged(contrast, method, decision.result)
    yield Record("tests", result)
    for look in decision.looks:
        if hypothesis.is_tested_at(look.look - 1) or look is rejection or look.futile or look.final:
            yield Record("looks", look, look=look.look)
    yield from (Record("bounds", row, look=row["look"]) for row in decision.bounds)


def _of_arm(comparison: PlannedComparison, decision: Decision) -> Iterator[Record]:
    endpoint, result = comparison.endpoint, decision.result
    if len(endpoint.compared) > 1:
        result = replace(result, adjusted_pvalue=decision.adjusted_pvalue)
    yield Record("tests", endpoint.advice.judged(comparison.contrast, comparison.method, result))
    yield from (Record("looks", look, look=look.look) for look in decision.looks)


def _records_of(comparison: PlannedComparison, decisions: Decisions) -> Iterator[Record]:
    decision = decisions.get(comparison) or comparison.nominal()
    contrast, (endpoint, arm, name) = decision.contrast, comparison.scope
    records = [*(_of_hypothesis if name else _of_arm)(comparison, decision)]
    if stopped := decision.after_stopping:
        records.append(Record("after_stopping", stopped, look=stopped.look))
    where = condition_texts(comparison.hypothesis.where if comparison.hypothesis and name else ())
    for record in (*records, *sensitivity_records(comparison, decisions)):
        if record.table == "tests":
            record = record._replace(
                values=comparison.with_estimate(record.values, contrast),
                events=contrast.events_of(contrast.rows_of(comparison.test)),
                look=contrast.calendar and len(contrast.at_looks),
            )
        yield record._replace(
            endpoint=endpoint,
            hypothesis=name,
            where=record.where or " and ".join(where),
            arm=arm,
            method=record.method or comparison.method,
        )


def _describe(
    endpoint: Endpoint, comparisons: Sequence[PlannedComparison], decisions: Decisions
) -> tuple[Description, list[Record]]:
    """All of an endpoint's results but its tests'."""
    plan, advice, names = endpoint.plan, endpoint.advice, endpoint.arm_names
    table, roles, file = endpoint.contrasts[0].now, endpoint.table.roles, endpoint.table.rows.every
    curves, records = describe_arms(table, names, endpoint.tests.values(), plan)
    records += counts_by_stratum(table, names)
    records += reasons_for_censoring(endpoint.contrasts[0], names)
    with nullcontext() if plan.baseline else taking_notes():  # Those in use have had their notes.
        records += describe_baseline(table, names)
    for contrast in endpoint.contrasts:
        test = endpoint.subgroup_test
        with concerning(contrast.scope):
            own = (
                *hazard_ratios(contrast),
                *proportional_hazards(contrast),
                *subgroups(contrast, test),
            )
        records += (record._replace(arm=contrast.scope.arm) for record in own)
        contrast.give_warnings(endpoint.tests.values())
    ahead, assumed = looks_to_come(endpoint) if _goes_on(endpoint, decisions) else ([], [])
    records += ahead
    advice.note_levels()
    if len(endpoint.compared) > 1:
        records.append(overall_test(table, endpoint.tests.get(advice.primary or "")))
        _note_multiplicity(endpoint)
    with taking_notes():
        chosen = selections(file, roles)
        sets = {
            name: selections(file, roles.changed(where=[parse_condition(c, file) for c in own]))
            for name, own in plan.sets.items()
        }
    stated = (own for own in comparisons if own.is_stated and own.endpoint is endpoint)
    patients = str(plan.patients) if file.joined and file.joined.sha256 else None
    in_use: list[Factor | Term] = [*table.strata, *table.covariates, *endpoint.table.terms.values()]
    description = Description(
        name=endpoint.name,
        label=endpoint.label,
        plan=plan.with_keys(**{key: getattr(roles, key) for key in LISTS}, patients=patients),
        design=endpoint.design,
        tests=endpoint.tests,
        primary=advice.primary,
        instead=advice.to_run,
        subgroup_test=endpoint.subgroup_test,
        hypotheses={own.node: (own.hypothesis, own.test) for own in stated if own.hypothesis},
        curves=curves,
        arms_in_file=count_arms(file, roles),
        selections=chosen,
        has_order=bool(table.ordered_by or plan.rows_in_order),
        randomized=dict(zip(names, table.randomized, strict=True)),
        gaps={c.name: n for c in in_use if (n := int(table.gaps_in(c).sum()))},
        statuses=table.statuses,
        unit=table.units.analysed or "",
        time_name=table.time_name,
        event_label=plan.event_label or file.given_label(roles.status).label,
        titles={
            name: file.label_of(name) or file.label_of(column_of_subgroup(file, name))
            for name in (*roles.analysed, *roles.subgroups, table.time_name)
        },
        dates=endpoint.calendar.texts if endpoint.calendar else [],
        date_unit=endpoint.calendar.unit if endpoint.calendar else "",
        forecast_assumes=assumed,
        sets={
            name: joined(selection.text for selection in conditions)
            for name, conditions in sets.items()
        },
    )
    look = len(plan.looks) or None
    return description, [record._replace(endpoint=endpoint.name, look=look) for record in records]


def _goes_on(endpoint: Endpoint, decisions: Decisions) -> bool:
    """Whether a further look could decide one of its primary results, or any if it has none."""
    own = [planned for planned in decisions if planned.endpoint is endpoint]
    return any(decisions[planned].is_open for planned in [c for c in own if c.is_primary] or own)


def _read(
    data: Any, plans: Plans, hypotheses: Mapping[str, PlannedHypothesis]
) -> tuple[Source, dict[str, list[Plan]]]:
    """The table, and for each endpoint the plans of its hypotheses."""
    first, *_ = every = plans.by_endpoint.values()
    own = {n: plan_of(h, plans.by_endpoint[h.endpoint or ""]) for n, h in hypotheses.items()}
    names = [name for plan in every for name in plan.columns.names]
    for name, plan in own.items():
        with of_hypothesis(name):
            names += plan.columns.names
    keeps_all = any(plan.has_plugin_test for plan in (*every, *own.values()))
    source = read_trial(data, first.columns, names, keeps_all)
    by_endpoint = defaultdict(list)
    for name, plan in own.items():
        with of_hypothesis(name):
            check_columns_of_tests(source, plan)
            with about("where"):
                require_columns(plan.where, source)
        by_endpoint[hypotheses[name].endpoint or ""].append(plan)
    return source, by_endpoint


def analyze_plans(data: Any, plans: Plans, kind: type[AnyResults]) -> AnyResults:
    """`data` is a DataFrame or a path."""
    endpoints, descriptions, records = {}, {}, list[Record]()
    decisions: dict[PlannedComparison, Decision] = {}
    timelines: dict[str, Any] = dict.fromkeys(plans.by_endpoint)

    @contextmanager
    def within(endpoint: str) -> Iterator[None]:
        with plans.locating(endpoint), concerning(Scope(endpoint)):
            yield

    with taking_notes() as notes:
        with within(""):
            hypotheses = checked_hypotheses(plans.by_endpoint)
            source, of_hypotheses = _read(data, plans, hypotheses)
        for name, plan in plans.by_endpoint.items():
            with within(name):
                endpoints[name] = read = Endpoint.read(
                    name, source, plan, of_hypotheses[name], timelines
                )
                timelines[name] = read.table, read.calendar
                read.note_assumptions()
        if len({endpoint.label for endpoint in endpoints.values()}) < len(endpoints):
            raise InputError("two endpoints have the same label; give each its own `label`")
        with within(""):
            comparisons = comparisons_of(endpoints, hypotheses)
        for planned in comparisons:
            with within(planned.endpoint.name):
                require_imputable(planned)
        # The families of one endpoint are run together, so that they share their reruns.
        for name, group in groupby(families_of(comparisons), lambda family: family.endpoint):
            with within(name):
                families = list(group)
                decisions |= (decide_at_looks if families[0].plan.looks else decide_once)(families)
        _note_close_calls(decisions)
        for planned in comparisons:
            with within(planned.endpoint.name):
                records += _records_of(planned, decisions)
        for name, endpoint in endpoints.items():
            with within(name):
                descriptions[name], own = _describe(endpoint, comparisons, decisions)
                records += own
    files = [(table.name, table.sha256) for table in (source, source.joined) if table]
    return kind(records, notes, descriptions, files)
