"""The search for the patients, events or follow-up that reach a power."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import BeforeValidator, Field

from carsurv.common.cores import usual_cores
from carsurv.common.errors import InputError, argument, argument_name, listing
from carsurv.common.progress import progress_bar
from carsurv.common.settings import Cores, FileName, Flag, Number, Whole, setting, with_keywords
from carsurv.data.patients.settings import TestCalls, as_values
from carsurv.decisions.hypotheses import ALL, ANY, Hypothesis
from carsurv.document.writing import document_path, save_report
from carsurv.inference.testing.test import Test
from carsurv.plugins.loading import listening
from carsurv.simulation.sizing.answers import SizeSearch
from carsurv.simulation.sizing.ladders import Unknown
from carsurv.simulation.sizing.performance import performance
from carsurv.simulation.sizing.search import PRECISION, Sizer
from carsurv.simulation.study.loading import StudySource, load_study_file, with_members
from carsurv.simulation.study.model import PatientCount, StudyFile
from carsurv.simulation.study.selection import Choice, choose, choose_tests
from carsurv.simulation.theory.effects import Contrast, Measure, quick_true_effect
from carsurv.simulation.theory.expectations import AssumedTimes


def run_search(search: SizeSearch, progress: bool) -> list[str]:
    """Give its warnings."""
    total, pool = sum(map(len, search.tests.values())), search.sizer.scenario.case.pool
    with listening() as faults, progress_bar("sizes", total, progress) as bar:
        search.run(bar.update)
    found = [f"In some trials, which count as failed, {fault}" for fault in faults.values()]
    if search.sizer.is_precise:
        found += [
            f"under {design}, the size of {test} is not known to within {PRECISION:.0%}, since its "
            "power hardly rises with the size. Its interval shows how well it is known."
            for (design, test), answer in search.answers.items()
            if not answer.is_precise
        ]
    return [*found, *(pool.notes_and_warnings()[1] if pool else ()), *search.extrapolations()]


def write_protocol(search: SizeSearch, path: Path, force: bool, progress: bool) -> None:
    from carsurv.report.size.protocol import protocol_section  # It loads matplotlib.

    _, test, answer = search.first
    if answer.trial is None:
        cause = f"it is written for the first test, {test}, whose size is {answer.size.remark}"
        raise InputError(f"{argument_name('report')}: {cause}")
    with listening(), progress_bar("report", 1, progress) as bar:
        found = performance(search, lambda total: bar.update(0.999 / total))
        save_report(protocol_section(search, found), path, force)


_Unknown = Annotated[Unknown, BeforeValidator(lambda name: str(name).replace("_", "-"))]
_Names = Annotated[tuple[Any, ...], BeforeValidator(as_values)]
_Replicates = Annotated[Whole, Field(ge=100, le=10_000_000)]


class SizeQuestion(Choice):
    """The arguments of `find_size`."""

    solve: _Unknown = setting("patients", "patients (the default), events or follow-up.")
    power: Number = setting(
        0.8, "The power to reach, or with a prior the assurance; by default 0.8."
    )
    n: PatientCount | None = setting(
        None, "For events or follow-up: the patients, if not the study's most."
    )
    arm: Whole | None = setting(
        None, "With several arms: aim at this one's comparison, not at any."
    )
    hypothesis: Annotated[str | None, Flag("NAME")] = setting(
        None, "With several: aim at this one, at all, or by default at any."
    )
    designs: _Names = setting((), "Only these of the study's designs.")
    tests: TestCalls = setting((), "These tests in place of the study's.")
    replicates: _Replicates | None = setting(
        None,
        "At each size that is tried. By default up to 5,000, or for a report as many as give the "
        "size to within 1%.",
    )
    report: FileName = setting(
        None, "Write the protocol's section, for the first design and test, as .html or .docx."
    )
    force: bool = setting(False, "Let the report replace a file that carsurv did not write.")
    cores: Cores = setting(None, "By default all, or with plug-ins one. They change no number.")

    def report_path(self) -> Path | None:
        return None if self.report is None else document_path(self.report, self.force)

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

    def _refuse_wrong_side(
        self, sizer: Sizer, arms: int, tested: list[tuple[Test, Hypothesis]], effect: str
    ) -> None:
        """No size gives power where the arm does nobody any good."""
        side, assumed_times = sizer.level[0], AssumedTimes(sizer.scenario, sizer.theta, arms)
        are_wrong = [
            test.margin is None
            and assumed_times.is_never_better(
                hypothesis.endpoint or "", hypothesis.arm, 1 if side == "less" else -1
            )
            for test, hypothesis in tested
        ]
        if side != "two-sided" and (any if sizer.aim == ALL else all)(are_wrong):
            shown, seen = ("fewer", "later") if side == "less" else ("more", "earlier")
            raise InputError(
                f"{effect} the effect is on the wrong side, so no size has the power: the "
                f"alternative `{side}` is of {shown} events on treatment, but no event comes {seen}"
            )

    def search_in(self, file: StudyFile) -> SizeSearch:
        name, scenario = self.study_in(file), self.scenario_in(file)
        study, level = file.studies[name], file.levels(name)[0]
        if not level[1] < self.power <= 0.999:
            cause = f"give a fraction above the level and up to 0.999, not {self.power:g}"
            raise InputError(f"{argument_name('power')}: {cause}")
        if self.n and self.solve == "patients":
            advice = f"{argument('solve', 'events')} or follow-up"
            raise InputError(f"{argument('n')} holds the patients fixed, so it needs {advice}")
        named = with_members(self.designs, file.designs) or study.designs
        designs = [choose("design", design, list(study.designs)) for design in named]
        wanted = choose_tests(file, name, scenario, self.tests)
        tests = {design: wanted or file.tests_under(name, design) for design in designs}
        rule, shares = file.rule(name), min((file.designs[d].shares for d in designs), key=len)
        hypotheses = file.hypotheses(name, len(shares))
        aim = self._aim(hypotheses, file.has_hypotheses(name))
        aimed = [hypotheses[aim]] if aim in hypotheses else [*hypotheses.values()]
        every = {text: test for of_design in tests.values() for text, test in of_design.items()}
        uses = {text: [h for h in aimed if h.test == text] for text in rule.tests}
        uses |= {text: [h for h in aimed if h.test in (text, None)] for text in every}
        used = {text: test for text, test in {**rule.tests, **every}.items() if uses[text]}
        theta = self.effect_to_detect(study, scenario, file.arms(name), used)
        has_plugins = bool(file.plugins(name)) or any(t.statistic.is_plugin for t in every.values())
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
            cores=self.cores or usual_cores(has_plugins),
            is_precise=self.report is not None and self.replicates is None,
        )
        tested = [(test, hypothesis) for text, test in used.items() for hypothesis in uses[text]]
        effect = f"{self.effect_flag(study)}: at {study.effect_label(theta)},"
        effect = effect if scenario.case.uses("theta") else f"in {scenario.label},"
        self._refuse_wrong_side(sizer, len(shares), tested, effect)
        has_truth = not scenario.case.has_prior
        trial, true_effects_at_margin = (scenario, file.seed, sizer.planned, theta), {}
        for text in (text for text, test in used.items() if test.margin is not None and has_truth):
            contrasts = [Contrast.of(shares, hypothesis) for hypothesis in uses[text]]
            true_effects_at_margin[text] = true_effect = quick_true_effect(
                used[text], level[0], *trial, contrasts
            )
            is_needed = aim == ALL or len(contrasts) == len(aimed)
            if is_needed and true_effect.measure in (Measure.LEVEL, Measure.BEYOND):
                raise InputError(
                    f"{effect} {text} estimates {true_effect.text}, which is not inside its margin"
                )
        return SizeSearch(
            file,
            name,
            sizer,
            tests,
            true_effects_at_margin,
            bool(study.hazard_ratio or self.hazard_ratio),
        )


@with_keywords(SizeQuestion.model_fields)
def find_size(source: StudySource, /, *, progress: bool = True, **settings: Any) -> pd.DataFrame:
    """Find the patients, events or follow-up that reach a power, as `carsurv size` does.

    The result has a row for each design and test. ``attrs["held_fixed"]`` says what did not grow.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    progress
        Show a progress bar on standard error.
    """
    question = SizeQuestion.checked(**settings)
    search, path = question.search_in(load_study_file(source)), question.report_path()
    for text in run_search(search, progress):
        warnings.warn(text, stacklevel=3)
    if path:
        write_protocol(search, path, question.force, progress)
    sizes = pd.DataFrame(search.rows())
    sizes.attrs["held_fixed"] = search.held_fixed()
    return sizes
