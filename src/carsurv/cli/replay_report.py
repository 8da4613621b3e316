"""What `carsurv replay` prints: a replicate's statistics, and the command that gives them again."""

from typing import Any

import numpy as np

from carsurv.common.caller import argument_name
from carsurv.common.text import columns_text
from carsurv.inference.naming import text_of
from carsurv.inference.result import Failure
from carsurv.inference.stopping import Level
from carsurv.simulation.courses import course_of, planned_events
from carsurv.simulation.engine import Replicates
from carsurv.simulation.replay import Replay


def _at_look(stored: Replicates, test: str, level: Level, k: int) -> list[str]:
    course, look = course_of(stored, test, level), stored.looks[k]
    outcome = "efficacy" if course.rejected[0] else "futility" if course.futile[0] else "end"
    has_ended_here = course.last[0] == k and not stored.results[test].failure[0]
    numbers = (look.events[0], ".0f"), (look.duration[0], ".3f"), (course.bounds[0, k], ".8f")
    shown = [format(value, form) if np.isfinite(value) else "" for value, form in numbers]
    return [str(k + 1), *shown, outcome if has_ended_here else ""]


def statistics_text(stored: Replicates, level: Level) -> str:
    rows = [["Test", "z", f"p ({level[0]})"]]
    if stored.interim:
        rows[0] += ["Look", "Events", "Date", "Bound", "Stops for"]
    for test in stored.results:
        for k, look in enumerate(stored.looks):
            result = look.results[test]
            z = Failure(result.failure[0]).reason or f"{result.statistic[0]:.8f}"
            rows.append([test, z, f"{result.pvalue(level[0])[0]:.6f}"])
            if stored.interim:
                rows[-1] += _at_look(stored, test, level, k)
    return columns_text(rows, 1)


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
    command = ["carsurv", "analyze", file]
    for key, value in (flags | design.settings() | _monitoring(found.stored, level)).items():
        flag = argument_name("design" if key == "method" else key)
        if isinstance(value, bool):
            command += [flag] if value else []
        elif shown := ",".join(map(str, value)) if isinstance(value, list) else str(value):
            command += [flag, shown]
    return command
