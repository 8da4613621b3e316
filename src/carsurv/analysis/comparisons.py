"""A plan as one list of comparisons: endpoints × arms × populations × tests, with their graphs.

A user's hypotheses are one family. Without them, each test's arms on one endpoint are a family,
with the graph of the plan's `multiplicity`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic_core import PydanticCustomError

from carsurv.analysis.contrast import Contrast
from carsurv.analysis.endpoint import Endpoint, refuse_unusable
from carsurv.analysis.plan import Plan, PlannedHypothesis
from carsurv.analysis.records import AfterStopping, LookResult, TestResult
from carsurv.analysis.testing import counts_for, credible_pvalues, run_once, straddles
from carsurv.common.errors import (
    InputError,
    about,
    argument,
    argument_mistake,
    keys_and_cause,
    listing,
)
from carsurv.common.notes import Scope, concerning
from carsurv.common.settings import explain
from carsurv.decisions.family import Family
from carsurv.decisions.stopping import SequentialTest
from carsurv.inference.result import Result
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats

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

Decided = TypeVar("Decided")


@dataclass(frozen=True, eq=False)
class PlannedComparison:
    """One test of one arm against the control, on one endpoint and in one population."""

    endpoint: Endpoint
    contrast: Contrast
    method: str
    """The test, as the user wrote it."""
    test: Test
    node: str = ""
    """Its name in its family's graph."""
    hypothesis: PlannedHypothesis | None = None
    """With its spending, futility rule and planned events. None if it decides nothing."""
    is_stated: bool = False
    """It is one of the user's `hypotheses`."""

    @property
    def scope(self) -> Scope:
        return self.contrast.scope._replace(hypothesis=self.node if self.is_stated else "")

    @property
    def is_primary(self) -> bool:
        """It is a hypothesis or, in a plan with none, of its endpoint's primary test."""
        is_chosen = self.method == self.endpoint.advice.primary
        return self.is_stated or (is_chosen and not self.endpoint.plan.hypotheses)

    @property
    def estimator(self) -> Test | None:
        """The plan's `estimate` serves the primary test, and a hypothesis about the same effect."""
        for test in self.endpoint.plan.estimating.values():
            is_alike = self.is_stated and test.statistic.estimand == self.test.statistic.estimand
            if test != self.test and (is_alike or self.method == self.endpoint.advice.primary):
                return test
        return None

    def with_estimate(self, result: TestResult, contrast: Contrast) -> TestResult:
        """The result with the estimate of any `estimator` in place of its own."""
        if self.estimator is None:
            return result
        [(name, other)] = run_once(contrast, self.endpoint.plan.estimating).items()
        numbers = {key: getattr(other, key) for key in ("estimand", "estimate", "lower", "upper")}
        failure = other.estimate_failure or other.failure
        return replace(result, **numbers, estimate_failure=failure, estimate_by=name)

    def nominal(self) -> "Decision":
        """For one that is in no family. Its endpoint's other tests are run with it."""
        return Decision(run_once(self.contrast, self.endpoint.tests)[self.method], self.contrast)


class Decision(NamedTuple):
    """What its family makes of one comparison."""

    result: TestResult
    """The nominal one, without its validity."""
    contrast: Contrast
    """As it stood when it gave that result."""
    adjusted_pvalue: float | None = None
    too_close: bool = False
    looks: Sequence[LookResult] = ()
    after_stopping: AfterStopping | None = None
    is_open: bool = False
    bounds: Sequence[dict[str, Any]] = ()
    deciding_look: int | None = None
    """The look whose z has crossed, or else its latest."""
    nominal_alpha: Callable[[], float] | None = None
    """It gives the greatest p-value that would reject there, while the others keep theirs."""


Decisions = Mapping[PlannedComparison, Decision]


class ComparisonFamily(NamedTuple):
    """The comparisons that share alpha."""

    members: list[PlannedComparison]

    @property
    def plan(self) -> Plan:
        return self.members[0].contrast.plan

    @property
    def endpoint(self) -> str:
        """Empty for the user's hypotheses, which are the whole plan's."""
        return "" if self.members[0].is_stated else self.members[0].endpoint.name

    @property
    def hypotheses(self) -> dict[str, PlannedHypothesis]:
        return {member.node: member.hypothesis for member in self.members if member.hypothesis}

    @property
    def resample_counts(self) -> list[int]:
        """Those that its slowest test may take on its largest contrast."""
        tests = [member.test for member in self.members]
        contrasts = [member.contrast for member in self.members]
        slowest = max(
            tests, key=lambda t: (t.resamples, t.statistic.is_plugin, t.variance.is_exact)
        )
        return counts_for(
            slowest, max(contrasts, key=lambda contrast: len(contrast.randomized.rows))
        )

    def with_results(
        self,
        results: Sequence[Sequence[Result]],
        sequential_tests: Sequence[SequentialTest] | None = None,
    ) -> Family:
        first = self.members[0]
        shares, rule = first.endpoint.design.shares, self.plan.rule
        return Family(
            first.method,
            self.hypotheses,
            results,
            shares,
            rule,
            sequential_tests,
            obeys_futility=False,
        )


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
        if any(getattr(plan, key) != getattr(first, key) for plan in others):
            cause = f"with `hypotheses`, all the endpoints have the same `{key}`"
            raise argument_mistake(cause, "endpoints")
    found = {}
    for name, stated in (first.hypotheses or {}).items():
        with of_hypothesis(name):
            found[name] = _filled(name, stated, plans)
    return found


def plan_of(hypothesis: PlannedHypothesis, plan: Plan) -> Plan:
    """Its endpoint's, with only its own conditions and test."""
    own = {"where": hypothesis.where, "primary": hypothesis.test}
    return plan.with_keys(**own, tests=(), subgroups=(), baseline=())


def _arm_of(hypothesis: PlannedHypothesis, endpoint: Endpoint) -> int:
    names = listing(endpoint.arm_names[1:])
    if hypothesis.arm is None and len(endpoint.compared) > 1:
        raise InputError(f"name its `arm`: one of {names}")
    with about("arm"):
        arm = (
            endpoint.compared[0] if hypothesis.arm is None else endpoint.arms.named(hypothesis.arm)
        )
    if arm not in endpoint.compared:
        raise argument_mistake(f"the arms to compare with the control are {names}", "arm")
    return endpoint.compared.index(arm) + 1


def _stated(name: str, hypothesis: PlannedHypothesis, endpoint: Endpoint) -> PlannedComparison:
    """With its endpoint's patients and a test that is run on them, it shares their fits."""
    if not (stated := hypothesis.test or endpoint.advice.primary):
        raise InputError(f"no test is valid here, so name its `test`, or {argument('primary')}")
    plan = plan_of(hypothesis.changed(test=stated), endpoint.plan)
    arm = _arm_of(hypothesis, endpoint)
    [(method, test)] = plan.planned.items()
    refuse_unusable(plan.planned, endpoint.design, bool(plan.looks), "primary")
    endpoint.require_allocation([test])
    contrast = endpoint.contrasts[arm - 1]
    if hypothesis.where or method not in endpoint.tests:
        with concerning(contrast.scope._replace(hypothesis=name)):
            table = endpoint.table_for(plan, hypothesis.where)
        contrast = endpoint.contrast(table, arm, plan, name)
    return PlannedComparison(endpoint, contrast, method, test, name, hypothesis, is_stated=True)


def _graph_of_arms(endpoint: Endpoint) -> Iterator[tuple[str, PlannedHypothesis | None]]:
    plan = endpoint.plan
    graph = plan.rule._replace(hypotheses={}).filled([""], len(endpoint.arm_names))
    for node, stated in graph.items():
        hypothesis = PlannedHypothesis.model_construct(
            **dict(stated),
            planned_hazard_ratio=plan.planned_hazard_ratio,
            used_bounds=plan.used_bounds,
        )
        yield node, None if plan.hypotheses else hypothesis


def comparisons_of(
    endpoints: Mapping[str, Endpoint], hypotheses: Mapping[str, PlannedHypothesis]
) -> list[PlannedComparison]:
    comparisons = [
        PlannedComparison(endpoint, contrast, method, test, *node)
        for endpoint in endpoints.values()
        for contrast, node in zip(endpoint.contrasts, _graph_of_arms(endpoint), strict=True)
        for method, test in endpoint.tests.items()
    ]
    for name, hypothesis in hypotheses.items():
        with of_hypothesis(name):
            comparisons.append(_stated(name, hypothesis, endpoints[hypothesis.endpoint or ""]))
    return comparisons


def families_of(comparisons: Iterable[PlannedComparison]) -> list[ComparisonFamily]:
    families: dict[tuple[str, ...], ComparisonFamily] = {}
    for comparison in comparisons:
        if comparison.hypothesis:
            key = () if comparison.is_stated else (comparison.endpoint.name, comparison.method)
            families.setdefault(key, ComparisonFamily([])).members.append(comparison)
    return list(families.values())


def until_clear(
    families: Sequence[ComparisonFamily],
    run: Callable[[Contrast, Mapping[str, Test], int], Mapping[str, Decided]],
    judge: Callable[[int, list[Decided]], bool],
) -> None:
    """Run the families, and again with more resamples those that could still turn on the seed.

    `judge` takes a family's position and what its members gave, and says whether that is clear.
    Each larger set of resamples begins with the smaller.
    """
    unclear = {k: family.resample_counts for k, family in enumerate(families)}
    for count in sorted({*chain(*unclear.values())}):
        due = [k for k, counts in unclear.items() if count in counts]
        tests: dict[Contrast, dict[str, Test]] = defaultdict(dict)
        for member in chain(*(families[k].members for k in due)):
            tests[member.contrast][member.method] = member.test
        found = {contrast: run(contrast, wanted, count) for contrast, wanted in tests.items()}
        for k in due:
            if judge(k, [found[member.contrast][member.method] for member in families[k].members]):
                del unclear[k]


def _adjusted(family: ComparisonFamily, pvalues: Floats) -> Floats:
    """Both are (batch, members)."""
    side = family.plan.alternative
    results = [[Result(p, np.isnan(p), {side: p})] for p in pvalues.T]
    return family.with_results(results).adjusted(side)


def _nominal_alpha(family: ComparisonFamily, pvalues: Floats, member: int, alpha: float) -> float:
    """By bisection, since an adjusted p-value never falls as the nominal one rises."""
    low, high, tried = 0.0, 2 * alpha, pvalues[None].copy()
    for _ in range(40):
        tried[0, member] = middle = (low + high) / 2
        is_rejected = _adjusted(family, tried)[0, member] <= alpha
        low, high = (middle, high) if is_rejected else (low, middle)
    return round(low, 10)


def decide_once(families: Sequence[ComparisonFamily]) -> dict[PlannedComparison, Decision]:
    """For a trial with no looks."""
    decisions = {}

    def judge(k: int, found: list[TestResult]) -> bool:
        members, plan = families[k].members, families[k].plan
        pvalues, errors = np.transpose([(result.pvalue, result.pvalue_mcse) for result in found])
        # A batch of three, since an adjusted p-value never falls as any of the others rises.
        ends = np.vstack([pvalues, credible_pvalues(pvalues, errors)])
        adjusted, least, greatest = _adjusted(families[k], ends)
        alphas = plan.level[1:] if plan.hypotheses else plan.alphas
        close = straddles(least, greatest, alphas)
        for h, (member, result) in enumerate(zip(members, found, strict=True)):
            decisions[member] = Decision(
                replace(result, too_close=close[h]),
                member.contrast,
                adjusted_pvalue=float(adjusted[h]),
                too_close=close[h],
                nominal_alpha=partial(_nominal_alpha, families[k], pvalues, h, alphas[-1]),
            )
        return not any(close)

    until_clear(families, run_once, judge)
    return decisions
