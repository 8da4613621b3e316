"""`carsurv size`."""

import json
import math
import textwrap
from typing import TYPE_CHECKING, Annotated, Any

from carsurv.cli.arguments import (
    AsJson,
    CaseName,
    HazardRatio,
    Parameters,
    StudyName,
    StudyPath,
    option,
    split,
)
from carsurv.common.errors import InputError

if TYPE_CHECKING:
    from carsurv.simulation.sizing import Sizer

Rows = list[dict[str, Any]]
_HEADINGS = {"n": "n", "events": "Events", "follow_up": "Follow-up", "recruitment": "Recruitment"}


def _table(rows: Rows, answer: str) -> str:
    from carsurv.common.text import columns_text

    def shown(value: float | None, like: str) -> str:
        forms = {"n": ",.0f", "events": ",.0f", "power": ".1%", "failed": ".2%"}
        return "" if value is None else format(value, forms.get(like, "z,.1f"))

    def cells(row: dict[str, Any]) -> dict[str, str]:
        limits = " to ".join(shown(row[each], answer) for each in ("lower", "upper"))
        others = [key for key in _HEADINGS if key != answer]
        return {
            "Design": row["design"],
            "Test": row["test"],
            _HEADINGS[answer]: row["remark"] or shown(row[answer], answer),
            "95% interval": "" if row["remark"] else limits,
            "Saved": shown(row["saved"], answer),
            **{_HEADINGS[key]: shown(row[key] or None, key) for key in others},
            "Power": shown(row["power"], "power"),
            "Expected events": shown(row["expected_events"], "events"),
            "Expected duration": shown(row["expected_duration"], "follow_up"),
            "Failed": shown(row["failed"] or None, "failed"),
        }

    body = list(map(cells, rows))
    used = [heading for heading in body[0] if any(row[heading] for row in body)]
    return columns_text([used, *([row[heading] for heading in used] for row in body)], 2)


def _rows(sizer: "Sizer", name: str, design: Any, tests: dict[str, Any]) -> Rows:
    from carsurv.simulation.sizing import FIELDS

    found = {test: sizer.find(design, test, tests)._asdict() for test in tests}
    rows, answer = [], FIELDS[sizer.unknown]
    for test, each in found.items():
        plain = found["logrank"][answer] if "logrank" in found and test != "logrank" else math.nan
        # Released programs may read `theory`, which could always be null.
        row = {"design": name, "test": test, **each, "saved": plain - each[answer], "theory": None}
        rows.append(
            {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
        )
    return rows


def _remarks(rows: Rows, is_doubtful: bool) -> list[str]:
    remarks = [
        "The interval is the simulation's. Events and follow-up are those of the last look; the "
        "expected ones are where the trial ends, if the effect is there."
    ]
    if any(row["saved"] is not None for row in rows):
        remarks.append("Saved is against that design's plain log-rank test.")
    if any((row["follow_up"] or 0) < 0 for row in rows):
        remarks.append("With a follow-up below 0, the last look comes before all have entered.")
    if is_doubtful:
        remarks.append(
            "A calibrated test under a design with no ν is valid only if its model is right."
        )
    remarks.append("Before you rely on a test, run the study with no effect to see its level.")
    return remarks


def size(
    path: StudyPath,
    solve: Annotated[
        str, option("patients (the default), events or follow-up.", "UNKNOWN")
    ] = "patients",
    power: Annotated[str, option("The power to reach; by default 0.8.", "P")] = "0.8",
    hazard_ratio: HazardRatio = None,
    theta: Annotated[
        str | None, option("The effect to detect, if the study has several.", "X")
    ] = None,
    n: Annotated[
        str | None,
        option("For events or follow-up: the patients, if not the study's most.", "N", "--n"),
    ] = None,
    arm: Annotated[
        int | None, option("With several arms: aim at this one's comparison, not at any.", "K")
    ] = None,
    study_name: StudyName = None,
    case: CaseName = None,
    parameters: Parameters = "",
    designs: Annotated[
        list[str] | None, option("Only these of the study's designs.", "A,B")
    ] = None,
    tests: Annotated[
        list[str] | None, option("These tests instead of the study's.", "T1,T2")
    ] = None,
    replicates: Annotated[
        int | None, option("At each size tried; by default up to 5,000.", "R")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the patients, events or follow-up that reach a power, for each design and test."""
    from carsurv.common.text import printable
    from carsurv.inference.multiplicity import PROCEDURES
    from carsurv.report.results import level_text
    from carsurv.simulation.sizing import FIELDS, Sizer
    from carsurv.study import selection
    from carsurv.study.loading import choose, load_study_file

    file = load_study_file(path)
    name = choose("study", study_name, list(file.studies))
    study, scenario = file.studies[name], selection.choose_scenario(file, name, case, parameters)
    effect = selection.choose_effect(scenario, file.arms(name), study, theta, hazard_ratio)
    level, target = file.levels(name)[0], selection.read_number("--power", power)
    unknown: Any = choose("value of --solve", solve.replace("_", "-"), list(FIELDS))
    if not level[1] < target <= 0.999:
        raise InputError(f"--power: give a fraction above the level and up to 0.999, not {power}")
    if replicates is not None and not 100 <= replicates <= 10_000_000:
        raise InputError("--replicates: give from 100 to 10,000,000")
    if n and unknown == "patients":
        raise InputError("--n holds the patients fixed, so it needs --solve events or follow-up")
    patients = selection.read_size(n) if n else max(study.n)
    chosen = [choose("design", each, list(study.designs)) for each in split(designs)]
    wanted = selection.choose_tests(file, scenario, tests or [])
    arms = [file.designs[design].arms for design in chosen or study.designs]
    if arm is not None and not 1 <= arm < min(arms):
        raise InputError(f"--arm: the arms to compare with the control are 1 to {min(arms) - 1}")
    multiplicity = file.multiplicity(name)
    setting = file.seed, study.resamples, replicates, unknown, study.rule, multiplicity, arm
    sizer = Sizer(scenario, effect, target, level, patients, *setting)
    rows, is_doubtful = [], False
    for design in chosen or study.designs:
        asked = wanted or file.tests_under(name, design)
        rows += _rows(sizer, design, file.designs[design], asked)
        is_doubtful |= any(test.lacks_nu(file.designs[design]) for test in asked.values())

    held = list(sizer.ladder(file.designs[(chosen or study.designs)[0]]).held_fixed())
    if scenario.case.looks > 1:
        held.append(f"{study.rule.spending}{', and the futility rule' if study.futility else ''}")
    goal = "any rejection" if arm is None else f"a rejection for arm {arm}"
    if as_json:
        aim = {"theta": effect, "power": target, "alternative": level[0], "alpha": level[1]}
        found = {"solve": unknown, "aim": goal, "held_fixed": held, "sizes": rows}
        print(json.dumps(aim | found, indent=2))
        return
    aim_text = f"HR = {math.exp(effect):.4g}" if hazard_ratio else study.effect_label(effect)
    print(printable(f"{scenario.label}: {target:.1%} power at {aim_text}, {level_text(level)}"))
    if max(arms) > 2:
        print(
            f"That is the chance of {goal}, with {PROCEDURES[multiplicity]}; n is of all the arms."
        )
    print(f"\nSolving for the {unknown}, and holding fixed:")
    for each in held:
        print(textwrap.fill(each, 100, initial_indent="  - ", subsequent_indent="    "))
    print(f"\n{_table(rows, FIELDS[unknown])}\n")
    print(textwrap.fill(" ".join(_remarks(rows, is_doubtful)), 100))
