"""How often the 90% interval of `forecast` holds the date, by the average and by one model.

    python benchmarks/forecast.py

It times nothing, and takes a few minutes.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import show

from carsurv.analysis.blinded import read_blinded
from carsurv.analysis.event_forecast import (
    AVERAGED,
    Arrivals,
    aic_weights,
    averaged,
    fits_of,
    futures_of,
    middle_and_limits,
)
from carsurv.analysis.plan import ForecastSettings
from carsurv.common.errors import InputError
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.source import Source
from carsurv.numerics.arrays import Floats

TRIALS, FUTURES, CONFIDENCE, ACCRUAL, DROPOUT = 1000, 500, 0.9, 20, 0.005
ROLES = ColumnRoles(time="time", event="event", entry="entry")
Times = Callable[[np.random.Generator, int], Floats]


def weibull(rng: np.random.Generator, n: int) -> Floats:
    return 20 * rng.weibull(1.3, n)


def exponential(rng: np.random.Generator, n: int) -> Floats:
    return rng.exponential(20, n)


def log_normal(rng: np.random.Generator, n: int) -> Floats:
    return rng.lognormal(np.log(14), 1, n)


def log_logistic(rng: np.random.Generator, n: int) -> Floats:
    return np.exp(rng.logistic(np.log(14), 0.6, n))


def two_arms(rng: np.random.Generator, n: int) -> Floats:
    return rng.exponential(17, n) / rng.choice([1, 0.7], n)


def some_cured(rng: np.random.Generator, n: int) -> Floats:
    return np.where(rng.random(n) < 0.2, np.inf, rng.exponential(14, n))


RATES = ["Average", "Sooner", "Later", "Weibull alone", "Asked", "A fit failed"]
MEDIANS = ["Events so far", "Wait", "Forecast"]


class Setting(NamedTuple):
    times: Times
    now: float
    """The month of the data."""
    n: int = 400
    target: int = 250
    follow_up: float | None = None


TRUTHS = {
    "Weibull": weibull,
    "Exponential": exponential,
    "Log-normal": log_normal,
    "Log-logistic": log_logistic,
    "Two exponential arms, HR 0.7": two_arms,
    "Exponential, a fifth cured": some_cured,
}
SETTINGS = [(name, Setting(times, now)) for name, times in TRUTHS.items() for now in (12, 22)]
SETTINGS += [
    ("Weibull, 60th event of 100 patients", Setting(weibull, 16, 100, 60)),
    ("Weibull, 140th event, follow-up of 12", Setting(weibull, 16, 400, 140, 12)),
]


def one_trial(setting: Setting, seed: int) -> dict[str, float]:
    """Dates are from now. A trial that is asked who has left is told, and then forecast."""
    (times, now, n, target, follow_up), rng = setting, np.random.default_rng(seed)
    entry = rng.exponential(ACCRUAL / n, n).cumsum() - now
    time, leaves = times(rng, n), np.minimum(rng.exponential(1 / DROPOUT, n), follow_up or np.inf)
    date = np.sort(np.where(time < leaves, entry + time, np.inf))[target - 1]
    table = pd.DataFrame({"entry": entry, "time": np.minimum(time, leaves), "event": time < leaves})
    read = partial(read_blinded, Source(table), ROLES, 0)
    try:
        trial, is_asked = read(ForecastSettings(follow_up=follow_up)), False
    except InputError:
        told = ForecastSettings(follow_up=follow_up or 1e9, contact_within=0)
        trial, is_asked = read(told), True
    fits, arrivals = fits_of(trial), Arrivals(n - len(trial.time), None)
    if not fits.keys() >= {*AVERAGED}:
        return {"A fit failed": True}
    weights = aic_weights(fits)
    futures = {m: futures_of(trial, fits[m], arrivals, [target], seed, FUTURES) for m in weights}
    middle, low, high = middle_and_limits(averaged(futures, weights).dates[:, 0], CONFIDENCE)
    _, first, last = middle_and_limits(futures["weibull"].dates[:, 0], CONFIDENCE)
    return {
        "Average": low <= date <= high,
        "Sooner": date < low,
        "Later": date > high,
        "Weibull alone": first <= date <= last,
        "Asked": is_asked,
        "A fit failed": False,
        "Events so far": trial.event.sum(),
        "Wait": date,
        "Forecast": middle,
    }


def main() -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, setting in SETTINGS:
            trials = pd.DataFrame(
                pool.map(partial(one_trial, setting), range(TRIALS), chunksize=50)
            )
            summary = [*100 * trials[RATES].mean(), *trials[MEDIANS].median()]
            rows.append([name, setting.now, *(f"{value:.1f}" for value in summary)])
    error = 100 * np.sqrt(CONFIDENCE * (1 - CONFIDENCE) / TRIALS)
    title = f"The date against its 90% interval (%; standard error {error:.1f}), and medians"
    show(title, ["Truth", "Month", *RATES, *MEDIANS], rows)


if __name__ == "__main__":
    main()
