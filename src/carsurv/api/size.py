"""The search for the patients, events or follow-up that reach a power."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from carsurv.analysis.arguments import values_of
from carsurv.api.progress import progress_bar
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError
from carsurv.inference.testing.test import Test
from carsurv.plugins.faults import listening
from carsurv.plugins.registration import name_of
from carsurv.simulation.engine.tracebacks import Replayer
from carsurv.simulation.rehearsal import rehearse
from carsurv.simulation.sizing.ladders import PlannedTrial
from carsurv.simulation.sizing.search import FIELDS, Sizer
from carsurv.study import selection
from carsurv.study.loading import StudySource, load_study_file
from carsurv.study.model import StudyFile
from carsurv.study.selection import Given, choose

Row = dict[str, Any]


class Search(NamedTuple):
    file: StudyFile
    study: str
    sizer: Sizer
    tests: dict[str, dict[str, Test]]
    """By design."""

    def _rows_of(self, design: str, bar: Any) -> Iterator[Row]:
        tests, answer, found = self.tests[design], FIELDS[self.sizer.unknown], {}
        for test in tests:
            found[test] = self.sizer.find(self.file.designs[design], test, tests)._asdict()
            bar.update()
        for test, each in found.items():
            plain = (
                found["logrank"][answer] if "logrank" in found and test != "logrank" else math.nan
            )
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
        if share := sizer.planned_share(design):
            held.append(f"the planned events, at {share:.3g} times those of the last look")
        if sizer.scenario.case.looks > 1:
            futility = ", and the futility rule" if sizer.rule.futility else ""
            held.append(f"{sizer.rule.spending}{futility}")
        return held


def plan_search(
    file: StudyFile,
    *,
    study: str | None,
    solve: str,
    power: Given,
    theta: Given,
    hazard_ratio: Given,
    n: Given,
    arm: int | None,
    case: str | None,
    parameters: str | Mapping[str, float],
    designs: Sequence[str],
    tests: Sequence[str],
    replicates: int | None,
) -> Search:
    """Check the arguments of `find_size`."""
    name = choose("study", study, list(file.studies))
    settings, scenario = file.studies[name], selection.choose_scenario(file, name, case, parameters)
    effect = selection.choose_effect(scenario, file.arms(name), settings, theta, hazard_ratio)
    level, target = file.levels(name)[0], selection.read_number(argument_name("power"), power)
    unknown: Any = choose(
        f"value of {argument_name('solve')}", str(solve).replace("_", "-"), list(FIELDS)
    )
    if not level[1] < target <= 0.999:
        cause = f"give a fraction above the level and up to 0.999, not {power}"
        raise InputError(f"{argument_name('power')}: {cause}")
    if replicates is not None:
        replicates = selection.read_whole("replicates", replicates)
        if not 100 <= replicates <= 10_000_000:
            raise InputError(f"{argument_name('replicates')}: give from 100 to 10,000,000")
    if n is not None and unknown == "patients":
        advice = f"{argument('solve', 'events')} or follow-up"
        raise InputError(f"{argument('n')} holds the patients fixed, so it needs {advice}")
    patients = max(settings.n) if n is None else selection.read_size(n)
    chosen = [
        choose("design", each, list(settings.designs)) for each in designs
    ] or settings.designs
    wanted = selection.choose_tests(file, scenario, tests)
    fewest = min(file.designs[design].arms for design in chosen)
    arm = None if arm is None else selection.read_whole("arm", arm)
    if arm is not None and not 1 <= arm < fewest:
        cause = f"the arms to compare with the control are 1 to {fewest - 1}"
        raise InputError(f"{argument_name('arm')}: {cause}")
    sizer = Sizer(
        scenario,
        effect,
        target,
        level,
        patients,
        file.seed,
        settings.resamples,
        replicates,
        unknown,
        file.rule(name),
        arm,
    )
    return Search(
        file, name, sizer, {each: wanted or file.tests_under(name, each) for each in chosen}
    )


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
    search = plan_search(
        load_study_file(source),
        study=study,
        solve=solve,
        power=power,
        theta=theta,
        hazard_ratio=hazard_ratio,
        n=n,
        arm=arm,
        case=case,
        parameters=parameters,
        designs=values_of("designs", designs),
        tests=[str(name_of(each)) for each in values_of("tests", tests)],
        replicates=replicates,
    )
    rows, faults = search.run(progress)
    for fault in faults:
        warnings.warn(fault, stacklevel=2)
    sizes = pd.DataFrame(rows)
    sizes.attrs["held_fixed"] = search.held_fixed()
    return sizes
