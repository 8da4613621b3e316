"""Each arm on its own: its follow-up, quantiles, survival at chosen times, and RMST."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.baseline import describe_baseline
from carsurv.analysis.plan import Plan
from carsurv.analysis.survival_curve import SurvivalCurve
from carsurv.common.settings import short_text
from carsurv.inference.fits.risk_sets import sort_risk_sets
from carsurv.inference.statistics.survival_difference import Milestone, Rmst, curves_up_to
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
    baseline: pd.DataFrame

    def of(self, names: Sequence[str]) -> "ByArm":
        tables = (each[each.index.get_level_values("arm").isin(names)] for each in self[1:])
        return ByArm({name: self.curves[name] for name in names}, *tables)


def _outcomes(everyone: AllArms) -> dict[str, tuple[Floats, Flags]]:
    arms = {name: everyone.arm == arm for arm, name in enumerate(everyone.names)}
    return {name: (everyone.time[rows], everyone.event[rows]) for name, rows in arms.items()}


def _summary(time: Floats, event: Flags, curve: SurvivalCurve, plan: Plan) -> dict[str, Any]:
    reverse = SurvivalCurve.fit(time, ~event, plan.confidence, plan.confidence_type)
    row = {"patients": len(time), "events": int(event.sum())}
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


def _rmst(
    time: Floats, event: Flags, curve: SurvivalCurve, tau: float, confidence: float
) -> list[Any]:
    """lifelines has the variance of the restricted time, and not that of its estimated mean."""
    if curve.row_at(tau) is None:
        return _past_the_end(curve)
    everyone = np.ones((1, len(time)), np.bool_)
    sets = sort_risk_sets(time[None], event[None], everyone)
    found = curves_up_to(tau, True, sets, time[None], everyone, np.array([len(time)]))
    mean, se = tau * found.value[0, 1], tau * math.sqrt(found.variance[0, 1])
    if se == 0:
        return [
            mean,
            np.nan,
            np.nan,
            np.nan,
            _WITHOUT_INTERVAL[1 if math.isclose(mean, tau) else 0],
        ]
    margin = ndtri((1 + confidence) / 2) * se
    return [mean, se, mean - margin, mean + margin, None]


def _reached_by_all(curves: Mapping[str, SurvivalCurve]) -> list[float]:
    """The shortest arm's last time, rounded down so that what is printed is what was used."""
    if not (last := float(min(curve.time[-1] for curve in curves.values()))):
        return []
    digits = max(2 - math.floor(math.log10(last)), 0)
    nearest = round(last, digits)
    return [nearest if nearest <= last else round(nearest - 10.0**-digits, digits)]


def _table(rows: list[list[Any]], keys: list[str], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*keys, *columns, "failure"]).set_index(keys)


def describe_arms(everyone: AllArms, first: Cohort, tests: Mapping[str, Test], plan: Plan) -> ByArm:
    """Unless the user chose times, they are those of the milestone and RMST tests."""
    outcomes, confidence = _outcomes(everyone), plan.confidence
    curves = {
        name: SurvivalCurve.fit(*outcome, confidence, plan.confidence_type)
        for name, outcome in outcomes.items()
    }
    statistics = [test.statistic for test in tests.values()]
    times = plan.survival_at or [s.time for s in statistics if isinstance(s, Milestone)]
    taus = plan.tau or [s.tau for s in statistics if isinstance(s, Rmst)]
    summaries = [_summary(*outcomes[name], curve, plan) for name, curve in curves.items()]
    survival = [
        [name, time, curve.at_risk_at(time), *_survival(curve, time)]
        for name, curve in curves.items()
        for time in sorted(set(times))
    ]
    rmst = [
        [name, tau, *_rmst(*outcomes[name], curve, tau, confidence)]
        for name, curve in curves.items()
        for tau in sorted(set(taus)) or _reached_by_all(curves)
    ]
    return ByArm(
        curves,
        pd.DataFrame(summaries, pd.Index(curves, name="arm")),
        _table(survival, ["arm", "time"], ["at_risk", *_NUMBERS]),
        _table(rmst, ["arm", "tau"], _NUMBERS),
        describe_baseline(everyone, first),
    )
