"""What `carsurv size` prints."""

import json
import math
import textwrap
from collections import defaultdict
from typing import Any

from carsurv.api.size import Search
from carsurv.common.json_values import for_json
from carsurv.common.text import joined, printable
from carsurv.decisions.hypotheses import ALL, ANY
from carsurv.document.table import Table
from carsurv.document.text import terminal_text
from carsurv.report.study.results import level_text
from carsurv.simulation.sizing.search import FIELDS
from carsurv.theory.margins import Standing

SizeRows = list[dict[str, Any]]
_HEADINGS = {"n": "n", "events": "Events", "follow_up": "Follow-up", "recruitment": "Recruitment"}


def _table(rows: SizeRows, answer: str) -> str:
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
    shown_rows = [[row[heading] for heading in used] for row in body]
    return terminal_text([Table.of_rows("", [used, *shown_rows], 2)])


def _remarks(rows: SizeRows, lacks_nu: bool, standings: dict[str, Standing]) -> list[str]:
    remarks = [
        "The interval is the simulation's. Events and follow-up are those of the last look; the "
        "expected ones are where the trial ends, if the effect is there."
    ]
    if any(row["saved"] is not None for row in rows):
        same = " with the same margin" if standings else ""
        remarks.append(f"Saved is against that design's plain log-rank test{same}.")
    if any((row["follow_up"] or 0) < 0 for row in rows):
        remarks.append("With a follow-up below 0, the last look comes before all have entered.")
    if lacks_nu:
        remarks.append(
            "A calibrated test under a design with no ν is valid only if its model is right."
        )
    aims = defaultdict(list)
    for name, each in standings.items():
        aims[f"{each.test.claim(each.side)}, with {each.text}"].append(printable(name))
    remarks += [f"The power of {joined(names)} is to show {aim}." for aim, names in aims.items()]
    null = "at its margin" if standings else "with no effect"
    remarks.append(f"Before you rely on a test, run the study {null} to see its level.")
    return remarks


def _goal(search: Search) -> str:
    aim = search.sizer.aim
    return {ANY: "any rejection", ALL: "rejecting all"}.get(aim, f"a rejection for {aim}")


def sizes_json(search: Search, rows: SizeRows) -> str:
    sizer = search.sizer
    alternative, alpha = sizer.level
    answer = {
        "theta": sizer.theta,
        "power": sizer.power,
        "alternative": alternative,
        "alpha": alpha,
        "solve": sizer.unknown,
        "aim": _goal(search),
        "held_fixed": search.held_fixed(),
        # Programs written for the first release may read `theory`, which could always be null.
        "sizes": [for_json(row) | {"theory": None} for row in rows],
    }
    return json.dumps(answer, indent=2)


def sizes_text(search: Search, rows: SizeRows, as_hazard_ratio: bool) -> str:
    """By default the effect is written as the study gives it."""
    sizer, designs = search.sizer, search.file.designs
    rows = list(map(for_json, rows))
    effect = search.file.studies[search.study].effect_label(sizer.theta)
    if as_hazard_ratio:
        effect = f"HR = {math.exp(sizer.theta):.4g}"
    aim = f"{sizer.power:.1%} power at {effect}, {level_text(sizer.level)}"
    lines = [printable(f"{sizer.scenario.label}: {aim}")]
    goal = f"That is the chance of {_goal(search)}, with {sizer.rule.procedure}"
    if any(designs[name].arms > 2 for name in search.tests):
        lines.append(f"{goal}; n is of all the arms.")
    elif search.file.has_hypotheses(search.study):
        lines.append(f"{goal}.")
    if endpoint := sizer.scenario.case.counted_endpoint:
        lines.append(f"The events are those of {endpoint}.")
    lines += ["", f"Solving for the {sizer.unknown}, and holding fixed:"]
    for each in search.held_fixed():
        lines.append(textwrap.fill(each, 100, initial_indent="  - ", subsequent_indent="    "))
    lines += ["", _table(rows, FIELDS[sizer.unknown]), ""]
    lacks_nu = any(
        test.lacks_nu(designs[name])
        for name, tests in search.tests.items()
        for test in tests.values()
    )
    lines.append(
        textwrap.fill(
            " ".join(_remarks(rows, lacks_nu, search.standings)), 100, break_on_hyphens=False
        )
    )
    return "\n".join(lines)
