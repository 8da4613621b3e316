"""The search for the patients, events or follow-up that reach a power."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import pandas as pd
from pydantic import BeforeValidator, Field

from carsurv.api.progress import progress_bar
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError, listing
from carsurv.common.settings import Number, Whole
from carsurv.decisions.hypotheses import ALL, ANY, Hypothesis
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.test import Test
from carsurv.plugins.faults import listening
from carsurv.reading.patients.arguments import TestCalls, Values
from carsurv.simulation.engine.tracebacks import Replayer
from carsurv.simulation.rehearsal import rehearse
from carsurv.simulation.sizing.ladders import PlannedTrial, Unknown
from carsurv.simulation.sizing.search import FIELDS, Sizer
from carsurv.simulation.summaries.tables import Row
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import Choice, choose, choose_tests
from carsurv.theory.effects import Contrast
from carsurv.theory.margins import Measure, Standing, quick_standing


def _is_plain_logrank(test: Test) -> bool:
    return text_of(test.changed(margin=None)) == "logrank"


class Search(NamedTuple):
    file: StudyFile
    study: str
    sizer: Sizer
    tests: dict[str, dict[str, Test]]
    """By design."""
    standings: dict[str, Standing]
    """Of the tests that have a margin, in the study's own trial."""

    def _rows_of(self, design: str, bar: Any) -> Iterator[Row]:
        tests, answer, found = self.tests[design], FIELDS[self.sizer.unknown], {}
        for test in tests:
            found[test] = self.sizer.find(self.file.designs[design], test, tests)._asdict()
            bar.update()
        logranks = {t.margin: name for name, t in reversed(tests.items()) if _is_plain_logrank(t)}
        for test, each in found.items():
            other = logranks.get(tests[test].margin, test)
            plain = math.nan if other == test else found[other][answer]
            yield {"design": design, "test": test, **each, "saved": plain - each[answer]}

    def run(self, progress: bool) -> tuple[list[Row], list[str]]:
        """A row for each design and test, and the first fault of each plug-in that had any."""
        sizer, designs = self.sizer, self.file.designs
        trial = PlannedTrial(sizer.scenario, sizer.planned)
        cells = [sizer.cell(trial, name, designs[name], its) for name, its in self.tests.items()]
        rehearse(cells, [sizer.level], 100, Replayer(sizer.seed, sizer.resamples))
        total = sum(map(len, self.tests.values()))
        with listening() as faults, progress_bar("sizes", total, progress) as bar:
            rows = [row for design in self.tests for row in self._rows_of(design, bar)]
        return rows, [f"In some trials, which count as failed, {each}" for each in faults.values()]

    def held_fixed(self) -> list[str]:
        sizer, design = self.sizer, self.file.designs[next(iter(self.tests))]
        held = list(sizer.ladder(design).held_fixed())
        shares = sizer.planned_shares(design)
        for name, share in shares.items() if sizer.rule.hypotheses else [*shares.items()][:1]:
            whose = f" of {name}" if sizer.rule.hypotheses else ""
            held.append(f"the planned events{whose}, at {share:.3g} times those of the last look")
        if sizer.rule.hypotheses:
            held.append("the graph, and each hypothesis's looks, spending and any futility rule")
        elif sizer.scenario.case.looks > 1:
            futility = ", and the futility rule" if sizer.rule.futility else ""
            held.append(f"{sizer.rule.spending}{futility}")
        return held


class SizeQuestion(Choice):
    """The arguments of `find_size`."""

    solve: Annotated[Unknown, BeforeValidator(lambda name: str(name).replace("_", "-"))]
    power: Number
    arm: Whole | None
    hypothesis: str | None
    designs: Values
    tests: TestCalls
    replicates: Annotated[Whole, Field(ge=100, le=10_000_000)] | None

    def _aim(self, hypotheses: Mapping[str, Hypothesis], are_named: bool) -> str:
        if self.arm is None:
            return choose("hypothesis", self.hypothesis or ANY, [*hypotheses, ANY, ALL])
        if are_named or self.hypothesis:
            advice = f"aim with {argument('hypothesis')} alone: {listing([*hypotheses, ANY, ALL])}"
            raise InputError(f"{argument_name('arm')}: {advice}")
        if not 1 <= self.arm <= len(hypotheses):
            cause = f"the arms to compare with the control are 1 to {len(hypotheses)}"
            raise InputError(f"{argument_name('arm')}: {cause}")
        return list(hypotheses)[self.arm - 1]

    def search_in(self, file: StudyFile) -> Search:
        name, scenario = self.study_in(file), self.scenario_in(file)
        study, level = file.studies[name], file.levels(name)[0]
        if not level[1] < self.power <= 0.999:
            cause = f"give a fraction above the level and up to 0.999, not {self.power:g}"
            raise InputError(f"{argument_name('power')}: {cause}")
        if self.n and self.solve == "patients":
            advice = f"{argument('solve', 'events')} or follow-up"
            raise InputError(f"{argument('n')} holds the patients fixed, so it needs {advice}")
        designs = [
            choose("design", each, list(study.designs)) for each in self.designs or study.designs
        ]
        wanted = choose_tests(file, scenario, self.tests)
        tests = {design: wanted or file.tests_under(name, design) for design in designs}
        rule, shares = file.rule(name), min((file.designs[d].shares for d in designs), key=len)
        hypotheses = rule.filled(file.endpoints(name), len(shares))
        aim = self._aim(hypotheses, file.has_hypotheses(name))
        aimed = [hypotheses[aim]] if aim in hypotheses else [*hypotheses.values()]
        every = {text: test for its in tests.values() for text, test in its.items()}
        uses = {text: [each for each in aimed if each.test in (text, None)] for text in every}
        uses = {text: [each for each in aimed if each.test == text] for text in rule.tests} | uses
        used = {text: test for text, test in {**rule.tests, **every}.items() if uses[text]}
        theta = self.effect_to_detect(study, scenario, file.arms(name), used)
        sizer = Sizer(
            scenario,
            theta,
            self.power,
            level,
            planned=self.n or max(study.n),
            seed=file.seed,
            resamples=study.resamples,
            replicates=self.replicates,
            unknown=self.solve,
            rule=rule,
            aim=aim,
        )
        trial, standings = (scenario, file.seed, sizer.planned, theta), {}
        for text in (text for text, test in used.items() if test.margin is not None):
            contrasts = [Contrast.of(shares, each) for each in uses[text]]
            standings[text] = standing = quick_standing(used[text], level[0], *trial, contrasts)
            is_needed = aim == ALL or len(contrasts) == len(aimed)
            if is_needed and standing.measure in (Measure.LEVEL, Measure.BEYOND):
                raise InputError(
                    f"{self.effect_flag(study)}: at {study.effect_label(theta)}, {text} estimates "
                    f"{standing.text}, which is not inside its margin"
                )
        return Search(file, name, sizer, tests, standings)


def find_size(
    source: StudySource,
    /,
    *,
    solve: str = "patients",
    power: float = 0.8,
    theta: float | None = None,
    hazard_ratio: float | None = None,
    n: int | None = None,
    arm: int | None = None,
    hypothesis: str | None = None,
    study: str | None = None,
    case: str | None = None,
    parameters: str | Mapping[str, float] = "",
    designs: str | Sequence[str] = (),
    tests: str | Sequence[str] = (),
    replicates: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Find the patients, events or follow-up that reach a power, as `carsurv size` does.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    solve, n
        ``"patients"``; or ``"events"`` or ``"follow-up"``, with `n` patients or the study's most.
    power, theta, hazard_ratio
        The power to reach, and the effect to detect if the study has several.
    arm
        With several arms, aim at this one's comparison and not at any.
    hypothesis
        With several, aim at this one, or at ``"all"``. By default it aims at ``"any"``.
    study, case, parameters
        Name only those of which there are several.
    designs, tests
        Only these of the study's designs, and these tests in place of its own.
    replicates
        At each size that is tried. By default up to 5,000.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each design and test. ``attrs["held_fixed"]`` says what did not grow.
    """
    search = SizeQuestion.among(locals()).search_in(load_study_file(source))
    rows, faults = search.run(progress)
    for fault in faults:
        warnings.warn(fault, stacklevel=2)
    sizes = pd.DataFrame(rows)
    sizes.attrs["held_fixed"] = search.held_fixed()
    return sizes
