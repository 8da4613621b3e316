"""The level of a test after imputing those who left early, when the whole data have no effect.

    python benchmarks/tipping.py [TRIALS]

It prints the rejections at a one-sided 2.5%, and the coverage of the 95% interval after imputing.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import ndtr

from carsurv.inference.fits.cox import standardize
from carsurv.inference.imputation import Imputations
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Comparison, Resampling, Term, Trials
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.randomization.registry import make_design

TESTS = "logrank(flexible=true)", "logrank_design", "logrank_stratified"
# The patients, the design, the months between visits, and whether the entries are known.
TRIALS = {
    "400, minimization": (400, {"method": "minimization", "p": 0.8}, 0, True),
    "300 at 2:1, visits": (
        300,
        {"method": "permuted_block", "block_size": 6, "allocation": "2:1"},
        2,
        False,
    ),
    "100, blocks": (100, {"method": "permuted_block", "block_size": 4}, 0, True),
}
# What the hazard is multiplied by when a patient stops treatment.
DELTAS = {"harmless": 1, "harmful": 3}


def one_trial(
    setting: str, delta: float, replicate: int
) -> tuple[Comparison, np.ndarray, np.ndarray]:
    """The trial as it is seen, those who left early, and when their follow-up would have ended.

    Patients of both arms stop treatment alike. If that is harmless, they all leave the trial. If
    not, only the treated do, which hides their higher hazard.
    """
    n, design_settings, visits, knows_entries = TRIALS[setting]
    rng, design = np.random.default_rng([replicate, n, int(delta)]), make_design(design_settings)
    factors, x = [rng.integers(k, size=(1, n)) * 1.0 for k in (2, 3)], rng.normal(size=(1, n))
    strata, stream = Strata.from_factors(factors, (1, n)), Stream.named("tipping", setting, delta)
    treated = design.assign_trials(strata, stream.branch("arms").words(replicate, n)) > 0
    hazard = 0.03 * np.exp(0.8 * factors[0] + 0.3 * factors[1] + 0.6 * x - 0.2 * x**2)
    stops, ends = rng.exponential(45, (1, n)), rng.uniform(12, 30, (1, n))
    if visits:
        stops, ends = visits * np.ceil(stops / visits), visits * np.floor(ends / visits)
    time = rng.exponential(1 / hazard)
    time = np.where(time > stops, stops + (time - stops) / delta, time)
    time = visits * np.ceil(time / visits) if visits else time
    left = (stops < np.minimum(time, ends)) & (treated | (delta == 1))
    seen = np.where(left, stops, np.minimum(time, ends))
    resampling = Resampling(stream, np.array([replicate]), 199)
    trials = Trials(
        seen,
        seen == time,
        standardize(x[None]),
        strata,
        resampling,
        working_model=[Term("x", x, False)],
    )
    return Comparison(trials, design, treated), left[0], ends[0] * (1 if knows_entries else np.nan)


def rates(setting: str, leaving: str, text: str, count: int) -> dict[str, object]:
    test, delta, found = from_text(text), DELTAS[leaving], []
    for replicate in range(count):
        comparison, left, ends = one_trial(setting, delta, replicate)
        [observed] = run_tests([(comparison, {"": test})])
        imputations = Imputations(comparison, test, left, ends, Stream.named(replicate))
        z, _, lower, upper, failed = imputations.combined(delta, test, 0.05)
        as_seen = observed[""].statistic[0]
        is_failure = failed or np.isnan([as_seen, z, lower]).any()
        rejections = ndtr(as_seen) <= 0.025, ndtr(z) <= 0.025
        found.append((*rejections, lower <= 0 <= upper, left.mean(), is_failure))
    table = np.array(found, float)
    percents = (100 * table[table[:, -1] == 0, :-1].mean(axis=0)).round(1)
    named = dict(zip(("as seen", "imputed", "coverage", "left"), percents, strict=True))
    return {
        "trial": setting,
        "leaving": leaving,
        "test": text,
        **named,
        "failed": table[:, -1].sum(),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 4000
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [pool.submit(rates, *cell, count) for cell in product(TRIALS, DELTAS, TESTS)]
        print(pd.DataFrame(job.result() for job in jobs).to_string(index=False))
