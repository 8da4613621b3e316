"""Deciding a plan's graph of hypotheses on a real trial."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pydantic_core import PydanticCustomError

from carsurv.analysis.advice import Advice
from carsurv.analysis.findings import Findings
from carsurv.analysis.monitoring import Monitor, Monitored
from carsurv.analysis.plan import Plan, PlannedHypothesis
from carsurv.analysis.prepared import Member, Members, Prepared, prepare
from carsurv.analysis.records import HypothesisResult, LookResult, TestResult
from carsurv.analysis.testing import at_last_look, run_family
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, argument_mistake, keys_and_cause, listing
from carsurv.common.settings import explain
from carsurv.decisions.levels import bound_rows
from carsurv.inference.testing.test import Test
from carsurv.reading.columns.labels import positions_of, read_labels
from carsurv.reading.patients.settings import condition_texts
from carsurv.reading.source import Source

_OF_WHOLE_GRAPH = (
    *("looks", "earlier_looks", "final", "alpha", "alternative", "look_back", "confidence"),
    "resamples",
)
_FOR_LOOKS = (
    "looks",
    "spending",
    "futility",
    "planned_events",
    "planned_hazard_ratio",
    "used_bounds",
    "rejected_at",
)


class Endpoint(NamedTuple):
    source: Source
    trial: Prepared
    findings: Findings


@contextmanager
def of_hypothesis(name: str) -> Iterator[None]:
    """Within this, a mistake is that hypothesis's."""
    try:
        yield
    except PydanticCustomError as error:
        (_, *keys), cause = explain(error)
        raise argument_mistake(cause, "hypotheses", *keys, place=f"{name}: ") from None
    except InputError as error:
        inner, cause = keys_and_cause(error)
        own = ["test" if key == "primary" else key for key in inner[:1]]
        raise argument_mistake(cause, "hypotheses", name, *own, place=f"{name}: ") from None


def _filled(name: str, stated: PlannedHypothesis, plans: Mapping[str, Plan]) -> PlannedHypothesis:
    """What it does not state is its endpoint's. A population has planned events of its own."""
    endpoint = stated.endpoint_among(name, list(plans))
    plan, rule = plans[endpoint], plans[endpoint].rule
    for key in (key for key in _FOR_LOOKS if getattr(stated, key) and not plan.looks):
        raise argument_mistake(f"this is for monitoring, which needs {argument('looks')}", key)
    planned = stated.planned_events or (None if stated.where else plan.planned_events)
    if plan.looks and not planned and len(stated.looks or ()) != 1:
        raise InputError("with several looks it needs its `planned_events`")
    spending, futility = stated.spending or rule.spending, stated.futility or rule.futility
    ratio = stated.planned_hazard_ratio or plan.planned_hazard_ratio
    filled = stated.changed(endpoint=endpoint, spending=spending, futility=futility)
    return filled.changed(planned_events=planned, planned_hazard_ratio=ratio)


def checked_hypotheses(plans: Mapping[str, Plan]) -> dict[str, PlannedHypothesis]:
    """What can be checked before any data are read. The `plans` are by endpoint."""
    first, *others = plans.values()
    for key in _OF_WHOLE_GRAPH if first.hypotheses else ():
        if any(getattr(each, key) != getattr(first, key) for each in others):
            cause = f"with `hypotheses`, all the endpoints have the same `{key}`"
            raise argument_mistake(cause, "endpoints")
    found = {}
    for name, stated in (first.hypotheses or {}).items():
        with of_hypothesis(name):
            found[name] = _filled(name, stated, plans)
    return found


def _pair_of(trial: Prepared, arm: Any) -> int:
    names, cohort = [each.arms[1] for each in trial.whole], trial.whole[0]
    if arm is None and len(names) > 1:
        raise InputError(f"name its `arm`: one of {listing(names)}")
    if arm is None:
        return 0
    table, column = cohort.table.with_own_notes(), cohort.columns.treatment
    with about("arm"):
        named = positions_of(table, column, labels := read_labels(table, column), arm)
    for pair, each in enumerate(trial.whole):
        if labels.codes[each.rows[each.treated][0]] in named:
            return pair
    raise argument_mistake(f"the arms to compare with the control are {listing(names)}", "arm")


def _member(hypothesis: PlannedHypothesis, endpoint: Endpoint) -> Member:
    """With its endpoint's patients and a test that was run on them, it shares their fits."""
    source, trial, findings = endpoint
    if not (stated := hypothesis.test or findings.primary):
        raise InputError(f"no test is valid here, so name its `test`, or {argument('primary')}")
    where = *trial.plan.where, *hypothesis.where
    plan = trial.plan.with_keys(where=where, primary=stated, tests=(), subgroups=(), baseline=())
    [(text, test)] = plan.planned.items()
    if hypothesis.where or text not in findings.context.tests:
        # With the ratio that was assumed, which a population's sizes may be too uneven to show.
        trial = prepare(source, plan.with_keys(design=trial.design.settings()))
    return Member(hypothesis, trial, _pair_of(trial, hypothesis.arm), test, text)


def _own_test(member: Member) -> dict[str, Test]:
    assert member.test
    return {member.text: member.test}


def _judged(member: Member, result: TestResult) -> TestResult:
    """With its validity and level."""
    advice = Advice([member.batches], _own_test(member), [{member.text: result}], member.trial.plan)
    return advice.judged(0)[member.text]


def _at_look(member: Member, look: LookResult) -> TestResult:
    then = member._replace(trial=member.trial.up_to_look(look.look))
    results = at_last_look(then.batches, _own_test(then), {then.text: [look]}, then.trial.plan)
    return _judged(then, results[then.text])


def _monitored(members: Members, found: Monitored, plan: Plan) -> Iterator[dict[str, Any]]:
    """What each hypothesis's record has of the looks."""
    family = found.family
    adjusted = family.adjusted_at_looks(plan.level)[0].tolist()
    for h, member in enumerate(members.values()):
        hypothesis, looks, course = member.hypothesis, found.looks[h], family.courses(plan.level)[h]
        rejection = next((look for look in looks if look.crossed), None)
        k = (rejection.crossed_by or rejection.look) - 1 if rejection else int(course.evidence[0])
        k = len(looks) - 1 if looks[k].failure else k  # Its data may be too few to be read.
        weights, null = family.graph.weights_of(h), member.test.null if member.test else 0
        yield {
            "rejected": rejection is not None,
            "look": rejection and rejection.look,
            "is_open": bool(course.is_open[0]),
            "too_close": found.too_close[h],
            "adjusted_pvalue": adjusted[h],
            "result": _at_look(member, looks[k]),
            "result_look": k + 1,
            "looks": [
                look
                for look in looks
                if hypothesis.is_tested_at(look.look - 1)
                or look is rejection
                or look.futile
                or look.final
            ],
            "after_stopping": found.after_stopping[h],
            "bounds": list(bound_rows(family.tracks[h], weights, plan.level, null)),
        }


def _unmonitored(member: Member, result: TestResult, alpha: float) -> dict[str, Any]:
    assert result.adjusted_pvalue is not None
    return {
        "rejected": result.adjusted_pvalue <= alpha,
        "look": None,
        "is_open": False,
        "too_close": result.too_close,
        "adjusted_pvalue": result.adjusted_pvalue,
        "result": _judged(member, replace(result, adjusted_pvalue=None)),
        "result_look": None,
        "looks": [],
        "bounds": [],
    }


def _slowest(test: Test) -> tuple[bool, ...]:
    """It sets how many reruns the family may take."""
    return test.resamples, test.statistic.is_plugin, test.variance.is_exact


def with_hypotheses(
    analysis: Findings,
    hypotheses: Mapping[str, PlannedHypothesis],
    endpoints: Mapping[str, Endpoint],
) -> Findings:
    members, plan = {}, analysis.context.plan
    for name, each in hypotheses.items():
        with of_hypothesis(name):
            members[name] = _member(each, endpoints[each.endpoint or ""])
            endpoints[each.endpoint or ""].trial.require_allocation(
                _own_test(members[name]).values()
            )
    tests = {"the test": max((m.test for m in members.values() if m.test), key=_slowest)}
    notes, warnings = [*analysis.notes], [*analysis.warnings]
    if plan.looks:
        monitor = Monitor(members, plan)
        found = monitor.follow(tests)["the test"]
        decided = list(_monitored(members, found, plan))
        notes += monitor.notes()
        for h, (name, member) in enumerate(members.items()):
            start = f"For {member.hypothesis.label or name}: "
            notes += (start + each for each in monitor.notes_on(h, {"the test": found}))
            warnings += (start + each for each in monitor.warnings_on(h, {"the test": found}))
    else:
        ran = zip(members.values(), run_family(members, tests, plan, plan.level[1:]), strict=True)
        decided = [_unmonitored(m, its["the test"], plan.level[1]) for m, its in ran]

    records = {}
    for (name, member), decision in zip(members.items(), decided, strict=True):
        hypothesis, cohort = member.hypothesis, member.batches.cohort
        endpoint, label = hypothesis.endpoint or "", hypothesis.label or name
        said = endpoints[endpoint].findings.pairs[member.pair]
        notes += [f"For {label}: {t}" for t in cohort.source.notes if t not in said.notes]
        warnings += [f"For {label}: {t}" for t in cohort.source.warnings if t not in said.warnings]
        place = endpoint, cohort.arms[1], condition_texts(hypothesis.where)
        records[name] = HypothesisResult(label, *place, member.text, hypothesis.weight, **decision)
    return replace(analysis, hypotheses=records, notes=notes, warnings=warnings)
