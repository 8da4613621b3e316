"""How well a design balances a scenario's trials, and how easily its assignments are foreseen.

An imbalance is the range, over the arms, of their patients less their share of all the patients.
With equal arms that is the largest arm less the smallest.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from carsurv.numerics.arrays import Arms, Codes, Floats, Words
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.means import MeanWithError, with_errors
from carsurv.numerics.streams import WORD_RANGE, Stream
from carsurv.randomization.design import Design, Strata, Unassigned
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Patients
from carsurv.simulation.engine import batch_size
from carsurv.simulation.study.grid import COORDINATES, Dimensions, cells, scenarios
from carsurv.simulation.study.model import StudyFile

MEASURES = ("overall", "marginal", "within_strata", "correct_guesses", "forced")
# Each assignment that is tried for being forced costs two runs of its trial, so a large study
# tries a sample of them.
_STEPS, _STEPS_IN_TRIAL, _FEWEST_TRIED = 200_000_000, 4_000_000, 8
_TIE = 1e-9


@helper
def _mean_imbalance(excess: Floats, patients: Floats) -> float:
    """Over the groups that have patients; `excess` is (groups, arms)."""
    total = groups = 0.0
    for group in range(len(patients)):
        if patients[group] > 0:
            total, groups = total + excess[group].max() - excess[group].min(), groups + 1
    return total / groups if groups else np.nan


@helper
def _add(excess: Floats, patients: Floats, group: int, arm: int, shares: Floats) -> None:
    for other in range(len(shares)):
        excess[group, other] += (other == arm) - shares[other]
    patients[group] += 1


@kernel
def _measure(strata: Codes, levels: Codes, margins: int, arms: Arms, shares: Floats) -> Floats:
    """All of `MEASURES` but the last, (measures, trials). A guess among tied arms is random."""
    trials, n = arms.shape
    found, first_stratum = np.empty((4, trials)), 1 + margins
    for r in range(trials):
        # The groups are the whole trial, then the factors' levels, then the strata.
        patients = np.zeros(first_stratum + len(levels))
        excess, guessed = np.zeros((len(patients), len(shares))), 0.0
        for i in range(n):
            arm, own = arms[r, i], excess[first_stratum + strata[r, i]]
            lagging, tied = own.min() + _TIE, 0
            for value in own:
                tied += value < lagging
            guessed += (own[arm] < lagging) / tied
            _add(excess, patients, 0, arm, shares)
            _add(excess, patients, first_stratum + strata[r, i], arm, shares)
            for level in levels[strata[r, i]]:
                _add(excess, patients, 1 + level, arm, shares)
        found[0, r] = _mean_imbalance(excess[:1], patients[:1])
        found[1, r] = _mean_imbalance(excess[1:first_stratum], patients[1:first_stratum])
        found[2, r] = _mean_imbalance(excess[first_stratum:], patients[first_stratum:])
        found[3, r] = guessed / n
    return found


def _forced_share(design: Design, strata: Strata, words: Words, uniforms: Floats) -> float:
    """Of one trial, at a place drawn by each of the `uniforms` from its own stretch of the trial.

    An assignment is forced if the lowest and the highest random word would give the same arm.
    """
    n, tried = len(words), len(uniforms)
    places = ((np.arange(tried) + uniforms) * n / tried).astype(int)
    altered = np.repeat(words[:, None], 2 * tried, axis=1)
    ends = np.tile(places, 2), np.arange(2 * tried)
    altered[ends] = np.repeat([0, WORD_RANGE - 1], tried)
    try:
        arms = design.assign_arms(strata.codes[0], strata.levels, altered, strata.for_reruns())
    except Unassigned:
        return np.nan
    lowest, highest = arms[ends].reshape(2, -1)
    return float(np.mean(lowest == highest))


def places_to_try(design: Design, n: int, replicates: int) -> int:
    steps = 0 if design.is_plugin else min(_STEPS // replicates, _STEPS_IN_TRIAL)
    return min(n, max(_FEWEST_TRIED, steps // n))


def _forced(patients: Patients, design: Design, tried: int, seed: int) -> Floats:
    trials, n = patients.shape
    if not design.can_force:
        return np.zeros(trials)
    words, everyone = patients.words_for(design), np.arange(n)
    uniforms = Stream.named(seed, "places to try").uniforms(patients.replicates, tried)
    return np.array(
        [
            _forced_share(design, patients.strata.of_trial(r, everyone), words[:, r], uniforms[r])
            for r in range(trials)
        ]
    )


def balance_of(
    scenario: Scenario, designs: Sequence[Design], n: int, replicates: int, seed: int
) -> Iterator[dict[str, float]]:
    """Each design's measures, on the patients and assignments of the study's own replicates."""
    means = [{name: MeanWithError() for name in MEASURES} for _ in designs]
    size, failed = batch_size(n), [0] * len(designs)
    for first in range(0, replicates, size):
        patients = Patients(scenario, seed, n, np.arange(first, min(first + size, replicates)))
        codes, levels = patients.strata.codes, patients.strata.levels
        margins = int(levels.max()) + 1 if levels.size else 0
        for d, design in enumerate(designs):
            arms, unassigned = patients.try_to_assign(design)
            found = _measure(codes, levels, margins, arms, np.array(design.shares))
            forced = _forced(patients, design, places_to_try(design, n, replicates), seed)
            usable = ~(patients.invalid | unassigned | np.isnan(forced))
            failed[d] += int(np.count_nonzero(~usable))
            for mean, values in zip(means[d].values(), (*found, forced), strict=True):
                mean.add(values[usable])
    for design_means, failures in zip(means, failed, strict=True):
        counts = {"replicates": replicates, "failed": failures}
        yield with_errors({name: mean.pair for name, mean in design_means.items()}) | counts


def balance_rows(file: StudyFile, study: str) -> list[dict[str, Any]]:
    """A row for each cell, as in the other summaries, though θ makes no difference."""
    settings, found = file.studies[study], {}
    designs = [file.designs[name] for name in settings.designs]
    for scenario, n in product(scenarios(file, study), settings.n):
        measures = balance_of(scenario, designs, n, settings.replicates, file.seed)
        for name, row in zip(settings.designs, measures, strict=True):
            found[scenario.name, scenario.parameter_text, name, n] = row
    places = (cell.coordinates for cell in cells(file, study))
    rows = (
        {"study": study, **dict(zip(COORDINATES, place, strict=True)), **found[place[:4]]}
        for place in places
    )
    return list(map(Dimensions.of(file, study).in_row, rows))


def imbalance_variances(
    case: Case, design: Design, n: int, replicates: int, seed: int
) -> list[dict[str, Any]]:
    """Each stratum's variance of D = 2 Σ (I − π), which at 1:1 is treated minus control."""
    scenario, size = Scenario("imbalance", case, {}), batch_size(n)
    # The sums of D to D⁴. A trial without the stratum has D = 0 and adds nothing.
    sums: dict[tuple[float, ...], Any] = defaultdict(float)
    for first in range(0, replicates, size):
        patients = Patients(scenario, seed, n, np.arange(first, min(first + size, replicates)))
        codes, trials = patients.strata.codes, len(patients.replicates)
        imbalance = np.zeros((patients.strata.count, trials))
        steps = 2 * (patients.assign(design) - design.allocation)
        np.add.at(imbalance, (codes, np.arange(trials)[:, None]), steps)
        for code, example in zip(*np.unique(codes, return_index=True), strict=True):
            levels = tuple(float(factor.flat[example]) for factor in patients.factors)
            sums[levels] += (imbalance[code] ** np.arange(1, 5)[:, None]).sum(axis=1)
    rows = []
    for levels, total in sorted(sums.items()):
        m1, m2, m3, m4 = total / replicates
        second = m2 - m1**2
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        rows.append(
            {"n": n}
            | dict(zip(case.covariates, levels, strict=True))
            | {
                "variance": round(second * replicates / (replicates - 1), 6),
                "mcse": round(np.sqrt(max(fourth - second**2, 0) / replicates), 6),
                "replicates": replicates,
            }
        )
    return rows
