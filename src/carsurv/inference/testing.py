"""Run named tests on a batch of trials, under one assignment or several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carsurv.inference.registry import TESTS
from carsurv.inference.result import Failure, Result
from carsurv.inference.trials import Question, Trials
from carsurv.numerics.arrays import Flags
from carsurv.randomization.design import Design


class Assignment(NamedTuple):
    design: Design
    treated: Flags
    """(trials, patients)."""
    tests: Sequence[str]


def run_tests(trials: Trials, assignments: Sequence[Assignment]) -> list[dict[str, Result]]:
    """Each assignment's results. The outcomes in `trials` must hold under all of them."""
    wanted = [(each.design, TESTS[name]) for each in assignments for name in each.tests]
    companions = {
        method: (
            tuple(dict.fromkeys(design for design, test in wanted if test.method is method)),
            tuple(dict.fromkeys(test.model for _, test in wanted if test.method is method)),
        )
        for method in {test.method for _, test in wanted}
    }
    no_events = np.count_nonzero(trials.event, axis=1) == 0
    results = []
    for design, treated, names in assignments:
        one_arm = np.count_nonzero(treated, axis=1) % treated.shape[1] == 0
        own = {}
        for name in names:
            test = TESTS[name]
            question = Question(trials, design, treated, test.model, *companions[test.method])
            result = test.method(question).failing(~question.fit.converged, Failure.NOT_CONVERGED)
            own[name] = result.failing(one_arm, Failure.ONE_ARM).failing(
                no_events, Failure.NO_EVENTS
            )
        results.append(own)
    return results
