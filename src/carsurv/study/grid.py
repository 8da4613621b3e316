"""Expanding a study into its scenarios and cells."""

from collections.abc import Iterator
from itertools import product
from math import prod

from carsurv.cases.scenario import Scenario
from carsurv.study.cells import Cell
from carsurv.study.model import StudyFile


def _parameter_grids(
    file: StudyFile, study: str
) -> Iterator[tuple[str, dict[str, tuple[float, ...]]]]:
    for choice in file.studies[study].cases:
        for name, overrides in choice.items():
            yield name, file.cases[name].parameters | overrides


def count_cells(file: StudyFile, study: str) -> int:
    """The size of the grid, without making it."""
    settings = file.studies[study]
    count = sum(prod(map(len, grids.values())) for _, grids in _parameter_grids(file, study))
    return count * len(settings.designs) * len(settings.n) * len(settings.thetas)


def scenarios(file: StudyFile, study: str) -> list[Scenario]:
    return [
        Scenario(name, file.cases[name], dict(zip(grids, values, strict=True)))
        for name, grids in _parameter_grids(file, study)
        for values in product(*grids.values())
    ]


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
