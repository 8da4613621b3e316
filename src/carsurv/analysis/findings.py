"""All that an analysis found, as plain data."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import pandas as pd

from carsurv.analysis.plan import Plan
from carsurv.analysis.records import (
    AfterStopping,
    HazardRatio,
    HypothesisResult,
    LookResult,
    OverallTest,
    TestResult,
)
from carsurv.analysis.survival_curve import SurvivalCurve
from carsurv.inference.testing.naming import from_argument
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.patients.rows import endpoint_label

_PACKAGES = ("carsurv", "lifelines", "numpy", "scipy", "pandas", "numba")
FRAMES = "survival", "rmst", "incidence", "proportional_hazards", "subgroups", "interactions"
version_of = cache(version)


class Context(NamedTuple):
    """What was analysed, and how."""

    cohort: Cohort
    """With several arms, the first comparison's."""
    design: Design
    """The whole trial's."""
    plan: Plan
    tests: Mapping[str, Test]
    subgroup_test: Test
    curves: Mapping[str, SurvivalCurve]
    instead: str | None
    """The test to run if none is valid; None if no other would be."""
    endpoint: str
    """Its name in the plan, if it has one."""
    dates: Sequence[str]
    """Those of the looks, as they are shown."""
    date_unit: str
    """What those count, such as "month"; empty if they are calendar dates."""
    is_of_family: bool = False
    """It is one of several comparisons."""


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """In its DataFrames, `failure` is why some of a row's numbers are NaN, or else None."""

    tests: dict[str, TestResult]
    hazard_ratios: dict[str, HazardRatio]
    counts: pd.DataFrame
    """Patients and events by arm, with a row for each stratum."""
    notes: list[str]
    """How the data were read, and what was assumed."""
    warnings: list[str]
    primary: str | None
    """The key of the test to report; None if no test is valid and the user named none."""
    arms: pd.DataFrame
    """By arm: patients, events, follow-up, and quantiles with limits. NaN is "not reached"."""
    survival: pd.DataFrame
    """By arm and time: those at risk, and the share free of the event."""
    rmst: pd.DataFrame
    """By arm and tau: the restricted mean survival time."""
    incidence: pd.DataFrame
    """By arm and time: the cumulative incidence. With competing events it replaces those two."""
    proportional_hazards: pd.DataFrame
    """By model: the test of a trend. A positive statistic means that the hazard ratio rises."""
    subgroups: pd.DataFrame
    """By factor and level: the hazard ratio, with an interval that allows for the design."""
    interactions: pd.DataFrame
    """By factor: the test that its levels have one hazard ratio."""
    baseline: pd.DataFrame
    """By variable, level and arm: a category's patients and share, or a number's summaries."""
    context: Context
    """For carsurv's own reports. It may change in any release."""
    looks: dict[str, list[LookResult]] = field(default_factory=dict)
    """By test, if the trial is monitored. Everything else is then of its last look."""
    after_stopping: dict[str, AfterStopping] = field(default_factory=dict)
    """For each test that has crossed a bound or had its final look."""
    comparisons: Mapping[str, "Findings"] = field(default_factory=dict)
    """With several arms, each against the control. Those then have the tests, ratios and looks."""
    overall: OverallTest | None = None
    """With several arms."""
    endpoints: Mapping[str, "Findings"] = field(default_factory=dict)
    """If the plan has any. Those then have the tests, ratios, looks and comparisons."""
    hypotheses: Mapping[str, HypothesisResult] = field(default_factory=dict)
    """If the plan has any. Those then have the decisions and looks, and every test is nominal."""

    @property
    def parts(self) -> Sequence["Findings"]:
        """Each endpoint's, though there be only one."""
        return list(self.endpoints.values()) or [self]

    @property
    def label(self) -> str:
        """The endpoint's: the plan's, or ADaM's, or else its name. It may have none."""
        context = self.context
        return context.plan.label or endpoint_label(context.cohort.source) or context.endpoint

    @property
    def pairs(self) -> Sequence["Findings"]:
        """Each comparison's, though there be only one."""
        return list(self.comparisons.values()) or [self]

    @property
    def leading(self) -> list[str]:
        """The primary test and those that were asked for; all, if there are no such."""
        asked = filter(None, [self.primary, *self.context.plan.chosen])
        return list(dict.fromkeys(asked)) or list(self.context.tests)

    @property
    def primary_test(self) -> Test | None:
        """For carsurv's own reports, as `context` is."""
        return self.context.tests.get(self.primary or "")

    @property
    def provenance(self) -> dict[str, Any]:
        """The `file` and its `sha256` (None for a DataFrame), the `seed`, and the `versions`."""
        source = self.context.cohort.source
        versions = {"Python": platform.python_version()} | {n: version_of(n) for n in _PACKAGES}
        tests = [test for part in self.parts for test in part.context.tests.values()]
        tests += from_argument(sorted({each.test for each in self.hypotheses.values()})).values()
        used: list[Any] = [self.context.design, *(test.statistic for test in tests)]
        versions |= {f"plug-in {each.method}": each.version for each in used if each.is_plugin}
        file = {"file": source.name if source.sha256 else None, "sha256": source.sha256}
        return file | {"seed": self.context.plan.seed, "versions": versions}
