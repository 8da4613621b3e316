"""The versions of the parts that a stored number depends on.

A stored result holds for as long as these stay the same, whatever else is edited. Whoever changes
the numbers that a part gives raises its version; the tests of the released numbers see to that.
"""

import hashlib
import inspect
from functools import cache
from pathlib import Path
from typing import TypeAlias

from carsurv.inference.statistics.adjusted import Adjusted
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import AtMargin
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Case
from carsurv.simulation.cases.draws import DISTRIBUTIONS

# What every simulation shares: the streams, the functions of expressions, the stages, the sorting
# of risk sets and the Cox fit.
CORE = 1
# The dates that accrual rates give, and what a test stores at each of several looks.
ACCRUAL = 1
LOOKS = 3
# The log-rank test's score at an effect, which gives its estimate and its margin.
SCORE_AT_EFFECT = 2
# The columns of a flexible adjustment, and their shrinkage.
FLEXIBLE = 1
# How a file is read and its rows are drawn, and how its Cox model is fitted.
POPULATION = 1
FITTED_MODEL = 2
# The estimates of large-sample limits and of true effects, and the tables of imbalances and of
# balance.
THEORY = 1
TRUTH = 2
IMBALANCE = 1
BALANCE = 1

Versions: TypeAlias = dict[str, int | str]
"""By the part's name, such as `design urn`."""


@cache
def _file_digest(kind: type) -> str:
    return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()[:16]


def version_of(kind: type) -> int | str:
    """A class's own `version`. Without one, any edit to its file counts, as does its parent's."""
    return vars(kind).get("version") or f"{getattr(kind, 'version', 0)}+{_file_digest(kind)}"


def of_case(case: Case) -> Versions:
    used: Versions = {"core": CORE}
    used |= {f"draw {name}": DISTRIBUTIONS[name].version for name in case.draws}
    if case.population:
        used["population"] = POPULATION
    if case.population and case.population.model and case.is_fitted:
        used["fitted model"] = FITTED_MODEL
    if case.accrual:
        used["accrual"] = ACCRUAL
    if case.looks > 1:
        used["looks"] = LOOKS
    return used


def of_design(design: Design) -> Versions:
    return {f"design {design.method}": version_of(type(design))}


def of_test(test: Test) -> Versions:
    used = {
        f"statistic {test.statistic.method}": version_of(type(test.statistic)),
        f"variance {test.variance.name}": version_of(type(test.variance)),
    }
    if test.adjusted:
        used["adjustment"] = Adjusted.version
    if test.flexible:
        used["flexible adjustment"] = FLEXIBLE
    if test.margin is not None:
        used["margin"] = AtMargin.version
    if isinstance(test.statistic, LogRank) and (test.estimates or test.margin is not None):
        used["score at an effect"] = SCORE_AT_EFFECT
    return used
