"""Each arm on its own: its baseline, strata, follow-up and curve, and what can be read off that."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from carsurv.analysis.contrast import Contrast
from carsurv.analysis.plan import ConfidenceType, Plan
from carsurv.analysis.records import Record
from carsurv.common.errors import about
from carsurv.common.settings import short_text
from carsurv.data.cells import ALWAYS_MISSING
from carsurv.data.columns.conditions import MOST_LEVELS
from carsurv.data.columns.covariates import (
    Factor,
    column_of,
    read_covariate,
    read_named_factor,
    strata_of,
)
from carsurv.data.columns.labels import read_labels, shown
from carsurv.data.columns.numbers import as_numbers
from carsurv.data.patients.table import PatientTable
from carsurv.data.source import Source
from carsurv.inference.fits.risk_sets import TIE_TOLERANCE
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats, Integers

# A product of fractions that is this close to a height is that height, as in R.
_SAME_HEIGHT = float(np.sqrt(np.finfo(float).eps))
QUANTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}
_NUMBERS = ["estimate", "se", "lower", "upper"]
_WITHOUT_INTERVAL = {1: "the curve is still at 1", 0: "the curve has fallen to 0"}
# Whole numbers with no more values than this are counted, and not averaged.
_FEW_VALUES = 5
STILL_FOLLOWED, NOT_RECORDED = "Still followed at the cut", "Not recorded"
# Unless it is asked for, a factor with more levels would swamp the table, as centres do.
_MOST_UNASKED = 12


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def _time_of_falling_to(height: float, time: Floats, curve: Floats) -> float:
    """NaN if it never does. Where the curve lies at the height, the middle of that stretch."""
    reached, passed = curve <= height + _SAME_HEIGHT, curve < height - _SAME_HEIGHT
    if not reached.any():
        return np.nan
    start, end = time[reached.argmax()], time[passed.argmax() if passed.any() else -1]
    return float(start + (end - start) / 2)


def _count_by_time(time: Floats, *kinds: Flags) -> tuple[Floats, Integers, list[Integers]]:
    """Time 0 and the later times, with those at risk and those whose follow-up ends in each way."""
    times, row = np.unique(np.append(time, 0), return_inverse=True)
    counts: list[Integers] = [np.bincount(row[:-1][kind], minlength=len(times)) for kind in kinds]
    return times, np.cumsum(np.sum(counts, axis=0)[::-1])[::-1], counts


def _band(share: Floats, se: Floats, confidence: float, kind: ConfidenceType) -> Floats:
    """The upper limits, and then the lower."""
    reach = ndtri((1 + confidence) / 2) * se / share * np.array([[1], [-1]])
    if kind == "log":
        return np.minimum(share * np.exp(reach), 1)
    return share ** np.exp(reach / np.log(share))


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """The share without the event: by Kaplan–Meier, or else 1 less the cumulative incidence.

    Each array has a value for time 0 and for each later time at which a follow-up ends.
    """

    time: Floats
    at_risk: Integers
    censored: Integers
    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats
    """The band is NaN where the curve is at 1 or 0, where Greenwood's formula says nothing."""
    is_whole: bool
    """Nobody is left at its end, so it is known at all later times."""

    @classmethod
    def fit(
        cls, time: Floats, event: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        """lifelines gives the same, but takes longer to load than most trials take to analyse."""
        times, at_risk, (deaths, censored) = _count_by_time(time, event, ~event)
        survival = np.cumprod(1 - deaths / at_risk)
        inside = np.where((survival > 0) & (survival < 1), survival, np.nan)
        se = inside * np.sqrt(np.cumsum(deaths / at_risk / np.maximum(at_risk - deaths, 1)))
        upper, lower = _band(inside, se, confidence, kind)
        return cls(times, at_risk, censored, survival, se, lower, upper, survival[-1] == 0)

    @classmethod
    def with_competing(
        cls, time: Floats, event: Flags, competing: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        """As R's survfit gives the incidence F. lifelines would move tied times at random."""
        times, y, (d1, d2, censored) = _count_by_time(time, event, competing, ~(event | competing))
        spared = y - d1 - d2
        free = np.cumprod(spared / y)
        a = np.append(1, free[:-1]) / y
        f = np.cumsum(a * d1)
        # Σφ² of `Incidence`, with the powers of F(τ) taken out of the sum over the times.
        b2, ab = (d1 + d2) / y / np.maximum(spared, 1) * (spared > 0), a * d1 / y * (spared > 0)
        variance = np.cumsum(a**2 * d1 * (1 - d1 / y) + 2 * ab * f + b2 * f**2)
        variance += f**2 * np.cumsum(b2) - 2 * f * np.cumsum(ab + b2 * f)
        is_inside = (f > 0) & (f < 1 - _SAME_HEIGHT)
        se = np.where(is_inside, np.sqrt(np.maximum(variance, 0)), np.nan)
        survival = np.where(is_inside | (f == 0), 1 - f, 0)
        lower, upper = 1 - _band(np.where(is_inside, f, np.nan), se, confidence, kind)
        return cls(times, y, censored, survival, se, lower, upper, free[-1] == 0)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def quantile(self, share: float) -> Interval:
        """The time by which that share have had the event. The band gives its limits."""
        curves = self.survival, *self.limits
        return Interval(*(_time_of_falling_to(1 - share, self.time, curve) for curve in curves))

    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """The area under a Kaplan–Meier curve up to tau, and Greenwood's standard error."""
        areas = self.survival * np.diff(np.minimum(self.time, tau), append=tau)
        later = np.cumsum(areas[::-1])[::-1]
        spared = np.append(self.at_risk[1:], 0) + self.censored
        hazard = 1 - spared / self.at_risk
        return later[0], np.sqrt((later**2 * hazard / np.maximum(spared, 1)).sum())

    def at_risk_at(self, time: float) -> int:
        """A patient whose follow-up ends at that very time is counted, as in R."""
        row = np.searchsorted(self.time, time * (1 - TIE_TOLERANCE))
        return int(self.at_risk[row]) if row < len(self.time) else 0

    def row_at(self, time: float) -> int | None:
        """The position of the curve's value at a time. None past its end, unless it is whole."""
        if not self.at_risk_at(time) and not self.is_whole:
            return None
        return int(np.searchsorted(self.time, time * (1 + TIE_TOLERANCE), side="right")) - 1


class _Arm(NamedTuple):
    time: Floats
    event: Flags
    competing: Flags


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


def _estimate(numbers: Iterable[float], failure: str | None) -> dict[str, Any]:
    return dict(zip(_NUMBERS, numbers, strict=True)) | {"failure": failure}


def _past_the_end(curve: SurvivalCurve) -> dict[str, Any]:
    reason = f"the arm's follow-up ends at {short_text(curve.time[-1])}"
    return _estimate([np.nan] * len(_NUMBERS), reason)


def _survival(curve: SurvivalCurve, time: float) -> dict[str, Any]:
    at_risk = {"at_risk": curve.at_risk_at(time)}
    if (row := curve.row_at(time)) is None:
        return at_risk | _past_the_end(curve)
    numbers = [values[row] for values in (curve.survival, curve.se, curve.lower, curve.upper)]
    return at_risk | _estimate(numbers, _WITHOUT_INTERVAL.get(curve.survival[row]))


def _incidences(arm: _Arm, times: Iterable[float], plan: Plan) -> Iterator[Record]:
    curves = [
        SurvivalCurve.with_competing(arm.time, *kinds, plan.confidence, plan.confidence_type)
        for kinds in ((arm.event, arm.competing), (arm.competing, arm.event))
    ]
    for time in sorted({*times}):
        own, other = (_survival(curve, time) for curve in curves)
        free = own["estimate"]
        reason = f"the incidence is {1 - free:.0f}" if free in (0, 1) else own["failure"]
        found = _estimate([1 - free, own["se"], 1 - own["upper"], 1 - own["lower"]], reason)
        yield Record("incidence", own | found | {"competing": 1 - other["estimate"]}, time=time)


def _rmst(curve: SurvivalCurve, tau: float, confidence: float) -> dict[str, Any]:
    if curve.row_at(tau) is None:
        return _past_the_end(curve)
    mean, se = curve.restricted_mean(tau)
    if se == 0:
        return _estimate([mean, *[np.nan] * 3], _WITHOUT_INTERVAL[int(math.isclose(mean, tau))])
    margin = ndtri((1 + confidence) / 2) * se
    return _estimate([mean, se, mean - margin, mean + margin], None)


def _reached_by_all(curves: Mapping[str, SurvivalCurve]) -> list[float]:
    """The shortest arm's last time, rounded down so that what is printed is what was used."""
    if not (last := float(min(curve.time[-1] for curve in curves.values()))):
        return []
    digits = max(2 - math.floor(math.log10(last)), 0)
    nearest = round(last, digits)
    return [nearest if nearest <= last else round(nearest - 10.0**-digits, digits)]


def describe_arms(
    table: PatientTable, names: Sequence[str], tests: Iterable[Test], plan: Plan
) -> tuple[dict[str, SurvivalCurve], list[Record]]:
    """Each arm's curve and records. Unless the user chose times, they are those of the tests."""
    outcomes = table.merged_time, table.event, table.competing
    members = (table.analysed & (table.arm == k) for k in range(len(names)))
    arms = {
        n: _Arm(*(outcome[own] for outcome in outcomes))
        for n, own in zip(names, members, strict=True)
    }
    curves = {name: _curve(arm, plan) for name, arm in arms.items()}
    of_tests = defaultdict(list)
    for statistic in (test.statistic for test in tests):
        of_tests[statistic.by_arm].append(statistic.follow_up_needed)
    of_incidence, times = of_tests["incidence"], plan.survival_at or of_tests["survival"]
    taus = plan.tau or of_tests["rmst"] or _reached_by_all(curves)
    if plan.competing_value:
        of_incidence = [*(plan.survival_at or of_incidence or _reached_by_all(curves))]
        times, taus = [], []
    records = []
    for name, curve in curves.items():
        record, arm = partial(Record, arm=name), arms[name]
        records += [
            record("arms", _summary(arm, curve, plan)),
            *(record("survival", _survival(curve, t), time=t) for t in sorted({*times})),
            *(record("rmst", _rmst(curve, t, plan.confidence), time=t) for t in sorted({*taus})),
        ]
        if of_incidence:
            records += (
                incidence._replace(arm=name) for incidence in _incidences(arm, of_incidence, plan)
            )
    return curves, records


def reasons_for_censoring(contrast: Contrast, names: Sequence[str]) -> Iterator[Record]:
    """In all the arms. Those that mean leaving early come first, and then the commonest."""
    table, roles = contrast.now, contrast.table.roles
    if not (roles.reason or roles.dropout_value):
        return
    labels = read_labels(contrast.table.analysed_rows, roles.reasons)
    labels = labels.without(labels.among(ALWAYS_MISSING))
    texts = [*shown(table.source, roles.reasons, labels).names, STILL_FOLLOWED, NOT_RECORDED]
    codes = np.full(len(table.arm), -1)
    codes[contrast.table.analysed] = labels.codes
    codes = np.where(contrast.has_ended, codes, -2) % len(texts)
    censored = table.analysed & ~table.event & ~table.competing
    early, totals = set(codes[contrast.left_early]), Counter(codes[censored])
    for code in sorted(totals, key=lambda code: (code not in early, -totals[code], code)):
        for arm, name in enumerate(names):
            own = table.analysed & (table.arm == arm)
            patients = int((own & censored & (codes == code)).sum())
            values = {
                "patients": patients,
                "share": patients / own.sum(),
                "left_early": code in early,
            }
            yield Record("censoring", values, arm=name, subgroup=roles.reasons, level=texts[code])


def counts_by_stratum(table: PatientTable, names: Sequence[str]) -> Iterator[Record]:
    placed = np.flatnonzero(table.analysed & table.having("strata"))
    strata, stratum_names = strata_of(table.strata, placed)
    codes = np.full(len(table.arm), strata.count)
    codes[placed] = strata.codes[0]
    if len(placed) < table.analysed.sum():
        stratum_names[strata.count] = "(missing)"
    factors = " / ".join(table.roles.strata)
    for arm, name in enumerate(names):
        own = table.analysed & (table.arm == arm)
        counts = [
            np.bincount(codes[counted], minlength=strata.count + 1)
            for counted in (own, own & table.event)
        ]
        for code, level in stratum_names.items():
            values = {"patients": int(counts[0][code]), "events": int(counts[1][code])}
            yield Record("counts", values, arm=name, subgroup=factors, level=level)


def _is_counted(source: Source, name: str, values: Floats) -> bool:
    distinct = np.unique(values[np.isfinite(values)])
    are_codes = len(distinct) <= _FEW_VALUES and (distinct == distinct.round()).all()
    return bool(are_codes or source.given_label(name).levels)


def _in_use(table: PatientTable) -> dict[str, bool]:
    """The baseline columns of the analysis, and whether it takes each for categories."""
    roles = table.roles
    uses = [(name, True) for name in (*roles.strata, *table.factors)]
    uses += [(term.name, term.is_factor) for term in (*table.covariates, *table.terms.values())]
    cuts = zip(roles.subgroup_columns, roles.subgroups, strict=True)
    uses += [(name, name == text) for name, text in cuts]
    by_position: dict[int, tuple[str, bool]] = {}
    for name, is_factor in uses:
        by_position.setdefault(table.source.position(name), (name, is_factor))
    return dict(by_position.values())


def _of_factor(factor: Factor, arms: Mapping[str, Flags]) -> Iterator[Record]:
    for level in factor.in_order:
        for name, own in arms.items():
            values = factor.values[own]
            count, missing = int((values == level).sum()), int(np.isnan(values).sum())
            found = {"patients": count, "missing": missing, "share": count / len(values)}
            shown = factor.shown.names[level]
            yield Record("baseline", found, arm=name, subgroup=factor.name, level=shown)


def _of_numbers(variable: str, values: Floats, arms: Mapping[str, Flags]) -> Iterator[Record]:
    for name, rows in arms.items():
        own = pd.Series(values[rows])
        q25, median, q75 = own.quantile([0.25, 0.5, 0.75])
        found = {"patients": own.count(), "missing": len(own) - own.count()}
        found |= {"mean": own.mean(), "sd": own.std(), "median": median, "q25": q25, "q75": q75}
        yield Record("baseline", found, arm=name, subgroup=variable)


def describe_baseline(table: PatientTable, names: Sequence[str]) -> Iterator[Record]:
    """Of the columns that were asked for, or else of those in use."""
    source = table.analysed_rows
    arms = {name: table.arm[table.analysed] == k for k, name in enumerate(names)}
    with about("baseline"):
        asked = {column_of(t): read_covariate(source, t).is_factor for t in table.roles.baseline}
        for name, is_factor in (asked or _in_use(table)).items():
            if not (is_factor or _is_counted(source, name, values := as_numbers(source, name))):
                yield from _of_numbers(name, np.where(np.isinf(values), np.nan, values), arms)
                continue
            levels = len((factor := read_named_factor(source, name)).levels)
            if asked and levels > MOST_LEVELS:
                cause = f"it has {levels:,} categories, and the table's limit is {MOST_LEVELS}"
                raise source.error(name, cause)
            if asked and not levels:
                raise source.error(name, "every value is missing")
            if asked or levels <= _MOST_UNASKED:
                yield from _of_factor(factor, arms)
