"""`carsurv size`."""

import json
import math
import sys
import textwrap
from typing import Annotated, Any

from carsurv.cli.arguments import (
    AsJson,
    CaseName,
    HazardRatio,
    Parameters,
    Plugins,
    StudyName,
    StudyPath,
    option,
    split,
)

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


def _for_json(row: dict[str, Any]) -> dict[str, Any]:
    """Released programs may read `theory`, which could always be null."""
    known = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
    return known | {"theory": None}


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
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Find the patients, events or follow-up that reach a power, for each design and test."""
    from carsurv.common.text import printable
    from carsurv.inference.multiplicity import PROCEDURES
    from carsurv.planning.size import plan_search
    from carsurv.plugins.loading import load_plugins
    from carsurv.report.results import level_text
    from carsurv.simulation.sizing import FIELDS
    from carsurv.study.loading import load_study_file

    load_plugins(plugins or [])
    file = load_study_file(path)
    search = plan_search(
        file,
        study=study_name,
        solve=solve,
        power=power,
        theta=theta,
        hazard_ratio=hazard_ratio,
        n=n,
        arm=arm,
        case=case,
        parameters=parameters,
        designs=split(designs),
        tests=tests or [],
        replicates=replicates,
    )
    found, faults = search.run(progress=sys.stderr.isatty())
    for fault in faults:
        print(fault, file=sys.stderr)
    sizer, study, held = search.sizer, file.studies[search.study], search.held_fixed()
    rows, level, unknown = list(map(_for_json, found)), sizer.level, sizer.unknown
    chosen = [(file.designs[name], tests.values()) for name, tests in search.tests.items()]
    is_doubtful = any(test.lacks_nu(design) for design, its in chosen for test in its)
    goal = "any rejection" if arm is None else f"a rejection for arm {arm}"
    if as_json:
        aim = {
            "theta": sizer.theta,
            "power": sizer.power,
            "alternative": level[0],
            "alpha": level[1],
        }
        answer = {"solve": unknown, "aim": goal, "held_fixed": held, "sizes": rows}
        print(json.dumps(aim | answer, indent=2))
        return
    effect = (
        f"HR = {math.exp(sizer.theta):.4g}" if hazard_ratio else study.effect_label(sizer.theta)
    )
    aim_text = f"{sizer.power:.1%} power at {effect}, {level_text(level)}"
    print(printable(f"{sizer.scenario.label}: {aim_text}"))
    if any(design.arms > 2 for design, _ in chosen):
        procedure = PROCEDURES[sizer.multiplicity]
        print(f"That is the chance of {goal}, with {procedure}; n is of all the arms.")
    print(f"\nSolving for the {unknown}, and holding fixed:")
    for each in held:
        print(textwrap.fill(each, 100, initial_indent="  - ", subsequent_indent="    "))
    print(f"\n{_table(rows, FIELDS[unknown])}\n")
    print(textwrap.fill(" ".join(_remarks(rows, is_doubtful)), 100))
