"""`carsurv size`."""

import json
import math
from typing import Annotated, Any

from carsurv.cli.arguments import AsJson, CaseName, Parameters, StudyName, StudyPath, option, split
from carsurv.common.errors import InputError


def _table(rows: list[dict[str, Any]]) -> str:
    from carsurv.common.text import columns_text

    def shown(value: float | None, form: str = ",.0f") -> str:
        return "" if value is None else format(value, form)

    headings = ["Design", "Test", "n", "95% interval", "Theory", "Saved", "Events", "Failed"]
    body = [
        [
            *(row["design"], row["test"], row["remark"] or shown(row["n"])),
            "" if row["n"] is None else f"{shown(row['lower'])} to {shown(row['upper'])}",
            *(shown(row["theory"]), shown(row["saved"]), shown(row["events"])),
            shown(row["failed"] or None, ".2%"),
        ]
        for row in rows
    ]
    used = [column for column in zip(headings, *body, strict=True) if any(column[1:])]
    return columns_text(list(zip(*used, strict=True)), 2)


def size(
    path: StudyPath,
    study_name: StudyName = None,
    case: CaseName = None,
    parameters: Parameters = "",
    theta: Annotated[
        str | None, option("The effect to detect, if the study has several.", "X")
    ] = None,
    power: Annotated[float, option("The power to reach; by default 0.8.", "P")] = 0.8,
    designs: Annotated[
        list[str] | None, option("Only these of the study's designs.", "A,B")
    ] = None,
    tests: Annotated[
        list[str] | None, option("These tests instead of the study's.", "T1,T2")
    ] = None,
    replicates: Annotated[
        int | None, option("At each n tried; by default up to 5,000.", "R")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Find the number of patients that reaches a power, for each design and test."""
    from carsurv.inference.naming import from_argument
    from carsurv.report.results import level_text
    from carsurv.simulation.sizing import Sizer
    from carsurv.study.checks import unusable_factor
    from carsurv.study.loading import choose, load_study_file
    from carsurv.study.selection import choose_effect, choose_scenario

    file = load_study_file(path)
    name = choose("study", study_name, list(file.studies))
    study, scenario = file.studies[name], choose_scenario(file, name, case, parameters)
    effect, level = choose_effect(scenario, theta, study.theta), file.levels(name)[0]
    if not level[1] < power <= 0.999:
        raise InputError(f"--power: give a fraction above the level and up to 0.999, not {power:g}")
    if replicates is not None and not 100 <= replicates <= 10_000_000:
        raise InputError("--replicates: give from 100 to 10,000,000")
    chosen = [choose("design", each, list(study.designs)) for each in split(designs)]
    wanted = from_argument(tests or [], file.named_tests)
    for text, each_test in wanted.items():
        if cause := unusable_factor(scenario, each_test):
            raise InputError(f"--tests: {text}: {cause}")
    sizer = Sizer(
        scenario, effect, power, level, max(study.n), file.seed, study.resamples, replicates
    )
    rows, doubtful = [], False
    for design in chosen or study.designs:
        asked = wanted or file.tests_under(name, design)
        found = {test: sizer.find(file.designs[design], test, asked) for test in asked}
        doubtful |= any(test.lacks_nu(file.designs[design]) for test in asked.values())
        for test, each in found.items():
            plain = found["logrank"].n if "logrank" in found and test != "logrank" else math.nan
            row = {"design": design, "test": test, **each._asdict(), "saved": plain - each.n}
            row["events"] = round(each.n * sizer.events_per_patient, 0)
            rows.append(
                {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
            )

    if as_json:
        target = {"theta": effect, "power": power, "alternative": level[0], "alpha": level[1]}
        print(json.dumps(target | {"sizes": rows}, indent=2))
        return
    print(f"{scenario.label}: {power:.1%} power at θ = {effect:g}, {level_text(level)}\n")
    print(_table(rows) + "\n")
    print("The interval is the simulation's. Saved is against that design's plain log-rank test.")
    if not math.isnan(sizer.events_per_patient):
        print(f"The cut keeps the study's {sizer.events_per_patient:.3g} events per patient.")
    if doubtful:
        print("A calibrated test under a design with no ν is valid only if its model is right.")
    print("Before you rely on a test, run the study at θ = 0 to see that it keeps its level.")
