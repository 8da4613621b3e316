"""The sizes that a search found, as a table with its remarks, as text and as data."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import yaml

from carsurv.common.text import for_json, joined, printable, rounded
from carsurv.decisions.hypotheses import ALL, ANY
from carsurv.document.blocks import Table
from carsurv.document.terminal import terminal_text
from carsurv.report.study.plan_words import assumed
from carsurv.report.study.results import StudyResults, level_text
from carsurv.simulation.sizing.answers import DATE_DIGITS, SizeSearch, cuts_of
from carsurv.simulation.sizing.search import FIELDS
from carsurv.simulation.theory.effects import Measure

_HEADINGS = {"n": "n", "events": "Events", "follow_up": "Follow-up", "recruitment": "Recruitment"}


def number(value: float | None, like: str) -> str:
    forms = {"n": "z,.0f", "events": "z,.0f", "power": ".1%", "failed": ".2%"}
    return "" if value is None else rounded(value, forms.get(like, "z,.1f"))


def saving(row: dict[str, Any], answer: str) -> str:
    saved, *limits = (number(row[key], answer) for key in ("saved", "saved_lower", "saved_upper"))
    return saved and f"{saved} ({' to '.join(limits)})"


def _power(row: dict[str, Any]) -> str:
    power = number(row["power"], "power")
    return power and f"{power} ± {100 * row['power_mcse']:.1f}"


def rows_of(search: SizeSearch) -> list[dict[str, Any]]:
    """With None for what is missing."""
    return list(map(for_json, search.rows()))


def size_table(search: SizeSearch, names: Callable[[str, str], dict[str, str]]) -> Table:
    """`names` gives the cells that name a design and a test, by their headings."""
    answer = FIELDS[search.sizer.unknown]

    def cells(row: dict[str, Any]) -> dict[str, str]:
        limits = " to ".join(number(row[end], answer) for end in ("lower", "upper"))
        others = [key for key in _HEADINGS if key != answer]
        return names(row["design"], row["test"]) | {
            _HEADINGS[answer]: row["remark"] or number(row[answer], answer),
            "95% interval": "" if row["remark"] else limits,
            "Saved": saving(row, answer),
            **{_HEADINGS[key]: number(row[key] or None, key) for key in others},
            power_word(search).capitalize(): _power(row),
            "Expected events": number(row["expected_events"], "events"),
            "Expected duration": number(row["expected_duration"], "follow_up"),
            "Failed": number(row["failed"] or None, "failed"),
        }

    body = list(map(cells, rows_of(search)))
    used = [heading for heading in body[0] if any(row[heading] for row in body)]
    shown = [[row[heading] for heading in used] for row in body]
    return Table.of_rows("", [used, *shown], len(names(*search.first[:2])))


def remarks(search: SizeSearch) -> Iterator[str]:
    rows, designs, power = rows_of(search), search.file.designs, power_word(search)
    for row in (row for row in rows if row["reason"]):
        yield f"For {row['test']} under {row['design']}, {row['reason']}."
    yield (
        f"The intervals are the simulation's. The {power} is from new trials of that size, with "
        "its standard error. Events and follow-up are the means at the last look; the expected "
        "ones are where the trial ends, if the effect is there."
    )
    if any(row["saved"] is not None for row in rows):
        same = " with the same margin" if search.true_effects_at_margin else ""
        yield f"Saved is against that design's plain log-rank test{same}, with its 95% interval."
    if any(row["failed"] for row in rows):
        yield f"The {power} is a share of all trials, so those with no statistic count against it."
    if any((row["follow_up"] or 0) < 0 for row in rows):
        yield "With a follow-up below 0, the last look comes before all have entered."
    if any(t.lacks_nu(designs[name]) for name, test in search.tests.items() for t in test.values()):
        yield "A calibrated test under a design with no ν is valid only if its model is right."
    aims = defaultdict(list)
    for name, effect in search.true_effects_at_margin.items():
        aims[f"{effect.test.claim(effect.side)}, with {effect.text}"].append(name)
    yield from (f"The power of {joined(names)} is to show {aim}." for aim, names in aims.items())


def goal(search: SizeSearch) -> str:
    aim = search.sizer.aim
    return {ANY: "any rejection", ALL: "rejecting all"}.get(aim, f"a rejection for {aim}")


def _goal_sentences(search: SizeSearch) -> Iterator[str]:
    chance = f"That is the chance of {goal(search)}, with {search.sizer.rule.procedure}"
    if any(search.file.designs[name].arms > 2 for name in search.tests):
        yield f"{chance}; n is of all the arms."
    elif search.file.has_hypotheses(search.study):
        yield f"{chance}."
    if len((case := search.sizer.scenario.case).endpoint_names) > 1:
        yield f"The events are those of {case.counted_endpoint}."


def power_word(search: SizeSearch) -> str:
    return Measure.of_effect(search.sizer.scenario).value


def first_trial(search: SizeSearch) -> StudyResults:
    """For its words. It has no summary."""
    return StudyResults(search.first_as_file(), search.study, pd.DataFrame())


def sizes_data(search: SizeSearch) -> dict[str, Any]:
    sizer = search.sizer
    alternative, alpha = sizer.level
    return {
        "theta": sizer.theta,
        "power": sizer.power,
        "alternative": alternative,
        "alpha": alpha,
        "solve": sizer.unknown,
        "aim": goal(search),
        "measure": power_word(search),
        "held_fixed": search.held_fixed(),
        # Programs written for the first release may read `theory`, which could always be null.
        "sizes": [row | {"theory": None} for row in rows_of(search)],
    }


def _to_simulate(search: SizeSearch) -> Iterator[str]:
    row, trial = rows_of(search)[0], search.first[2].trial
    cuts = cuts_of(trial, DATE_DIGITS) if trial else []
    keys = {"n": row["n"], "analysis": cuts, "planned_events": row["planned_events"]}
    if cuts:
        yield from ("", "In the study file, the first answer is:")
        for key in filter(keys.get, keys):
            text = yaml.safe_dump([keys[key]], default_flow_style=True, width=1000).strip()[1:-1]
            yield f"  {key}: {text}"


def _filled(text: str, **indents: Any) -> str:
    return textwrap.fill(printable(text), 100, break_on_hyphens=False, **indents)


def sizes_text(search: SizeSearch) -> str:
    sizer, trial = search.sizer, first_trial(search)
    at = f" at {trial.effect_label(sizer.theta)}" if trial.uses_theta else ""
    aim = f"{sizer.power:.1%} {power_word(search)}{at}, {level_text(sizer.level)}"
    lines = [printable(f"{sizer.scenario.label}: {aim}"), *map(printable, _goal_sentences(search))]
    [scenario], design = trial.axes["scenario"], trial.file.designs[search.first[0]]
    lines += ["", _filled(" ".join(assumed(trial, scenario, design, trial.study.n[0])))]
    lines += ["", f"Solving for the {sizer.unknown}, and holding fixed:"]
    for held in search.held_fixed():
        lines.append(_filled(held, initial_indent="  - ", subsequent_indent="    "))
    table = size_table(search, lambda design, test: {"Design": design, "Test": test})
    null = "at its margin" if search.true_effects_at_margin else "with no effect"
    advice = f"Before you rely on a test, run the study {null} to see its level."
    lines += ["", terminal_text([table]), "", _filled(" ".join([*remarks(search), advice]))]
    return "\n".join([*lines, *_to_simulate(search)])
