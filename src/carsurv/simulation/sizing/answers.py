"""One study's sizes under each design and test."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from carsurv.inference.testing.registry import text_of
from carsurv.inference.testing.test import Test
from carsurv.simulation.cases.patients import planned_looks
from carsurv.simulation.rehearsal import Replayer, rehearse
from carsurv.simulation.sizing.ladders import PlannedTrial
from carsurv.simulation.sizing.search import FIELDS, Answer, Sizer, error_of
from carsurv.simulation.study.grid import Cell
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.study.warnings import extrapolation_warnings
from carsurv.simulation.summaries.rows import Row
from carsurv.simulation.theory.effects import TrueEffect
from carsurv.simulation.theory.expectations import ExpectedCourse

# Of a date that a user is to read or to copy.
DATE_DIGITS = 4


def _is_plain_logrank(test: Test) -> bool:
    return text_of(test.changed(margin=None)) == "logrank"


def cuts_of(trial: PlannedTrial, digits: int = 17) -> list[dict[str, Any]]:
    """Its looks as a case's `analysis` takes them."""
    looks = planned_looks(trial.scenario) if trial.scenario.case.analysis else []
    return [look.as_cut(digits) for look in looks]


@dataclass(frozen=True)
class SizeSearch:
    file: StudyFile
    study: str
    sizer: Sizer
    tests: dict[str, dict[str, Test]]
    """By design. The first test of the first is the one that a protocol is written for."""
    true_effects_at_margin: dict[str, TrueEffect]
    """Of the tests that have a margin, in the study's own trial."""
    as_ratio: bool
    """The effect was given as a hazard ratio, and not as θ."""
    answers: dict[tuple[str, str], Answer] = field(default_factory=dict)
    """By design and test, once it has run."""

    def cell(self, design: str, trial: PlannedTrial) -> Cell:
        return self.sizer.cell(trial, design, self.file.designs[design], self.tests[design])

    def run(self, count_one: Callable[[], object]) -> None:
        sizer, planned = self.sizer, PlannedTrial(self.sizer.scenario, self.sizer.planned)
        cells = [self.cell(design, planned) for design in self.tests]
        rehearse(cells, [sizer.level], 100, Replayer(sizer.seed, sizer.resamples))
        for design, tests in self.tests.items():
            for test in tests:
                self.answers[design, test] = sizer.find(self.file.designs[design], test, tests)
                count_one()

    def _saving(self, design: str, test: str) -> Row:
        """Against the plain log-rank test. Trials that the two share narrow its interval."""
        tests, unknown = self.tests[design], FIELDS[self.sizer.unknown]
        logranks = {t.margin: name for name, t in reversed(tests.items()) if _is_plain_logrank(t)}
        ours = self.answers[design, test]
        plain = self.answers[design, logranks.get(tests[test].margin, test)]
        saved = getattr(plain.size, unknown) - getattr(ours.size, unknown)
        saved = math.nan if plain is ours else saved
        reach = 1.96 * error_of([*plain.slopes, *((power, -slope) for power, slope in ours.slopes)])
        return {"saved": saved, "saved_lower": saved - reach, "saved_upper": saved + reach}

    def rows(self) -> Iterator[Row]:
        for (design, test), (size, trial, *_) in self.answers.items():
            planned = trial and self.cell(design, trial).rule.planned_events
            yield {
                **{"design": design, "test": test, **size._asdict(), **self._saving(design, test)},
                "planned_events": planned or math.nan,
                "analysis": cuts_of(trial) if trial else [],
            }

    @property
    def first(self) -> tuple[str, str, Answer]:
        (design, test), answer = next(iter(self.answers.items()))
        return design, test, answer

    def first_as_file(self) -> StudyFile:
        """The study with just the first answer's trial, or its own if there is none."""
        (design, _, answer), sizer = self.first, self.sizer
        cell = self.cell(design, answer.trial or PlannedTrial(sizer.scenario, sizer.planned))
        scenario, study = cell.scenario, self.file.studies[self.study]
        grid = {"cases": scenario.name, "designs": design, "n": cell.n, "tests": [*cell.tests]}
        effect = {"theta": cell.theta}
        if self.as_ratio:
            effect = {"hazard_ratio": float(f"{math.exp(cell.theta):.12g}")}
        kept = {"title", "resamples", "spending", "futility", "multiplicity", "look_back", "ties"}
        rule = {
            "planned_events": cell.rule.planned_events,
            "hypotheses": cell.rule.hypotheses or None,
        }
        level = dict(zip(("alternative", "alpha"), sizer.level, strict=True))
        keys = study.model_dump(include=kept) | grid | effect | rule | level
        ours = study.model_validate(keys | {"replicates": len(sizer.fresh(cell.n))})
        cuts = cuts_of(PlannedTrial(scenario, cell.n), DATE_DIGITS) or None
        case = scenario.case.changed(parameters=scenario.parameters, scenarios=None, analysis=cuts)
        cases = {scenario.name: case}
        file = self.file.model_copy(update={"cases": cases, "studies": {self.study: ours}})
        return file.alone(self.study)

    def extrapolations(self) -> list[str]:
        """Those of the first answer that has any."""
        for (design, _), (_, trial, *_) in self.answers.items():
            shares = self.file.designs[design].shares
            if found := trial and extrapolation_warnings(
                ExpectedCourse(*trial, self.sizer.theta, shares)
            ):
                return found
        return []

    def held_fixed(self) -> list[str]:
        sizer, design = self.sizer, self.file.designs[next(iter(self.tests))]
        held, rule = list(sizer.ladder(design).held_fixed()), sizer.rule
        shares = sizer.planned_shares(design)
        for name, share in shares.items() if rule.hypotheses else [*shares.items()][:1]:
            whose = f" of {name}" if rule.hypotheses else ""
            held.append(f"the planned events{whose}, at {share:.3g} times those of the last look")
        stated = [
            rule.planned_events,
            *(hypothesis.planned_events for hypothesis in rule.hypotheses.values()),
        ]
        if any(stated) and not shares and sizer.scenario.case.looks > 1:
            held.append("the planned events, as the study states them")
        if rule.hypotheses:
            held.append("the graph, and each hypothesis's looks, spending and any futility rule")
        elif sizer.scenario.case.looks > 1:
            held.append(f"{rule.spending}{', and the futility rule' if rule.futility else ''}")
        return held
