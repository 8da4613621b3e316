"""Signs that a trial does not fit its stated design, or is too thin for its tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from carsurv.common.errors import argument, argument_mistake, listing
from carsurv.common.notes import warn
from carsurv.data.columns.covariates import strata_of
from carsurv.data.patients.for_plugins import terms_for_design
from carsurv.data.patients.table import PatientTable
from carsurv.inference.testing.registry import TESTS
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Arrivals, Comparison, Trials
from carsurv.inference.variances.reruns import rerun_design
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.streams import Stream
from carsurv.randomization.coins import Simple
from carsurv.randomization.design import Design, Strata

_RERUNS, _FEWEST_RERUNS, _RERUN_BUDGET = 1000, 32, 50_000_000
_FEW_PATIENTS, _FEW_EVENTS = 10, 20
_MANY_TIMES = 15
_UNLIKELY = 0.01
# So large a share of the patients bears noticeably on a test.
_SOME = 0.05


class Randomized(NamedTuple):
    """Everyone whom the design gave two arms, which may be more than are analysed.

    They are in order of arrival, and any with no place in it come last.
    """

    rows: Integers
    """The positions in the table of those whose stratum is known."""
    treated: Flags
    strata: Strata
    stratum_names: dict[int, str]
    ranks: Integers
    """Rising, and equal for patients whose order of arrival is not known."""
    unplaced: int
    """The patients who lack a stratum or a place in the order."""
    is_incomplete: bool

    @classmethod
    def of(cls, table: PatientTable, among: Flags, analysed: Integers, later: Flags) -> Self:
        """Ties keep the order of the `analysed`, so that the rows' own order has no say."""
        places = np.arange(len(table.arm))
        if not table.roles.rows_in_order:
            places[:], places[analysed] = len(places), np.arange(len(analysed))
        order = np.lexsort([table.arm, *(f.values for f in table.strata), places, table.arrival])
        rows = order[(among & ~later & table.having("strata"))[order]]
        unplaced = int((among & ~table.having("strata", "order")).sum()) + table.unread
        known = np.arange(len(rows)) if table.roles.rows_in_order else table.arrival[rows]
        ranks = np.unique(known, return_inverse=True)[1]
        is_incomplete = bool(unplaced > _SOME * (among.sum() + table.unread))
        strata, names = strata_of(table.strata, rows)
        strata = replace(strata, covariates=cache(lambda _: terms_for_design(table, rows)))
        return cls(rows, table.arm[rows] > 0, strata, names, ranks, unplaced, is_incomplete)

    @property
    def arrivals(self) -> Arrivals:
        is_known = np.diff(self.ranks).all()
        return Arrivals(self.strata, np.arange(len(self.rows)), None if is_known else self.ranks)

    def arrivals_of(self, rows: Integers) -> Arrivals | None:
        """None if some of those patients have no stratum, and so are not here."""
        places = pd.Index(self.rows).get_indexer(rows)
        return self.arrivals._replace(places=places) if places.min() >= 0 else None

    def is_split_by(self, rows: Integers) -> bool:
        """Whether those are only a part of their strata's patients, and not nearly all."""
        codes, analysed = self.strata.codes[0], np.isin(self.rows, rows)
        return bool(np.isin(codes[~analysed], codes[analysed]).sum() > _SOME * analysed.sum())


def _by_arm(strata: Strata, treated: Flags) -> Floats:
    """Patients, (strata, arms)."""
    cells = 2 * strata.codes[0] + treated
    return np.bincount(cells, minlength=2 * strata.count).reshape(-1, 2) * 1.0


def refuse_copies(table: PatientTable, rows: Integers) -> None:
    """A file with several rows for each patient, and no identifier that shows it."""
    counts = np.unique(table.time[rows], return_counts=True)[1]
    is_copied = len(counts) >= _MANY_TIMES and (copies := np.gcd.reduce(counts)) > 1
    if is_copied and table.roles.id is None:
        raise table.source.error(
            table.roles.times[-1],
            f"every time comes a multiple of {copies} times, as if each patient had {copies} rows; "
            f"name the patients' identifier with {argument('id')}, or give {argument('id', '')} if "
            "each row is a patient",
        )


def _likeness_of_neighbours(values: Floats) -> float:
    """The autocorrelation of their ranks. By chance it is about 0 ± 1 / √n."""
    ranks = pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
    return float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1))


def _sorted_by(time: Floats, event: Flags, treated: Flags) -> str | None:
    """The outcome that the order follows, within groups or throughout.

    A true order bears on the outcomes too, since late arrivals are censored sooner. So only the
    times of events are judged, and a status must be all but sorted.
    """
    times = time[event]
    if len(times) >= _MANY_TIMES:
        # By chance, the rises less the falls have a variance of about a third of their number.
        rises = abs(np.sign(np.diff(times)).sum()) / math.sqrt(len(times) / 3)
        if rises > 6 or _likeness_of_neighbours(times) > 0.7:
            return "time"
    if _likeness_of_neighbours(treated * 1.0) > 4.5 / math.sqrt(len(time)):
        return "arm"
    is_mixed = min(event.sum(), (~event).sum()) >= 5
    return "status" if is_mixed and _likeness_of_neighbours(event * 1.0) > 0.9 else None


def refuse_sorted_order(table: PatientTable, rows: Integers, key: str) -> None:
    """Reruns or a drift in that order would take out the outcome. `key` is what stated it."""
    if outcome := _sorted_by(table.time[rows], table.event[rows], table.arm[rows] > 0):
        raise argument_mistake(
            f"that order follows the patients' {outcome} too closely to be that of their arrival; "
            f"leave it out, or name their dates of entry with {argument('entry')}",
            key,
        )


def _sparse_strata(comparison: Comparison) -> Floats:
    """The patients of each stratum if it is sparse, and otherwise 0."""
    counts = _by_arm(comparison.trials.strata, comparison.treated[0])
    sizes = counts.sum(axis=1)
    return sizes * ((sizes < _FEW_PATIENTS) | (counts.min(axis=1) < 2))


def has_sparse_strata(comparison: Comparison) -> bool:
    return bool(_sparse_strata(comparison).sum() > _SOME * comparison.treated.size)


def warn_of_sparse_strata(comparison: Comparison, stratum_names: Mapping[int, str]) -> None:
    sizes = _sparse_strata(comparison)
    sparse = [name for code, name in stratum_names.items() if sizes[code]]
    if sparse and len(stratum_names) > 1:
        warn(
            "sparse strata",
            f"{len(sparse):,} of {len(stratum_names):,} strata are sparse, with under "
            f"{_FEW_PATIENTS} patients or under 2 in an arm: {listing(sparse, 5)}. The calibrated "
            "tests and logrank_adjusted can then be liberal; re-randomization keeps its level.",
        )


def warn_of_few_events(comparison: Comparison) -> None:
    if (events := comparison.trials.event.sum()) < _FEW_EVENTS:
        warn("few events", f"With only {events} events, the normal approximation is poor.")


def _imbalance_sizes(trial: Randomized, design: Design, treated: Flags) -> Floats:
    """Σ D² / n over the strata and over the factors' levels, (2, sequences)."""
    codes, levels = trial.strata.codes[0], trial.strata.levels
    sizes = _by_arm(trial.strata, trial.treated).sum(axis=1)
    cells = np.arange(len(sizes) * treated.shape[1]).reshape(len(sizes), -1)
    on_treatment = np.bincount(cells[codes].ravel(), treated.ravel(), cells.size)
    imbalance = on_treatment.reshape(cells.shape) - design.allocation * sizes[:, None]
    # A stratum adds its patients and its imbalance to its level of each factor.
    count = int(levels.max(initial=0)) + 1
    level_sizes, level_imbalance = np.zeros(count), np.zeros((count, imbalance.shape[1]))
    np.add.at(level_sizes, levels, sizes[:, None])
    np.add.at(level_imbalance, levels, imbalance[:, None])
    groups = (imbalance, sizes), (level_imbalance, level_sizes)
    return np.array([(d**2 / np.maximum(n, 1)[:, None]).sum(axis=0) for d, n in groups])


def _tossed_again(arms: Flags, count: int, design: Design, stream: Stream, block: slice) -> Flags:
    """The first patients get a coin's arms, which unbalances a rerun as missing patients would."""
    uniforms = stream.uniforms(block.start + np.arange(arms.shape[1]), len(arms[:count]))
    arms[:count] = np.transpose(uniforms < design.allocation)
    return arms


def _largest_imbalance(trial: Randomized, design: Design, stream: Stream, reruns: int) -> Floats:
    """The largest of each of the `_imbalance_sizes` in so many reruns."""
    blocks = rerun_design(trial.arrivals, [design], stream.branch("reruns"), 0, reruns)
    tosses = stream.branch("unplaced")
    every = (_tossed_again(arms, trial.unplaced, design, tosses, block) for block, [arms] in blocks)
    return np.hstack([_imbalance_sizes(trial, design, arms) for arms in every]).max(axis=1)


def why_ruled_out(trial: Randomized, design: Design, stream: Stream) -> str | None:
    """Why the design cannot have given these arms, if it cannot."""
    counts, bound = _by_arm(trial.strata, trial.treated), design.largest_imbalance()
    excess = np.abs(counts[:, 1] - design.allocation * counts.sum(axis=1))
    if bound is not None:
        if not (impossible := (excess > bound + trial.unplaced + 1e-6).sum()):
            return None
        worst = int(excess.argmax())
        return (
            f"The stated design could not have produced the imbalance in {impossible:,} of the "
            f"strata. Stratum {trial.stratum_names[worst]} has {counts[worst, 1]:.0f} treated and "
            f"{counts[worst, 0]:.0f} controls."
        )
    reruns = max(min(_RERUNS, _RERUN_BUDGET // len(trial.treated)), _FEWEST_RERUNS)
    # A few reruns say little about the tail, so their largest is given a margin.
    margin = 1 if reruns == _RERUNS else 3
    observed = _imbalance_sizes(trial, design, trial.treated[:, None])[:, 0]
    # The first few nearly always reach a true design's imbalance, which spares the others.
    for count in sorted({_FEWEST_RERUNS, reruns}):
        if (observed <= margin * _largest_imbalance(trial, design, stream, count) + 1e-9).all():
            return None
    return (
        f"The arms are more imbalanced than in any of {reruns:,} reruns of the stated design, "
        "which could hardly have produced them."
    )


def unequal_censoring(everyone: Comparison, arms: Sequence[str]) -> str | None:
    """By the log-rank test with censoring as the event. At one time, the events come first."""
    trials = everyone.trials
    ranks = np.unique(trials.time, return_inverse=True)[1].reshape(trials.time.shape)
    censored = ~(trials.event | trials.competing_events)
    reversed_ = replace(trials, time=2.0 * ranks + censored, event=censored, competing=None)
    comparison = Comparison(reversed_, Simple(), everyone.treated)
    [result] = run_tests([(comparison, {"": TESTS["logrank"]})])[0].values()
    if not (pvalue := result.pvalue("two-sided")[0]) < _UNLIKELY:
        return None
    shown = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"
    return (
        f"Censoring differs between the arms: it comes sooner on "
        f"{arms[int(result.statistic[0] > 0)]} ({shown}). Re-randomization, bootstrap and "
        "ν-calibrated tests are then in doubt, while a design-calibrated test allows for it. If it "
        "also depends on prognosis, only tests that stratify on that or model it keep their level."
    )


def warn_of_diverging(trials: Trials, covariate_names: Sequence[str]) -> None:
    for name in compress(covariate_names, trials.fit("score").unbounded[0]):
        warn(
            "diverging",
            f"The coefficient of {name} is infinite or undefined, as when a group has no events. "
            "The score tests use their limit, which is finite.",
        )
