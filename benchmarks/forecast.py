"""How often the 90% interval of `forecast` holds the date, with the right model and a wrong one.

    python benchmarks/forecast.py

It times nothing, and takes about half an hour.
"""

from collections.abc import Callable

import numpy as np
from harness import show

from carsurv.analysis.event_forecast import Arrivals, Fit, Model, event_dates, middle_and_limits
from carsurv.numerics.arrays import Floats
from carsurv.reading.patients.blinded import Blinded

TRIALS, CONFIDENCE, ACCRUAL, DROPOUT = 1000, 0.9, 20, 0.005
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


# The true times, the model, the patients, the month of the data and the target.
SETTINGS: dict[str, tuple[Times, Model, int, float, int]] = {
    "Weibull, during accrual": (weibull, "weibull", 400, 12, 250),
    "Weibull, after accrual": (weibull, "weibull", 400, 22, 250),
    "Weibull, 100 patients": (weibull, "weibull", 100, 16, 60),
    "Exponential": (exponential, "exponential", 400, 12, 250),
    "Log-normal": (log_normal, "log_normal", 400, 12, 250),
    "Log-logistic": (log_logistic, "log_logistic", 400, 12, 250),
    "Two exponential arms, HR 0.7": (two_arms, "weibull", 400, 12, 250),
    "Log-normal, wrong model": (log_normal, "weibull", 400, 12, 250),
    "Weibull, wrong model": (weibull, "exponential", 400, 12, 250),
    "20% cured": (some_cured, "weibull", 400, 12, 250),
}


def one_trial(
    seed: int, times: Times, model: Model, n: int, now: float, target: int
) -> tuple[float, ...]:
    """The events so far, the true date, and the forecast with its limits; dates are from now."""
    rng = np.random.default_rng(seed)
    entry = rng.exponential(ACCRUAL / n, n).cumsum() - now
    time, leaves = times(rng, n), rng.exponential(1 / DROPOUT, n)
    date = np.sort(np.where(time < leaves, entry + time, np.inf))[target - 1]
    entry, time, leaves = (each[entry < 0] for each in (entry, time, leaves))
    seen = np.min([time, leaves, -entry], axis=0)
    trial = Blinded(entry, seen, seen == time, seen == leaves)
    dates = event_dates(trial, Fit.of(model, trial), Arrivals(n - len(entry), None), [target], seed)
    return trial.event.sum(), date, *middle_and_limits(dates, CONFIDENCE)[:, 0]


def main() -> None:
    rows = []
    for name, setting in SETTINGS.items():
        events, date, middle, low, high = np.transpose(
            [one_trial(seed, *setting) for seed in range(TRIALS)]
        )
        shares = ((low <= date) & (date <= high), date < low, date > high)
        cells = [f"{100 * each.mean():.1f}" for each in shares]
        months = [f"{np.median(each):.1f}" for each in (date, middle)]
        rows.append([name, setting[1], f"{events.mean():.0f}", *cells, *months])
    error = 100 * np.sqrt(CONFIDENCE * (1 - CONFIDENCE) / TRIALS)
    headings = ["Truth", "Model", "Events so far", "Covered", "Sooner", "Later", "Wait", "Forecast"]
    show(f"The date against its 90% interval (%); standard error {error:.1f}", headings, rows)


if __name__ == "__main__":
    main()
