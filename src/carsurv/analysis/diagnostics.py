"""Signs that a trial does not fit its stated design, or is too thin for its tests."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import listing
from carsurv.inference.comparison import Comparison
from carsurv.inference.testing.registry import TESTS
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Trials
from carsurv.inference.variances.reruns import rerun_design
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.simple import Simple
from carsurv.reading.patients.cohort import AnalysisSet
from carsurv.reading.patients.randomized import Randomized

_RERUNS, _RERUN_BUDGET = 1000, 50_000_000
_FEW_PATIENTS, _FEW_EVENTS = 10, 20
_MANY_TIMES = 15
_UNLIKELY = 0.01
_CHECK = "Check the design, its allocation and the strata, and whether patients are missing."


def _by_arm(trial: AnalysisSet | Randomized) -> Floats:
    """Patients, (strata, arms)."""
    cells = 2 * trial.strata.codes[0] + trial.treated
    return np.bincount(cells, minlength=2 * trial.strata.count).reshape(-1, 2) * 1.0


def copies(trial: AnalysisSet) -> Iterator[str]:
    """A file with several rows for each patient, and no identifier that shows it."""
    if trial.columns.id is not None:
        return
    counts = np.unique(trial.time, return_counts=True)[1]
    if len(counts) >= _MANY_TIMES and (each := np.gcd.reduce(counts)) > 1:
        yield (
            f"Every time comes a multiple of {each} times, as if each patient had {each} rows. "
            f"Name the patients' identifier with {argument('id')} to check."
        )


def sparsity(trial: AnalysisSet) -> Iterator[str]:
    counts = _by_arm(trial)
    sparse = [
        name
        for code, name in trial.stratum_names.items()
        if counts[code].sum() < _FEW_PATIENTS or counts[code].min() < 2
    ]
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


def imbalance(trial: Randomized, design: Design, stream: Stream) -> Iterator[str]:
    counts, bound = _by_arm(trial), design.largest_imbalance()
    excess = np.abs(counts[:, 1] - design.allocation * counts.sum(axis=1))
    if bound is not None and (impossible := (excess > bound + 1e-6).sum()):
        worst = int(excess.argmax())
        yield (
            f"The stated design could not have produced the imbalance in {impossible:,} of the "
            f"strata. Stratum {trial.stratum_names[worst]} has {counts[worst, 1]:.0f} treated and "
            f"{counts[worst, 0]:.0f} controls. {_CHECK}"
        )
    elif bound is None:
        reruns = max(min(_RERUNS, _RERUN_BUDGET // len(trial.treated)), 32)
        blocks = rerun_design(trial.strata, [design], stream.branch("reruns"), 0, reruns)
        sizes = np.hstack([_imbalance_sizes(trial, design, arms) for _, [arms] in blocks])
        # A few reruns say little about the tail, so their largest is given a margin.
        largest = sizes.max(axis=1) * (1 if reruns == _RERUNS else 3) + 1e-9
        if (_imbalance_sizes(trial, design, trial.treated[:, None])[:, 0] > largest).any():
            yield (
                f"The arms are more imbalanced than in any of {reruns:,} reruns of the stated "
                f"design, which could hardly have produced them. {_CHECK}"
            )


def suspect_order(trial: AnalysisSet) -> Iterator[str]:
    """A file that was sorted has lost its order of arrival."""
    columns = {"arm": trial.treated * 1.0, "time": trial.time, "status": trial.event * 1.0}
    if len(trial.time) >= 30:
        for name, values in columns.items():
            steps = np.diff(values)
            is_sorted = steps.min() >= 0 or steps.max() <= 0
            # A column that hardly varies can be in order by chance.
            if is_sorted and (values != np.median(values)).sum() >= 5:
                yield f"The rows are sorted by {name}, not by arrival; give {argument('order')}."
                return


def unequal_censoring(trial: AnalysisSet, trials: Trials) -> Iterator[str]:
    """The log-rank test with censoring as the event. At one time, the events come first."""
    ranks = np.unique(trials.time, return_inverse=True)[1].reshape(trials.time.shape)
    censored = ~(trials.event | trials.competing_events)
    reversed_ = replace(trials, time=2.0 * ranks + censored, event=censored, competing=None)
    comparison = Comparison(reversed_, Simple(), trial.treated[None])
    [result] = run_tests([(comparison, {"": TESTS["logrank"]})])[0].values()
    if (pvalue := result.pvalue("two-sided")[0]) < _UNLIKELY:
        shown = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"
        yield (
            f"Censoring differs between the arms: it comes sooner on "
            f"{trial.arms[int(result.statistic[0] > 0)]} ({shown}). The measured levels cannot "
            "show this. Re-randomization and ν-calibrated tests can then miss their level, while "
            "a design-calibrated test allows for it. If it also depends on prognosis, only tests "
            "that stratify on that or model it keep theirs."
        )


def diverging(trial: AnalysisSet, trials: Trials) -> Iterator[str]:
    unbounded = trials.fit("score").unbounded[0]
    for name in dict.fromkeys(compress(trial.covariate_names, unbounded)):
        yield (
            f"The coefficient of {name} is infinite or undefined, as when a group has no events. "
            "The score tests use their limit, which is finite."
        )
