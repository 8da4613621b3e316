"""All that an analysis found: its records, its notes, and views of them. It holds no patient."""

import platform
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib.metadata import version
from itertools import groupby
from typing import Any, Self, get_args

import pandas as pd

from carsurv.analysis.by_arm import SurvivalCurve
from carsurv.analysis.plan import Plan, PlannedHypothesis
from carsurv.analysis.records import (
    AfterStopping,
    HazardRatio,
    HypothesisResult,
    LookResult,
    OfContrast,
    OfOneArm,
    OverallTest,
    Record,
    Sensitivity,
    TestResult,
    TippingPoint,
)
from carsurv.common.notes import Note, Scope
from carsurv.common.text import joined
from carsurv.data.columns.labels import arm_name
from carsurv.data.patients.rows import Selection
from carsurv.data.patients.status import Statuses
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design

_PACKAGES = ("carsurv", "lifelines", "numpy", "scipy", "pandas", "numba")
_ESTIMATE = ["estimate", "se", "lower", "upper"]
_COUNTS = ["control_patients", "control_events", "treated_patients", "treated_events"]
# For each DataFrame: its index, by the fields of a record that give it, and its columns.
_FRAMES = {
    "arms": ({"arm": "arm"}, None),
    "survival": ({"arm": "arm", "time": "time"}, ["at_risk", *_ESTIMATE, "failure"]),
    "rmst": ({"arm": "arm", "time": "tau"}, [*_ESTIMATE, "failure"]),
    "incidence": ({"arm": "arm", "time": "time"}, ["at_risk", *_ESTIMATE, "competing", "failure"]),
    "proportional_hazards": ({"method": "model"}, ["statistic", "chi_square", "pvalue", "failure"]),
    "subgroups": (
        {"subgroup": "factor", "level": "level"},
        [*_COUNTS, "estimate", "lower", "upper", "log_estimate", "log_se", "failure"],
    ),
    "interactions": ({"subgroup": "factor"}, ["chi_square", "df", "pvalue", "failure"]),
    "censoring": ({"level": "reason", "arm": "arm"}, ["patients", "share", "left_early"]),
    "baseline": (
        {"subgroup": "variable", "level": "level", "arm": "arm"},
        ["patients", "missing", "share", "mean", "sd", "median", "q25", "q75"],
    ),
}

version_of = cache(version)


@dataclass(frozen=True, eq=False)
class Description:
    """What was done for one endpoint, and what things are called."""

    name: str
    label: str
    plan: Plan
    """With its lists of columns taken apart."""
    design: Design
    tests: Mapping[str, Test]
    primary: str | None
    instead: str | None
    """The test to run if none is valid; None if no other would be."""
    subgroup_test: Test
    hypotheses: Mapping[str, tuple[PlannedHypothesis, Test]]
    """Its own, with what they take from it."""
    curves: Mapping[str, SurvivalCurve]
    """By arm, the control's first."""
    arms_in_file: int
    selections: Sequence[Selection]
    has_order: bool
    """The order of arrival is known."""
    randomized: Mapping[str, int]
    """By arm: the file's patients, whether or not they are analysed."""
    gaps: Mapping[str, int]
    """The analysed patients who lack each factor or term that any do."""
    statuses: Statuses
    unit: str
    time_name: str
    event_label: str
    titles: Mapping[str, str]
    """The labels of the columns and the cuts that have one."""
    dates: Sequence[str]
    """Those of the looks, as they are shown."""
    date_unit: str
    """What those count, such as "month"; empty if they are calendar dates."""
    forecast_assumes: Sequence[str]
    """Sentences for any forecast of the looks to come."""
    sets: Mapping[str, str]
    """Each further analysis set's conditions, in words."""


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """Those of a trial, or of one of its endpoints or comparisons."""

    records: Sequence[Record]
    remarks: Sequence[Note]
    descriptions: Mapping[str, Description]
    """By endpoint. If the plan names none, there is one with no name."""
    files: Sequence[tuple[str, str | None]]
    """The name and SHA-256 of the table, and of any that was joined to it. A DataFrame has none."""
    is_of_endpoint: bool = False
    is_of_family: bool = False
    """It is one of several comparisons."""

    @property
    def about(self) -> Description:
        """With several endpoints, the first."""
        return next(iter(self.descriptions.values()))

    @property
    def settings(self) -> Plan:
        return self.about.plan

    @property
    def label(self) -> str:
        return self.about.label

    @cached_property
    def endpoints(self) -> dict[str, Self]:
        """If the plan has any. Those then have the tests, ratios, looks and comparisons."""
        return {
            name: replace(
                self,
                records=[r for r in self.records if r.endpoint == name and not r.hypothesis],
                remarks=[n for n in self.remarks if n.scope.is_about(endpoint=name)],
                descriptions={name: about},
                is_of_endpoint=True,
            )
            for name, about in self.descriptions.items()
            if name and not self.is_of_endpoint
        }

    def _comparison(self, control: str, arm: str) -> Self:
        def is_kept(record: Record) -> bool:
            arms = (control, arm) if record.table in get_args(OfOneArm) else (arm,)
            return record.arm in arms and not record.hypothesis

        curves = {name: self.about.curves[name] for name in (control, arm)}
        return replace(
            self,
            records=[*filter(is_kept, self.records)],
            remarks=[remark for remark in self.remarks if remark.scope.is_about(arm=arm)],
            descriptions={self.about.name: replace(self.about, curves=curves)},
            is_of_family=True,
        )

    @cached_property
    def comparisons(self) -> dict[str, Self]:
        """With several arms, each against the control. Those then have the tests and looks."""
        control, *treated = self.about.curves
        is_split = len(treated) > 1 and not self.endpoints
        return {arm: self._comparison(control, arm) for arm in treated if is_split}

    @property
    def randomized(self) -> int:
        """The file's patients in these arms, whether or not they are analysed."""
        return sum(self.about.randomized[arm] for arm in self.about.curves)

    @property
    def parts(self) -> list[Self]:
        """Each endpoint's, though there be only one."""
        return list(self.endpoints.values()) or [self]

    @property
    def pairs(self) -> list[Self]:
        """Each comparison's, though there be only one."""
        return list(self.comparisons.values()) or [self]

    def _records_of(self, table: str, hypothesis: str = "") -> list[Record]:
        return [r for r in self.records if r.table == table and r.hypothesis == hypothesis]

    def _own(self, table: str) -> list[Record]:
        return [] if self.endpoints or self.comparisons else self._records_of(table)

    @cached_property
    def tests(self) -> dict[str, TestResult]:
        return {record.method: record.values for record in self._own("tests")}

    @cached_property
    def hazard_ratios(self) -> dict[str, HazardRatio]:
        return {record.method: record.values for record in self._own("hazard_ratios")}

    @cached_property
    def looks(self) -> dict[str, list[LookResult]]:
        """By test, if the trial is monitored. Everything else is then of its last look."""
        by_test = groupby(self._own("looks"), lambda record: record.method)
        return {method: [record.values for record in records] for method, records in by_test}

    @cached_property
    def after_stopping(self) -> dict[str, AfterStopping]:
        """For each test that has crossed a bound or had its final look."""
        return {record.method: record.values for record in self._own("after_stopping")}

    @property
    def sensitivity(self) -> list[Sensitivity]:
        """With `sets` or a `tipping_point`: the primary result, and then its other analyses."""
        return [record.values for record in self._own("sensitivity")]

    @property
    def tipping_point(self) -> TippingPoint | None:
        return next((record.values for record in self._own("tipping_point")), None)

    @property
    def overall(self) -> OverallTest | None:
        """With several arms."""
        return self._records_of("overall")[0].values if self.comparisons else None

    def _hypothesis(self, record: Record) -> HypothesisResult:
        tables = "tests", "looks", "bounds", "after_stopping", "sensitivity", "tipping_point"
        [result], looks, bounds, stopped, sensitivity, tipping = (
            [own.values for own in self._records_of(table, record.hypothesis)] for table in tables
        )
        return HypothesisResult(
            **record.values,
            endpoint=record.endpoint,
            arm=record.arm,
            test=record.method,
            result=result,
            looks=looks,
            bounds=bounds,
            after_stopping=next(iter(stopped), None),
            sensitivity=sensitivity,
            tipping_point=next(iter(tipping), None),
        )

    @cached_property
    def hypotheses(self) -> dict[str, HypothesisResult]:
        """If the plan has any. Those then have the decisions and looks, and a test is nominal."""
        return {r.hypothesis: self._hypothesis(r) for r in self.records if r.table == "hypotheses"}

    @property
    def primary(self) -> str | None:
        """The key of the test to report; None if no test is valid and the user named none."""
        return None if self.endpoints else self.about.primary

    @property
    def primary_test(self) -> Test | None:
        return self.about.tests.get(self.primary or "")

    @property
    def leading(self) -> list[str]:
        """The primary test and those that were asked for; all, if there are no such."""
        asked = filter(None, [self.primary, *self.settings.asked_tests])
        return list(dict.fromkeys(asked)) or list(self.about.tests)

    def _stacked(self, table: str) -> pd.DataFrame:
        frames = {name: getattr(endpoint, table) for name, endpoint in self.endpoints.items()}
        used = {name: frame for name, frame in frames.items() if not frame.empty}
        return pd.concat(used or frames, names=["endpoint"])

    def _frame(self, table: str) -> pd.DataFrame:
        if self.endpoints:
            return self._stacked(table)
        if self.comparisons and table in get_args(OfContrast):
            by_arm = {arm: getattr(pair, table) for arm, pair in self.comparisons.items()}
            return pd.concat(by_arm, names=["arm"])
        index, columns = _FRAMES[table]
        rows = [
            {name: getattr(record, key) for key, name in index.items()} | record.values
            for record in self._records_of(table)
        ]
        frame = pd.DataFrame(rows, columns=columns and [*index.values(), *columns])
        return frame.set_index([*index.values()])

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Patients and events by arm, with a row for each stratum."""
        if self.endpoints:
            return self._stacked("counts")
        records, columns = self._records_of("counts"), {}
        for k, arm in enumerate(self.about.curves):
            own = [record for record in records if record.arm == arm]
            start = "control" if not k else f"treated_{k}" if self.comparisons else "treated"
            for key in ("patients", "events"):
                columns[f"{start}_{key}"] = [record.values[key] for record in own]
        counts = pd.DataFrame(columns, pd.Index([record.level for record in own], name="stratum"))
        return counts[counts.any(axis=1)]

    @cached_property
    def arms(self) -> pd.DataFrame:
        """By arm: patients, events, follow-up, and quantiles with limits. NaN is not reached."""
        return self._frame("arms")

    @cached_property
    def survival(self) -> pd.DataFrame:
        """By arm and time: those at risk, and the share free of the event."""
        return self._frame("survival")

    @cached_property
    def rmst(self) -> pd.DataFrame:
        """By arm and tau: the restricted mean survival time."""
        return self._frame("rmst")

    @cached_property
    def incidence(self) -> pd.DataFrame:
        """By arm and time: the cumulative incidence. Competing events have only this."""
        return self._frame("incidence")

    @cached_property
    def proportional_hazards(self) -> pd.DataFrame:
        """By model: the test of a trend. A positive statistic means that the hazard ratio rises."""
        return self._frame("proportional_hazards")

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """By factor and level: the hazard ratio, with an interval that allows for the design."""
        return self._frame("subgroups")

    @cached_property
    def interactions(self) -> pd.DataFrame:
        """By factor: the test that its levels have one hazard ratio."""
        return self._frame("interactions")

    @cached_property
    def censoring(self) -> pd.DataFrame:
        """By reason and arm: the patients who were censored, and whether they left early."""
        return self._frame("censoring")

    @cached_property
    def forecast(self) -> pd.DataFrame:
        """At an interim analysis, by the events of each look to come: its date, with limits."""
        if self.endpoints:
            return self._stacked("forecast")
        names = {"date": "date", "date_lower": "lower", "date_upper": "upper", "chance": "chance"}
        rows = [record.values for record in self._records_of("forecast")]
        return (
            pd.DataFrame(rows, columns=["events", *names]).set_index("events").rename(columns=names)
        )

    @cached_property
    def baseline(self) -> pd.DataFrame:
        """By variable, level and arm: a category's patients and share, or a number's summaries."""
        return self.parts[0]._frame("baseline")

    def _whose(self, scopes: Sequence[Scope]) -> str:
        """The parts that a note was taken for, in the fewest words; empty if those are all."""
        parts = [(n, arm) for n, about in self.descriptions.items() for arm in [*about.curves][1:]]
        covered = [part for part in parts if any(scope.is_about(*part) for scope in scopes)]
        if covered == parts:
            return ""
        names = []
        for endpoint, arm in covered:
            label = self.descriptions[endpoint].label
            if all(part in covered for part in parts if part[0] == endpoint):
                names.append(label)
            elif all(part in covered for part in parts if part[1] == arm):
                names.append(arm_name(arm))
            else:
                names.append(f"{arm_name(arm)} in {label}")
        for endpoint, arm, hypothesis in scopes:
            if hypothesis and (endpoint, arm) not in covered:
                names.append(self.hypotheses[hypothesis].label)
        return joined(dict.fromkeys(names))

    def _said(self, is_warning: bool) -> list[str]:
        scopes = defaultdict(list)
        for remark in self.remarks:
            if remark.is_warning == is_warning:
                scopes[remark._replace(scope=Scope())].append(remark.scope)
        said = ((self._whose(where), remark.text) for remark, where in scopes.items())
        return [f"For {whose}: {text}" if whose else text for whose, text in said]

    @cached_property
    def notes(self) -> list[str]:
        """How the data were read, and what was assumed. Each is said once."""
        return self._said(is_warning=False)

    @cached_property
    def warnings(self) -> list[str]:
        return self._said(is_warning=True)

    @property
    def provenance(self) -> dict[str, Any]:
        """The `file` and its `sha256` (None for a DataFrame), the `seed`, and the `versions`.

        After a join, `patients` has the first two for the second table.
        """
        versions = {"Python": platform.python_version()} | {n: version_of(n) for n in _PACKAGES}
        used: list[Any] = [self.about.design]
        for about in self.descriptions.values():
            tests = *about.tests.values(), *(test for _, test in about.hypotheses.values())
            used += [test.statistic for test in tests]
        versions |= {f"plug-in {part.method}": part.version for part in used if part.is_plugin}
        file, *joined = ({"file": sha256 and name, "sha256": sha256} for name, sha256 in self.files)
        found: dict[str, Any] = file | ({"patients": joined[0]} if joined else {})
        return found | {"seed": self.settings.seed, "versions": versions}
