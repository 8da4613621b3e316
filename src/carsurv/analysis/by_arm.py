"""Each arm on its own: its follow-up, quantiles, RMST, and survival or incidence at times."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.baseline import describe_baseline
from carsurv.analysis.frames import frame_of
from carsurv.analysis.plan import Plan
from carsurv.analysis.survival_curve import SurvivalCurve
from carsurv.common.settings import short_text
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.patients.cohort import Cohort

QUANTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}
_NUMBERS = ["estimate", "se", "lower", "upper"]
_WITHOUT_INTERVAL = {1: "the curve is still at 1", 0: "the curve has fallen to 0"}


class ByArm(NamedTuple):
    """The control comes first in each. `Findings` describes the tables."""

    curves: dict[str, SurvivalCurve]
    arms: pd.DataFrame
    survival: pd.DataFrame
    rmst: pd.DataFrame
    incidence: pd.DataFrame
    baseline: pd.DataFrame

    def of(self, names: Sequence[str]) -> "ByArm":
        if len(names) == len(self.curves):
            return self
        tables = (each[each.index.get_level_values("arm").isin(names)] for each in self[1:])
        return ByArm({name: self.curves[name] for name in names}, *tables)


class _Arm(NamedTuple):
    time: Floats
    event: Flags
    competing: Flags


def _arms(everyone: AllArms) -> dict[str, _Arm]:
    outcomes = everyone.time, everyone.event, everyone.competing
    return {
        name: _Arm(*(each[everyone.arm == arm] for each in outcomes))
        for arm, name in enumerate(everyone.names)
    }


def _curve(arm: _Arm, plan: Plan) -> SurvivalCurve:
    if plan.competing_value:
        return SurvivalCurve.with_competing(*arm, plan.confidence, plan.confidence_type)
    return SurvivalCurve.fit(arm.time, arm.event, plan.confidence, plan.confidence_type)


def _summary(arm: _Arm, curve: SurvivalCurve, plan: Plan) -> dict[str, Any]:
    time, event, competing = arm
    reverse = SurvivalCurve.fit(time, ~(event | competing), plan.confidence, plan.confidence_type)
    row = {"patients": len(time), "events": int(event.sum())}
    if plan.competing_value:
        row["competing_events"] = int(competing.sum())
    found = {"median_follow_up": reverse.quantile(0.5).estimate}
    for name, share in QUANTILES.items():
        found |= zip((name, f"{name}_lower", f"{name}_upper"), curve.quantile(share), strict=True)
    return row | found


def _past_the_end(curve: SurvivalCurve) -> list[Any]:
    return [*[np.nan] * len(_NUMBERS), f"the arm's follow-up ends at {short_text(curve.time[-1])}"]


def _survival(curve: SurvivalCurve, time: float) -> list[Any]:
    if (row := curve.row_at(time)) is None:
        return _past_the_end(curve)
    numbers = [each[row] for each in (curve.survival, curve.se, curve.lower, curve.upper)]
    return [*numbers, _WITHOUT_INTERVAL.get(curve.survival[row])]


def _incidences(arm: _Arm, times: Sequence[float], plan: Plan) -> Iterator[list[Any]]:
    """The competing event's follows the event's own."""
    own, other = (
        SurvivalCurve.with_competing(arm.time, *kinds, plan.confidence, plan.confidence_type)
        for kinds in ((arm.event, arm.competing), (arm.competing, arm.event))
    )
    for time in times:
        free, se, lower, upper, failure = _survival(own, time)
        numbers = 1 - free, se, 1 - upper, 1 - lower, 1 - _survival(other, time)[0]
        reason = f"the incidence is {1 - free:.0f}" if free in (0, 1) else failure
        yield [time, own.at_risk_at(time), *numbers, reason]


def _rmst(curve: SurvivalCurve, tau: float, confidence: float) -> list[Any]:
    if curve.row_at(tau) is None:
        return _past_the_end(curve)
    mean, se = curve.restricted_mean(tau)
    if se == 0:
        return [mean, np.nan, np.nan, np.nan, _WITHOUT_INTERVAL[int(math.isclose(mean, tau))]]
    margin = ndtri((1 + confidence) / 2) * se
    return [mean, se, mean - margin, mean + margin, None]


def _reached_by_all(curves: Mapping[str, SurvivalCurve]) -> list[float]:
    """The shortest arm's last time, rounded down so that what is printed is what was used."""
    if not (last := float(min(curve.time[-1] for curve in curves.values()))):
        return []
    digits = max(2 - math.floor(math.log10(last)), 0)
    nearest = round(last, digits)
    return [nearest if nearest <= last else round(nearest - 10.0**-digits, digits)]


def describe_arms(everyone: AllArms, first: Cohort, tests: Mapping[str, Test], plan: Plan) -> ByArm:
    """Unless the user chose times, they are those of the tests."""
    arms, statistics = _arms(everyone), [test.statistic for test in tests.values()]
    curves = {name: _curve(arm, plan) for name, arm in arms.items()}
    of_tests = {
        kind: [each.follow_up_needed for each in statistics if each.by_arm == kind]
        for kind in ("survival", "rmst", "incidence")
    }
    of_incidence, times = of_tests["incidence"], plan.survival_at or of_tests["survival"]
    taus = plan.tau or of_tests["rmst"] or _reached_by_all(curves)
    if plan.competing_value:
        of_incidence = [*(plan.survival_at or of_incidence or _reached_by_all(curves))]
        times, taus = [], []
    summaries = [_summary(arms[name], curve, plan) for name, curve in curves.items()]
    survival = [
        [name, time, curve.at_risk_at(time), *_survival(curve, time)]
        for name, curve in curves.items()
        for time in sorted(set(times))
    ]
    rmst = [
        [name, tau, *_rmst(curve, tau, plan.confidence)]
        for name, curve in curves.items()
        for tau in sorted(set(taus))
    ]
    incidence = [
        [name, *row]
        for name, arm in (arms.items() if of_incidence else ())
        for row in _incidences(arm, sorted(set(of_incidence)), plan)
    ]
    return ByArm(
        curves,
        pd.DataFrame(summaries, pd.Index(curves, name="arm")),
        frame_of(survival, ["arm", "time"], ["at_risk", *_NUMBERS, "failure"]),
        frame_of(rmst, ["arm", "tau"], [*_NUMBERS, "failure"]),
        frame_of(incidence, ["arm", "time"], ["at_risk", *_NUMBERS, "competing", "failure"]),
        describe_baseline(everyone, first),
    )
