"""A study's grid. A cell is one scenario, design, n and θ, with the tests to run there."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import exp, nan, prod
from typing import Any, NamedTuple

import pandas as pd

from carsurv.common.errors import unknown
from carsurv.common.settings import mistake, number_text
from carsurv.decisions.hypotheses import Hypothesis, Rule
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.study.model import FigureSettings, StudyFile


class StoredTest(NamedTuple):
    """A test on one endpoint and population, at every look and for every arm: what is stored."""

    name: str
    test: Test
    endpoint: str
    where: str = ""

    @property
    def title(self) -> str:
        """Such as `logrank`, `logrank[os]` or `logrank[os; stage == 1]`."""
        target = "; ".join(filter(None, [self.endpoint, self.where]))
        return f"{self.name}[{target}]" if target else self.name


@dataclass(frozen=True, eq=False)
class Cell:
    scenario: Scenario
    design_name: str
    design: Design
    n: int
    theta: float
    tests: Mapping[str, Test]
    """By name, in the order of the summary's rows."""
    rule: Rule = Rule()  # noqa: RUF009 (It is a tuple.)
    """Only its hypotheses' populations and own tests bear on what is simulated and stored."""

    @property
    def coordinates(self) -> tuple[str, str, str, int, float]:
        """The values of `COORDINATES`."""
        scenario = self.scenario
        return scenario.name, scenario.parameter_text, self.design_name, self.n, self.theta

    @cached_property
    def hypotheses(self) -> dict[str, Hypothesis]:
        return self.rule.filled(self.scenario.case.endpoint_names, self.design.arms)

    @property
    def has_named_hypotheses(self) -> bool:
        """They are more than each arm's comparison."""
        return bool(self.rule.hypotheses) or len(self.scenario.case.endpoint_names) > 1

    def run_for(self, test: str, hypothesis: Hypothesis) -> StoredTest:
        """The one that decides a hypothesis in the family of one of the `tests`."""
        own = hypothesis.test
        named_test = (own, self.rule.tests[own]) if own else (test, self.tests[test])
        return StoredTest(*named_test, hypothesis.endpoint or "", hypothesis.where or "")

    def runs_of(self, test: str) -> dict[str, StoredTest]:
        """By title. Every endpoint has one, so that another graph finds what it needs."""
        runs = [
            StoredTest(test, self.tests[test], name) for name in self.scenario.case.endpoint_names
        ]
        if self.rule.hypotheses:
            runs += [self.run_for(test, hypothesis) for hypothesis in self.hypotheses.values()]
        return {run.title: run for run in runs}

    @cached_property
    def runs(self) -> dict[str, StoredTest]:
        return {title: run for test in self.tests for title, run in self.runs_of(test).items()}


COORDINATES = ("case", "parameters", "design", "n", "theta")
SIDES = ("case", "design", "n", "theta", "test")
PARAMETER = "param_"
"""It starts the name of each parameter's column."""


def _parameter_grids(
    file: StudyFile, study: str
) -> Iterator[tuple[str, str, dict[str, tuple[float, ...]]]]:
    """Each case and named scenario, with the values of its parameters."""
    settings = file.studies[study]
    for name, overrides in (pair for choice in settings.cases for pair in choice.items()):
        case = file.cases[name]
        for title, values in (case.scenarios or {"": {}}).items():
            if not (title and settings.scenarios) or title in settings.scenarios:
                grids = case.parameters | overrides | {key: (x,) for key, x in values.items()}
                yield name, title, {key: grids[key] for key in case.parameter_names}


def count_cells(file: StudyFile, study: str) -> int:
    """The size of the grid, without making it."""
    settings = file.studies[study]
    count = sum(prod(map(len, grids.values())) for *_, grids in _parameter_grids(file, study))
    return count * len(settings.designs) * len(settings.n) * len(settings.thetas)


def scenarios(file: StudyFile, study: str) -> list[Scenario]:
    return [
        Scenario(name, file.cases[name], dict(zip(grids, values, strict=True)), title=title)
        for name, title, grids in _parameter_grids(file, study)
        for values in product(*grids.values())
    ]


def shared_parameters(found: Sequence[Scenario]) -> list[str]:
    """Those that all these scenarios have, with more than one value among them."""
    shared = (key for key in found[0].parameters if all(key in s.parameters for s in found))
    return [key for key in shared if len({scenario.parameters[key] for scenario in found}) > 1]


def constant_parameters(found: Sequence[Scenario]) -> list[str]:
    """Those that have one value in all these scenarios, and that no named scenario sets."""
    named = {key for scenario in found for key in scenario.case.set_by_scenarios}
    pairs = (pair for pair in found[0].parameters.items() if pair[0] not in named)
    return [key for key, value in pairs if all(s.parameters.get(key) == value for s in found)]


def crossed_parameters(found: Sequence[Scenario]) -> list[str]:
    """Those of the `shared_parameters` that no named scenario sets."""
    named = {key for scenario in found for key in scenario.case.set_by_scenarios}
    return [key for key in shared_parameters(found) if key not in named]


def drawn_scenarios(file: StudyFile, study: str, figure: FigureSettings) -> list[Scenario]:
    every = scenarios(file, study)
    return [s for case in figure.cases or file.cases_of(study) for s in every if s.name == case]


def side_named(text: str, drawn: Sequence[Scenario]) -> str:
    """What a figure's setting means: one of `SIDES`, or a parameter's column."""
    aliases = {side: side for side in SIDES} | {"scenario": "case", "hazard_ratio": "theta"}
    names = [*dict.fromkeys(key for scenario in drawn for key in scenario.parameters)]
    if text in aliases:
        return aliases[text]
    if (name := text if text in names else text.removeprefix(PARAMETER)) not in names:
        raise mistake(unknown("side of the grid", text, [*SIDES, *names]))
    for scenario in (scenario for scenario in drawn if name not in scenario.parameters):
        raise mistake(f"case {scenario.name!r} has no {name}; leave it out of the figure's `cases`")
    return PARAMETER + name


def cells(file: StudyFile, study: str) -> list[Cell]:
    """The cells, in the order of the summary's rows."""
    settings = file.studies[study]
    tests = {design: file.tests_under(study, design) for design in settings.designs}
    rule = file.rule(study)
    if settings.estimates:
        rule = rule._replace(tests={name: t.with_estimates() for name, t in rule.tests.items()})
        for design, of_design in tests.items():
            tests[design] = {name: test.with_estimates() for name, test in of_design.items()}
    return [
        Cell(scenario, design, file.designs[design], n, theta, tests[design], rule)
        for scenario, design, n, theta in product(
            scenarios(file, study), settings.designs, settings.n, settings.thetas
        )
    ]


@dataclass(frozen=True)
class Dimensions:
    """The columns that spell out a cell's `parameters` and `theta`, in all of a study's tables."""

    parameters: Sequence[str]
    titles: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """The named scenarios, by their `case` and `parameters`."""
    has_ratio: bool = False

    @classmethod
    def of(cls, file: StudyFile, study: str) -> "Dimensions":
        names = [name for case in file.cases_of(study).values() for name in case.parameter_names]
        titles: dict[str, dict[str, str]] = defaultdict(dict)
        for scenario in (scenario for scenario in scenarios(file, study) if scenario.title):
            titles[scenario.name][scenario.parameter_text] = scenario.title
        return cls([*dict.fromkeys(names)], dict(titles), bool(file.studies[study].hazard_ratio))

    @staticmethod
    def values_in(text: str) -> dict[str, float]:
        """Of a cell's `parameters`."""
        return {key: float(x) for key, x in (pair.split("=") for pair in text.split(";") if pair)}

    def _further(self, case: str, text: str, theta: float) -> dict[str, dict[str, Any]]:
        """By the column that they follow."""
        values = self.values_in(text)
        title = {"scenario": self.titles.get(case, {}).get(text, "")} if self.titles else {}
        ratio = {"hazard_ratio": float(number_text(exp(theta)))} if self.has_ratio else {}
        numbers = {PARAMETER + name: values.get(name, nan) for name in self.parameters}
        return {"parameters": title | numbers, "theta": ratio}

    def in_row(self, row: Mapping[str, Any]) -> dict[str, Any]:
        further = self._further(row["case"], row["parameters"], row["theta"])
        whole: dict[str, Any] = {}
        for key, value in row.items():
            whole |= {key: value} | further.get(key, {})
        return whole

    def among(self, columns: Iterable[str]) -> list[str]:
        return [*self.in_row(dict.fromkeys(columns) | {"parameters": "", "theta": 0})]

    def in_frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A test's column keeps its name, if it has one of these."""
        keys = ["case", "parameters", "theta"]
        groups = frame.groupby(keys, observed=True, sort=False).ngroup()
        places = pd.DataFrame(map(self.in_row, frame[keys].drop_duplicates().to_dict("records")))
        further = {key: places[key].array.take(groups) for key in places if key not in frame}
        return frame.assign(**further)[self.among(frame)]
