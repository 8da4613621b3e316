"""What `carsurv replay` prints: a replicate's statistics, and the plan that gives them again."""

from itertools import product
from typing import Any

import numpy as np

from carsurv.analysis.plan import Plan
from carsurv.decisions.course import Outcome
from carsurv.decisions.family import Family
from carsurv.decisions.stopping import Level
from carsurv.document.table import Table
from carsurv.document.text import terminal_text
from carsurv.inference.result import Failure
from carsurv.inference.testing.naming import text_of
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.engine.replay import Replay
from carsurv.simulation.summaries.families import families_of, planned_events

_ENDINGS = {Outcome.CROSSED: "efficacy", Outcome.FUTILE: "futility"}


def _at_look(look: Replicates, family: Family, level: Level) -> dict[str, str]:
    course, k = family.course(level, look.arm), look.look - 1
    outcome = _ENDINGS.get(course.ending[0], "end")
    has_ended_here = course.last[0] == k and not family.failure[0]
    numbers = {
        "Events": (look.events[0], ".0f"),
        "Date": (look.duration[0], ".3f"),
        "Bound": (course.bounds[0, k], ".8f"),
    }
    shown = {key: format(x, form) if np.isfinite(x) else "" for key, (x, form) in numbers.items()}
    return {"Look": str(k + 1), **shown, "Stops for": outcome if has_ended_here else ""}


def statistics_text(stored: Replicates, level: Level) -> str:
    rows, families = [], families_of(stored)
    for test, comparison in product(stored.results, stored.comparisons):
        for look in comparison.looks:
            result, arm = look.results[test], comparison.arm
            row = {"Test": test, "Arm": str(arm)} if stored.other_arms else {"Test": test}
            row["z"] = Failure(result.failure[0]).reason or f"{result.statistic[0]:.8f}"
            row[f"p ({level[0]})"] = f"{result.pvalue(level[0])[0]:.6f}"
            if stored.interim:
                row |= _at_look(look, families[test], level)
            elif stored.other_arms:
                row["Corrected p"] = f"{families[test].adjusted(level[0])[0, arm - 1]:.6f}"
            rows.append(row)
    return terminal_text(
        [Table.of_rows("", [list(rows[0]), *(list(row.values()) for row in rows)])]
    )


def plan_to_repeat(found: Replay, level: Level) -> Plan:
    """The analysis of the replicate's table that gives its statistics again."""
    stored, design, rule = found.stored, found.stored.cell.design, found.stored.cell.rule
    keys: dict[str, Any] = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    keys |= {"strata": found.strata, "covariates": found.covariates, "design": design}
    keys["tests"] = [text_of(test) for test in found.tests.values() if not test.lacks_nu(design)]
    if design.arms > 2:
        keys |= {"treatment": "arm", "multiplicity": rule.multiplicity}
    if "entry" in found.data and any(test.statistic.is_plugin for test in found.tests.values()):
        keys["entry"] = "entry"
    dates = [float(look.duration[0]) for look in stored.looks if np.isfinite(look.duration[0])]
    if stored.interim and dates:
        keys |= {"spending": rule.spending, "futility": rule.futility, "alpha": level[1]}
        keys |= {"entry": "entry", "looks": dates, "planned_events": planned_events(stored.cell)}
        keys["final"] = len(dates) == len(stored.looks)
    return Plan.checked(**keys, alternative=level[0])
