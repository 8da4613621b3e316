"""Signs that a trial does not fit its stated design, or is too thin for its tests."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from carsurv.common.caller import argument
from carsurv.common.errors import argument_mistake, listing
from carsurv.inference.comparison import Comparison
from carsurv.inference.testing.registry import TESTS
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Trials
from carsurv.inference.variances.reruns import rerun_design
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.simple import Simple
from carsurv.reading.patients.cohort import AnalysisSet, Cohort
from carsurv.reading.patients.randomized import Randomized

_RERUNS, _RERUN_BUDGET = 1000, 50_000_000
_FEW_PATIENTS, _FEW_EVENTS = 10, 20
_MANY_TIMES = 15
_UNLIKELY, _SOME = 0.01, 0.05


def _by_arm(trial: AnalysisSet | Randomized) -> Floats:
    """Patients, (strata, arms)."""
    cells = 2 * trial.strata.codes[0] + trial.treated
    return np.bincount(cells, minlength=2 * trial.strata.count).reshape(-1, 2) * 1.0


def refuse_copies(cohort: Cohort) -> None:
    """A file with several rows for each patient, and no identifier that shows it."""
    counts = np.unique(cohort.time, return_counts=True)[1]
    is_copied = len(counts) >= _MANY_TIMES and (each := np.gcd.reduce(counts)) > 1
    if is_copied and cohort.columns.id is None:
        raise cohort.source.error(
            cohort.columns.times[-1],
            f"every time comes a multiple of {each} times, as if each patient had {each} rows; "
            f"name the patients' identifier with {argument('id')}, or give {argument('id', '')} if "
            "each row is a patient",
        )


def _likeness_of_neighbours(values: Floats) -> float:
    """The autocorrelation of their ranks. By chance it is about 0 ± 1 / √n."""
    ranks = pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
    return float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1))


def _sorted_by(cohort: Cohort) -> str | None:
    """The outcome that the order follows, within groups or throughout.

    A true order bears on the outcomes too, since late arrivals are censored sooner. So only the
    times of events are judged, and a status must be all but sorted.
    """
    times = cohort.time[cohort.event]
    if len(times) >= _MANY_TIMES:
        # By chance, the rises less the falls have a variance of about a third of their number.
        rises = abs(np.sign(np.diff(times)).sum()) / math.sqrt(len(times) / 3)
        if rises > 6 or _likeness_of_neighbours(times) > 0.7:
            return "time"
    if _likeness_of_neighbours(cohort.treated * 1.0) > 4.5 / math.sqrt(len(cohort.time)):
        return "arm"
    is_mixed = min(cohort.event.sum(), (~cohort.event).sum()) >= 5
    return "status" if is_mixed and _likeness_of_neighbours(cohort.event * 1.0) > 0.9 else None


def refuse_sorted_order(cohort: Cohort, key: str) -> None:
    """Reruns in that order would balance the arms on the outcome. `key` is what stated it."""
    if outcome := _sorted_by(cohort):
        raise argument_mistake(
            f"that order follows the patients' {outcome} too closely to be that of their arrival; "
            f"leave it out, or name their dates of entry with {argument('entry')}",
            key,
        )


def _is_sparse(trial: AnalysisSet) -> Flags:
    """By stratum."""
    counts = _by_arm(trial)
    return (counts.sum(axis=1) < _FEW_PATIENTS) | (counts.min(axis=1) < 2)


def has_sparse_strata(trial: AnalysisSet) -> bool:
    """They hold enough of the patients to bear on a test."""
    return bool(_by_arm(trial)[_is_sparse(trial)].sum() > _SOME * len(trial.time))


def sparsity(trial: AnalysisSet) -> Iterator[str]:
    is_sparse = _is_sparse(trial)
    sparse = [name for code, name in trial.stratum_names.items() if is_sparse[code]]
    if sparse and len(trial.stratum_names) > 1:
        yield (
            f"{len(sparse):,} of {len(trial.stratum_names):,} strata are sparse, with under "
            f"{_FEW_PATIENTS} patients or under 2 in an arm: {listing(sparse, 5)}. The calibrated "
            "tests and logrank_adjusted can then be liberal; re-randomization keeps its level."
        )
    if trial.event.sum() < _FEW_EVENTS:
        yield f"With only {trial.event.sum()} events, the normal approximation is poor."


def _imbalance_sizes(trial: Randomized, design: Design, treated: Flags) -> Floats:
    """Σ D² / n over the strata and over the factors' levels, (2, sequences)."""
    codes, levels = trial.strata.codes[0], trial.strata.levels
    sizes = _by_arm(trial).sum(axis=1)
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


def why_ruled_out(trial: Randomized, design: Design, stream: Stream) -> str | None:
    """Why the design cannot have given these arms, if it cannot."""
    counts, bound = _by_arm(trial), design.largest_imbalance()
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
    reruns = max(min(_RERUNS, _RERUN_BUDGET // len(trial.treated)), 32)
    blocks = rerun_design(trial.arrivals, [design], stream.branch("reruns"), 0, reruns)
    tosses = stream.branch("unplaced")
    every = (_tossed_again(arms, trial.unplaced, design, tosses, block) for block, [arms] in blocks)
    sizes = np.hstack([_imbalance_sizes(trial, design, arms) for arms in every])
    # A few reruns say little about the tail, so their largest is given a margin.
    largest = sizes.max(axis=1) * (1 if reruns == _RERUNS else 3) + 1e-9
    if not (_imbalance_sizes(trial, design, trial.treated[:, None])[:, 0] > largest).any():
        return None
    return (
        f"The arms are more imbalanced than in any of {reruns:,} reruns of the stated design, "
        "which could hardly have produced them."
    )


def unequal_censoring(trial: AnalysisSet, trials: Trials) -> str | None:
    """By the log-rank test with censoring as the event. At one time, the events come first."""
    ranks = np.unique(trials.time, return_inverse=True)[1].reshape(trials.time.shape)
    censored = ~(trials.event | trials.competing_events)
    reversed_ = replace(trials, time=2.0 * ranks + censored, event=censored, competing=None)
    comparison = Comparison(reversed_, Simple(), trial.treated[None])
    [result] = run_tests([(comparison, {"": TESTS["logrank"]})])[0].values()
    if not (pvalue := result.pvalue("two-sided")[0]) < _UNLIKELY:
        return None
    shown = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"
    return (
        f"Censoring differs between the arms: it comes sooner on "
        f"{trial.arms[int(result.statistic[0] > 0)]} ({shown}). Re-randomization, bootstrap and "
        "ν-calibrated tests are then in doubt, while a design-calibrated test allows for it. If it "
        "also depends on prognosis, only tests that stratify on that or model it keep their level."
    )


def diverging(trial: AnalysisSet, trials: Trials) -> Iterator[str]:
    unbounded = trials.fit("score").unbounded[0]
    for name in dict.fromkeys(compress(trial.covariate_names, unbounded)):
        yield (
            f"The coefficient of {name} is infinite or undefined, as when a group has no events. "
            "The score tests use their limit, which is finite."
        )
