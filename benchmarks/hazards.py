"""`from_hazard` against closed forms: its error, and its time beside an exponential case's."""

from functools import partial

import numpy as np
from harness import show, timed

import carsurv
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.evaluation import draw_covariates

COVARIATES = {"z": "bernoulli(0.5)", "x": "normal(0, 1)", "change": "uniform(0, 24)"}
RISK = "0.05 * exp(0.5*x + z)"
SHAPE = 1, 200_000
EFFECT = "exp(theta*treated)"
# The hazard over the risk, and its integral up to the time `T`, if that has a closed form.
HAZARDS = {
    "Constant": (EFFECT, f"{EFFECT} * T"),
    "A waning effect": ("exp(theta*treated * 0.5**(t/12))", None),
    "Weibull's with shape 0.5, which is infinite at 0": ("0.5 * t**-0.5", "T**0.5"),
    "A jump at 6": (f"where(t < 6, 1, {EFFECT})", f"min(T, 6) + {EFFECT} * max(T - 6, 0)"),
    "A jump at each patient's own time": ("exp(t > change)", "T + (exp(1) - 1)*max(T - change, 0)"),
    "A slope of each patient's own": ("exp(0.03*x*t)", "(exp(0.03*x*T) - 1) / (0.03*x)"),
    "Weibull's with each patient's own shape": (
        "t**(change/48)",
        "T**(1 + change/48) / (1 + change/48)",
    ),
}


def study(event_time: str) -> dict:
    case = {
        "covariates": COVARIATES,
        "event_time": f"{event_time} + 0*theta*treated",
        "censoring_time": "uniform(10, 50)",
    }
    grid = {"cases": "case", "designs": "blocks", "n": 500, "theta": -0.4, "tests": "logrank"}
    return {
        "cases": {"case": case | {"strata": "z"}},
        "designs": {"blocks": "permuted_block"},
        "studies": {"main": grid | {"replicates": 5000}},
    }


def error(hazard: str, integral: str) -> float:
    """The largest, in a patient's cumulative hazard at their event."""
    times = {"T": f"from_hazard({RISK} * {hazard}, up_to=60)", "reached": f"{RISK} * ({integral})"}
    case = {"covariates": COVARIATES, "times": times, "event_time": "where(T < inf, reached, inf)"}
    scenario, generator = Scenario("", Case.model_validate(case), {}), np.random.default_rng(0)
    evaluator = draw_covariates(scenario, lambda *draw: generator.random(SHAPE))
    arms = np.arange(SHAPE[1]) % 2
    reached = evaluator.outcome_times(scenario, -0.4, arms, SHAPE)[""]["event_time"]
    wanted = -np.log1p(-evaluator.uniforms("times.T", 0))
    return float(np.abs(reached - wanted)[np.isfinite(reached)].max())


def seconds(event_time: str) -> float:
    return timed(partial(carsurv.run_study, study(event_time)))


rows = []
for title, (hazard, integral) in HAZARDS.items():
    pair = f"from_hazard({RISK} * {hazard}, up_to=60)", f"exponential(rate={RISK} * {EFFECT})"
    ours, plain = np.min([[seconds(time) for time in pair] for _ in range(3)], axis=0)
    rows.append(
        [title, f"{ours / plain:.1f}", f"{error(hazard, integral):.0e}" if integral else ""]
    )
show("from_hazard at n = 500", ["Hazard", "Times the exponential's", "Largest error"], rows)
