"""`carsurv replay`: one replicate as a table, its statistics, and the plan that repeats them."""

import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from carsurv.analysis.plan import PlannedHypothesis
from carsurv.analysis.plan_file import (
    FORMAT,
    Keys,
    hypothesis_keys,
    monitoring_keys,
    plan_text,
    write_plan,
)
from carsurv.api.studies import TrialChoice
from carsurv.cli.arguments import StudyPath
from carsurv.cli.flags import as_command, command_fields, load_given_plugins
from carsurv.common.errors import InputError, listing
from carsurv.common.files import require_replaceable, saving, write_text
from carsurv.common.settings import Arguments, FileName, setting
from carsurv.common.text import printable
from carsurv.data.columns.times import DAYS
from carsurv.data.patients.status import COMPETING
from carsurv.decisions.family import Family, Outcome, SequentialResult
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.stopping import Level
from carsurv.document.blocks import Table
from carsurv.document.terminal import terminal_text
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import text_of
from carsurv.simulation.cases.case import Case
from carsurv.simulation.engine import Replicates
from carsurv.simulation.replay import Replay, outcome_columns
from carsurv.simulation.study.grid import Cell
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import events_of_looks, families_of, planned_events

_ENDINGS = {Outcome.CROSSED: "efficacy", Outcome.FUTILE: "futility"}


def _at_look(
    look: Replicates, title: str, decided: SequentialResult, has_failed: bool
) -> dict[str, str]:
    k, outcome = look.look - 1, _ENDINGS.get(decided.ending[0], "end")
    if decided.evidence[0] < decided.last[0]:
        outcome += f", by look {decided.evidence[0] + 1}"
    has_ended_here = decided.last[0] == k and not has_failed
    numbers = {
        "Events": (look.counts_of(title).events[0], ".0f"),
        "Date": (look.duration[0], ".3f"),
        "Bound": (decided.bounds[0, k], ".8f"),
    }
    shown = {key: format(x, form) if np.isfinite(x) else "" for key, (x, form) in numbers.items()}
    return {"Look": str(k + 1), **shown, "Stops for": outcome if has_ended_here else ""}


def _rows(stored: Replicates, family: Family, level: Level) -> Iterator[dict[str, str]]:
    side, cell = level[0], stored.cell
    for h, (name, hypothesis) in enumerate(family.hypotheses.items()):
        for look, result in zip(stored.looks, family.results[h], strict=True):
            row = {"Test": family.test}
            if cell.has_named_hypotheses:
                row["Hypothesis"] = name
            elif stored.other_arms:
                row["Arm"] = str(hypothesis.arm)
            row["z"] = Failure(result.failure[0]).reason or f"{result.statistic[0]:.8f}"
            row[f"p ({side})"] = f"{result.pvalue(side)[0]:.6f}"
            if stored.interim:
                title = cell.run_for(family.test, hypothesis).title
                row |= _at_look(look, title, family.decide(level)[h], family.failure[0])
            elif family.graph.weights != (1,):
                row["Corrected p"] = f"{family.adjusted(side)[0, h]:.6f}"
            yield row


def statistics_text(stored: Replicates, level: Level) -> str:
    rows = [row for family in families_of(stored).values() for row in _rows(stored, family, level)]
    return terminal_text(
        [Table.of_rows("", [list(rows[0]), *(list(row.values()) for row in rows)])]
    )


def _outcome(found: Replay, endpoint: str) -> Keys:
    time, event = outcome_columns(endpoint)
    has_competing = (found.data[event] == COMPETING).any()
    competing = {"competing_value": COMPETING} if has_competing else {}
    return {"time": time, "event": event} | competing


def _with_events(cell: Cell, hypothesis: Hypothesis) -> PlannedHypothesis:
    """With those of each of its looks, which a study leaves to its case."""
    planned, own = planned_events(cell, hypothesis), events_of_looks(cell, hypothesis)
    interim = [events for events in dict.fromkeys([*own.values()][:-1]) if events < planned]
    keys: Keys = dict(hypothesis) | {"planned_events": [*interim, planned]}
    return PlannedHypothesis.model_construct(**keys)


def _graph(found: Replay, has_looks: bool) -> dict[str, Keys]:
    def key_of(name: str) -> str:
        return re.sub(r"[, ]+", "-", name)

    cell, graph = found.stored.cell, {}
    for name, hypothesis in cell.hypotheses.items():
        planned = (
            _with_events(cell, hypothesis)
            if has_looks
            else PlannedHypothesis(weight=hypothesis.weight)
        )
        in_table = planned.changed(
            label=hypothesis.label,
            endpoint=hypothesis.endpoint or None,
            arm=hypothesis.arm if cell.design.arms > 2 else None,
            where=[f"{found.populations[hypothesis.where]}=1"] if hypothesis.where else [],
            test=hypothesis.test and text_of(found.tests[hypothesis.test]),
            passes={key_of(other): share for other, share in hypothesis.passes.items()},
        )
        graph[key_of(name)] = hypothesis_keys(in_table)
    return graph


def _ends_short(stored: Replicates) -> bool:
    """Whether the last look is final for some hypothesis, though it lacks the planned events."""
    cell, last = stored.cell, stored.looks[-1]
    return any(
        not last.counts_of(cell.run_for(test, hypothesis).title).events[0]
        >= planned_events(cell, hypothesis)
        for test in cell.tests
        for hypothesis in cell.hypotheses.values()
    )


def plan_to_repeat(found: Replay, level: Level) -> Keys:
    """The analysis of the replicate's table that gives its statistics and decisions again."""
    stored, cell = found.stored, found.stored.cell
    case, design, rule = cell.scenario.case, cell.design, cell.rule
    keys: Keys = {"format": FORMAT} | ({} if case.endpoints else _outcome(found, ""))
    keys |= {"treatment": "arm" if design.arms > 2 else "treated", "control": 0}
    if design.arms == 2:
        keys["labels"] = {"treated": {"levels": {"0": "control", "1": "treatment"}}}
    keys["time_unit"] = case.unit if case.unit in DAYS else None
    keys |= {"strata": found.strata, "covariates": found.covariates, "design": design.settings()}
    usable = (found.tests[name] for name, test in cell.tests.items() if not test.lacks_nu(design))
    keys |= {"tests": list(map(text_of, usable)), "alternative": level[0]}
    keys |= {"primary": next(iter(keys["tests"]), None), "rows_in_order": True}
    if "entry" in found.data and any(test.statistic.is_plugin for test in found.tests.values()):
        keys["entry"] = "entry"
    dates = [float(look.duration[0]) for look in stored.looks if np.isfinite(look.duration[0])]
    if has_looks := bool(stored.interim and dates):
        keys |= {"entry": "entry", "looks": dates, "earlier_looks": "recomputed"}
        keys["final"] = (len(dates) == len(stored.looks) and _ends_short(stored)) or None
        keys |= {"alpha": level[1], "look_back": None if rule.look_back else False}
    endpoints = {
        name: {"label": case.endpoint_label(name), **_outcome(found, name)}
        for name in case.endpoints or ()
    }
    keys["endpoints"] = endpoints or None
    if cell.has_named_hypotheses and rule.multiplicity != "none":
        keys["alpha"] = level[1]
        keys["hypotheses"] = _graph(found, has_looks)
    else:
        keys["multiplicity"] = rule.multiplicity if design.arms > 2 else None
        for hypothesis in cell.hypotheses.values() if has_looks else ():
            written = monitoring_keys(_with_events(cell, hypothesis)).items()
            endpoints.get(hypothesis.endpoint or "", keys).update({k: v for k, v in written if v})
    return {key: value for key, value in keys.items() if value not in (None, [])}


def population_text(case: Case) -> list[str]:
    """Of all that carsurv writes, only a replayed trial holds real patients' values."""
    if not (case.population and case.pool):
        return []
    lines = [
        f"This trial holds the covariates of real patients, from rows of {case.population.file}. "
        "Keep it as safe as that file."
    ]
    for name in case.free_names:
        if words := case.pool.column(name).words:
            codes = (f"{k} = {word}" for k, word in enumerate(words, 1))
            lines.append(f"In {name}, {listing(codes, 20)}.")
    return ["\n".join(map(printable, lines))]


def _write_trial(path: Path, text: str, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; name a file, such as {path / 'trial.csv'}")
    if path.exists() and not path.is_file():  # A pipe or a device must not be swapped for a file.
        path.write_text(text, encoding="utf-8")
        return
    with saving(path, force):
        write_text(path, text)


class _Files(Arguments):
    out: FileName = setting(None, "The CSV file; by default standard output.")
    save_plan: FileName = setting(None, "Write the plan that analyses it again, as YAML.")


@as_command(
    {"Options": TrialChoice.model_fields | _Files.model_fields | command_fields("force", "plugin")}
)
def replay(path: StudyPath, **given: Any) -> None:
    plugins, force = given.get("plugin", []), "force" in given
    out, save_plan = (Path(given[key]) if key in given else None for key in _Files.model_fields)
    load_given_plugins(given)
    file, choice = load_study_file(path), TrialChoice.among(given)
    found = choice.replay_in(file)
    level = file.levels(choice.study_in(file))[0]
    table, plan = statistics_text(found.stored, level), plan_to_repeat(found, level)
    if out and out.is_file():
        require_replaceable(out, force)
    if save_plan:  # First, so that a refusal leaves no new trial beside another trial's plan.
        write_plan(plan, save_plan, force)
    text = found.data.to_csv(index=False, lineterminator="\n")
    if out:
        _write_trial(out, text, force)
    else:
        sys.stdout.write(text)

    command = ["carsurv", "analyze", str(out or "FILE"), "--plan"]
    command.append(str(save_plan or plan_text(plan, is_one_line=True).strip()))
    command += [f"--plugin={plugin}" for plugin in plugins]
    faults = [f"The plug-in {fault}" for fault in found.faults]
    origin = population_text(found.stored.cell.scenario.case)
    report = "\n\n".join(
        [table, *faults, *origin, f"To analyse it as a real trial:\n{shlex.join(command)}"]
    )
    print(report, file=sys.stdout if out else sys.stderr)
