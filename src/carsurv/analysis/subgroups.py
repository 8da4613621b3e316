"""A real trial's hazard ratio in each subgroup, and the tests of interaction."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.analysis.batches import Batches
from carsurv.analysis.options import Options
from carsurv.analysis.ratios import reason_for
from carsurv.analysis.records import HazardRatio
from carsurv.inference.interaction import LevelEffects, effects_by_level, interaction
from carsurv.inference.result import Failure
from carsurv.inference.statistic import Baseline
from carsurv.numerics.arrays import Flags
from carsurv.trials.trial import Trial

EVERYONE = "(all)"
"""The factor, and its one level, of the row that has all the patients."""
_COUNTS = ["control_patients", "control_events", "treated_patients", "treated_events"]
_EFFECT = ["estimate", "lower", "upper", "log_estimate", "log_se", "failure"]


class Subgroups(NamedTuple):
    """`Analysis` describes them."""

    effects: pd.DataFrame
    interactions: pd.DataFrame


def _counts(trial: Trial, level: Flags) -> dict[str, int]:
    arms = level & ~trial.treated, level & trial.treated
    counts = [int(rows.sum()) for arm in arms for rows in (arm, arm & trial.event)]
    return dict(zip(_COUNTS, counts, strict=True))


def _interaction(effects: LevelEffects) -> dict[str, Any]:
    found, failure = interaction(effects), None
    if math.isnan(found.pvalue):
        failure = (
            Failure.NO_VARIANCE.reason if found.df else "fewer than two levels have an estimate"
        )
    return found._asdict() | {"failure": failure}


def analyze_subgroups(batches: Batches, options: Options) -> Subgroups:
    cohort, effects, interactions = batches.cohort, [], []
    needs: tuple[Baseline, ...] = () if batches.design.nu == 1 else ("strata", "order")
    trial, kept = cohort.having(*needs), cohort.rows_with(*needs)

    def add(factor: str, levels: dict[str, Flags]) -> LevelEffects:
        found = effects_by_level(batches.comparison(trial), list(levels.values()), options.ties)
        by_level = zip(levels.items(), found.effects, found.degrees, strict=True)
        for (level, rows), effect, degrees in by_level:
            reason = reason_for(effect.failure, trial, rows)
            ratio = HazardRatio.of(effect, options.confidence, rows.sum(), reason, degrees)
            effects.append(
                {"factor": factor, "level": level} | _counts(trial, rows) | asdict(ratio)
            )
        return found

    if cohort.subgroups:
        add(EVERYONE, {EVERYONE: np.ones(len(trial.time), np.bool_)})
    for name, values, names in cohort.subgroups:
        levels = {level: values[kept] == code for code, level in enumerate(names)}
        interactions.append({"factor": name} | _interaction(add(name, levels)))
    keys, test = ["factor", "level"], ["chi_square", "df", "pvalue", "failure"]
    return Subgroups(
        pd.DataFrame(effects, columns=[*keys, *_COUNTS, *_EFFECT]).set_index(keys),
        pd.DataFrame(interactions, columns=["factor", *test]).set_index("factor"),
    )
