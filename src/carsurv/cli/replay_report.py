"""What `carsurv replay` prints: a replicate's statistics, and the command that gives them again."""

from itertools import product
from typing import Any

import numpy as np

from carsurv.common.caller import argument_name
from carsurv.common.settings import as_list
from carsurv.common.text import columns_text
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure
from carsurv.inference.testing.naming import call_text, text_of
from carsurv.randomization.design import Design
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.engine.replay import Replay
from carsurv.simulation.summaries.courses import adjusted, course_of, failure_of, planned_events


def _at_look(stored: Replicates, test: str, level: Level, arm: int, k: int) -> dict[str, str]:
    course, look = course_of(stored, test, level, arm), stored.looks[k]
    outcome = "efficacy" if course.rejected[0] else "futility" if course.futile[0] else "end"
    has_ended_here = course.last[0] == k and not failure_of(stored, test)[0]
    numbers = {
        "Events": (look.events[0], ".0f"),
        "Date": (look.duration[0], ".3f"),
        "Bound": (course.bounds[0, k], ".8f"),
    }
    shown = {key: format(x, form) if np.isfinite(x) else "" for key, (x, form) in numbers.items()}
    return {"Look": str(k + 1), **shown, "Stops for": outcome if has_ended_here else ""}


def statistics_text(stored: Replicates, level: Level) -> str:
    rows = []
    for test, comparison in product(stored.results, stored.comparisons):
        for k, look in enumerate(comparison.looks):
            result, arm = look.results[test], comparison.arm
            row = {"Test": test, "Arm": str(arm)} if stored.other_arms else {"Test": test}
            row["z"] = Failure(result.failure[0]).reason or f"{result.statistic[0]:.8f}"
            row[f"p ({level[0]})"] = f"{result.pvalue(level[0])[0]:.6f}"
            if stored.interim:
                row |= _at_look(stored, test, level, arm, k)
            elif stored.other_arms:
                row["Adjusted p"] = f"{adjusted(stored, test, level[0])[0, arm - 1]:.6f}"
            rows.append(row)
    return columns_text([list(rows[0]), *(list(row.values()) for row in rows)], 1)


def _monitoring(stored: Replicates, level: Level) -> dict[str, Any]:
    dates = [float(look.duration[0]) for look in stored.looks if np.isfinite(look.duration[0])]
    if not stored.interim or not dates:
        return {}
    rule = stored.cell.rule
    flags = {"entry": "entry", "looks": dates, "planned_events": planned_events(stored.cell)}
    flags |= {"alternative": level[0], "alpha": level[1], "spending": rule.spending.call}
    if futility := rule.futility:
        values = ",".join(str(value).lower() for value in futility.values)
        flags["futility"] = f"{'z' if futility.z else 'hazard_ratio'}={values}"
    return flags | {"final": len(dates) == len(stored.looks)}


def analyze_command(found: Replay, level: Level, file: str) -> list[str]:
    design = found.stored.cell.design
    allowed = [text_of(test) for test in found.tests.values() if not test.lacks_nu(design)]
    flags: dict[str, Any] = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    flags |= {"strata": found.strata, "covariates": found.covariates, "tests": allowed}
    if design.arms > 2:
        flags |= {"treatment": "arm", "multiplicity": found.stored.cell.multiplicity}
    has_plugin_test = any(test.statistic.is_plugin for test in found.tests.values())
    if level[0] != "two-sided":
        flags["alternative"] = level[0]
    settings = design.settings()
    if design.is_plugin:  # Its own settings have no flags.
        in_call = {key: settings.pop(key) for key in [*settings] if key not in Design.model_fields}
        settings["method"] = call_text(design.method, in_call)
    if has_plugin_test and "entry" in found.data:
        flags["entry"] = "entry"
    command = ["carsurv", "analyze", file]
    for key, value in (flags | settings | _monitoring(found.stored, level)).items():
        flag = argument_name("design" if key == "method" else key)
        if isinstance(value, bool):
            if value:
                command.append(flag)
        elif shown := ",".join(map(str, as_list(value))):
            command += [flag, shown]
    return command
