"""What the summaries share: a batch's families and failures, what a rate measures, and rows as CSV.

A study's rule is applied only from here on, so an edit to it is free.
"""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from carsurv.common.memory import Remembering
from carsurv.common.settings import number_text
from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import ANY, Hypothesis
from carsurv.decisions.stopping import SequentialTest
from carsurv.inference.result import FAILURE_NAMES, Alternative, Failure, Result
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Integers
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.patients import planned_looks
from carsurv.simulation.engine import Replicates
from carsurv.simulation.study.grid import COORDINATES, Cell
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.theory.effects import Contrast, Measure, TrueEffect, endpoints_read
from carsurv.simulation.theory.expectations import AssumedTimes, ExpectedCourse

Row = dict[str, Any]
_TEXT_COLUMNS = (
    *("study", "case", "parameters", "design", "test", "alternative", "failures"),
    *("estimand", "versus_design", "versus_test", "measure", "hypothesis", "scenario"),
)
# Enough to see an effect in a small subgroup, and few enough for a grid of thousands of cells.
_PATIENTS = 20_000
# A cell's tests come one after another, and so share one sample.
_assumed_times = lru_cache(maxsize=1)(AssumedTimes)


def place_of(file: StudyFile, study: str, cell: Cell, test: str, hypothesis: str) -> Row:
    """The first columns of a hypothesis's row. Only a study with several names it, or its arm."""
    place = {"study": study, **dict(zip(COORDINATES, cell.coordinates, strict=True)), "test": test}
    if file.has_hypotheses(study):
        return place | {"hypothesis": hypothesis}
    return place | {"arm": cell.hypotheses[hypothesis].arm} if file.arms(study) > 2 else place


def csv_text(rows: list[Row], columns: Iterable[str] = ()) -> str:
    """Rows as CSV, or with none just `columns`. Twelve digits hide bits that processors vary in."""

    def text(value: Any) -> Any:
        if isinstance(value, float):
            return "" if math.isnan(value) else number_text(value)
        return value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([rows[0] if rows else columns, *(map(text, row.values()) for row in rows)])
    return buffer.getvalue()


def as_frame(rows: list[Row], columns: Iterable[str] = ()) -> pd.DataFrame:
    """With the digits that `csv_text` keeps."""

    def rounded(value: Any) -> Any:
        return float(number_text(value)) if isinstance(value, float) else value

    values = [{key: rounded(value) for key, value in row.items()} for row in rows]
    return pd.DataFrame(values, columns=None if rows else list(columns))


def read_summary(source: Any) -> pd.DataFrame:
    """Read a summary or a file beside it, keeping names such as `NA` and `1` as text."""
    summary = pd.read_csv(
        source,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str) | {"theta": float, "rate": float, "mcse": float},
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    return summary.fillna({column: "" for column in _TEXT_COLUMNS if column in summary})


class FailureCounts:
    def __init__(self) -> None:
        self._counts = np.zeros(len(Failure), np.int64)

    def add(self, failure: Integers) -> None:
        self._counts += np.bincount(failure, minlength=len(Failure))

    @property
    def usable(self) -> int:
        return int(self._counts[Failure.NONE])

    @property
    def failed(self) -> int:
        return int(self._counts.sum()) - self.usable

    @property
    def text(self) -> str:
        """Such as `no_events=3;one_arm=1`."""
        counts = {FAILURE_NAMES[why]: self._counts[why] for why in Failure if why != Failure.NONE}
        return ";".join(f"{name}={count}" for name, count in counts.items() if count)

    def columns(self) -> dict[str, int | str]:
        replicates = self.usable + self.failed
        return {"replicates": replicates, "failed": self.failed, "failures": self.text}


@lru_cache(maxsize=4096)
def _events_at(scenario: Scenario, n: int, theta: float, contrast: Contrast) -> int:
    events = planned_looks(scenario)[contrast.look].events
    if list(events) == [contrast.endpoint] and not contrast.where:
        return events[contrast.endpoint]
    forecast = ExpectedCourse(scenario, n, theta, contrast.shares, contrast.endpoint)
    return max(round(np.nan_to_num(forecast.mean_events(contrast.look, contrast.where))), 1)


def last_events(cell: Cell, hypothesis: Hypothesis) -> int:
    """Those that its last look waits for, or else those that are expected by then."""
    contrast = Contrast.of(cell.design.shares, hypothesis.changed(arm=1))
    return _events_at(cell.scenario, cell.n, cell.theta, contrast)


def planned_events(cell: Cell, hypothesis: Hypothesis) -> int:
    return hypothesis.planned_events or last_events(cell, hypothesis)


def events_of_looks(cell: Cell, hypothesis: Hypothesis) -> dict[int, int]:
    """As `last_events`, for each of its own looks."""
    own = filter(hypothesis.is_tested_at, range(cell.scenario.case.looks))
    return {k: last_events(cell, hypothesis.changed(looks=(k + 1,))) for k in own}


def _to_come(cell: Cell, hypothesis: Hypothesis) -> list[list[float]]:
    """By look, the shares that its later ones are expected to have."""
    planned, own = planned_events(cell, hypothesis), events_of_looks(cell, hypothesis)
    looks = range(cell.scenario.case.looks)
    return [[events / planned for k, events in own.items() if k > look] for look in looks]


def _sequential_test(
    batch: Replicates, title: str, hypothesis: Hypothesis, results: list[Result]
) -> SequentialTest:
    """Its last look is final, however many events it has."""
    events = np.transpose([look.counts_of(title).events for look in batch.looks])
    planned = planned_events(batch.cell, hypothesis)
    shares = hypothesis.shares(np.nan_to_num(events) / planned, is_final=True)
    looks_ahead = hypothesis.futility and hypothesis.futility.conditional_power
    return hypothesis.sequential_test(
        results, shares, _to_come(batch.cell, hypothesis) if looks_ahead else ()
    )


def families_of(batch: Replicates) -> dict[str, Family]:
    """By test."""
    cell, families = batch.cell, {}
    for test in cell.tests:
        titled = [
            (cell.run_for(test, hypothesis).title, hypothesis)
            for hypothesis in cell.hypotheses.values()
        ]
        results = [
            [look.results[title] for look in batch.comparisons[hypothesis.arm - 1].looks]
            for title, hypothesis in titled
        ]
        by_hypothesis = zip(titled, results, strict=True) if batch.interim else ()
        sequential_tests = [
            _sequential_test(batch, *titled_hypothesis, looks)
            for titled_hypothesis, looks in by_hypothesis
        ] or None
        families[test] = Family(
            test, cell.hypotheses, results, cell.design.shares, cell.rule, sequential_tests
        )
    return families


@dataclass(frozen=True)
class Measures(Remembering):
    """What a rate measures: it is a type I error just where its own hypothesis is true.

    With a margin, that depends on the test's own true effect.
    """

    true_effect: Callable[[Cell, Test, Hypothesis], Sequence[float]]
    """With its standard error."""

    def _has_effect(
        self, cell: Cell, test: Test, side: Alternative, hypothesis: Hypothesis
    ) -> bool:
        statistic, arms = test.statistic, cell.design.arms
        place = hypothesis.endpoint or "", hypothesis.arm, hypothesis.where or ""
        compared = statistic.sees_competing_events, statistic.follow_up_needed, statistic.estimand
        assumed_times = _assumed_times(cell.scenario, cell.theta, arms, _PATIENTS)
        key = cell.scenario.key, cell.theta, arms, place, compared
        return side in self.once(key, lambda: assumed_times.sides_with_effect(*place, statistic))

    def _of_test(
        self, cell: Cell, test: Test, side: Alternative, hypotheses: Sequence[Hypothesis]
    ) -> Row:
        truth, error = math.nan, math.nan
        if test.margin is None:
            has_effect = any(
                self._has_effect(cell, test, side, hypothesis.changed(endpoint=endpoint))
                for hypothesis in hypotheses
                for endpoint in (
                    hypothesis.endpoint,
                    *endpoints_read(cell.scenario, test.statistic),
                )
            )
            measure = Measure.of_effect(cell.scenario) if has_effect else Measure.LEVEL
        elif cell.scenario.case.has_prior:  # Each trial has a true effect of its own.
            measure = Measure.ASSURANCE
        else:
            effects = (self.true_effect(cell, test, hypothesis) for hypothesis in hypotheses)
            true_effect = TrueEffect.of_best_arm(test, side, effects)
            (truth, error), measure = true_effect.reported, true_effect.measure
        margin = math.nan if test.margin is None else test.margin
        return {"margin": margin, "truth": truth, "truth_mcse": error, "measure": measure.value}

    def columns(self, cell: Cell, name: str, side: Alternative, aim: str = ANY) -> Row:
        """Of one hypothesis, or of any or all: the best says what any means, and the worst all."""
        if aim in cell.hypotheses:
            aimed = cell.hypotheses[aim]
            return self._of_test(cell, cell.run_for(name, aimed).test, side, [aimed])
        if not cell.has_named_hypotheses:
            return self._of_test(cell, cell.tests[name], side, [*cell.hypotheses.values()])
        measures = (
            self.columns(cell, name, side, hypothesis)["measure"] for hypothesis in cell.hypotheses
        )
        measure = (min if aim == ANY else max)(measures, key=list(Measure).index)
        return dict.fromkeys(("margin", "truth", "truth_mcse"), math.nan) | {"measure": measure}

    def of_row(self, cell: Cell, row: Mapping[str, Any]) -> Row:
        """For a row of the summary, or of its comparisons or hypotheses."""
        aim = list(cell.hypotheses)[row["arm"] - 1] if "arm" in row else row.get("hypothesis", ANY)
        return self.columns(cell, row["test"], row["alternative"], aim)

    def is_power(self, cell: Cell, name: str, side: Alternative) -> bool:
        return Measure(self.columns(cell, name, side)["measure"]).is_power
