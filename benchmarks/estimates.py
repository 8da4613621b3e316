"""The measured time of many kinds of job, over the estimate that sizes jobs and Slurm's limits."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from harness import show, timed

from carsurv.common.cores import slowness
from carsurv.simulation.jobs import Job, Piece, whole_study
from carsurv.simulation.store.files import run_job
from carsurv.simulation.study.loading import load_study_file

SECONDS = 0.3
CLOSED = ["logrank", "logrank_calibrated", "score_robust", "score_calibrated", "wald_model"]
BOOTSTRAP = ["logrank_bootstrap", "score_bootstrap"]
LOOKS = {"entry_time": "uniform(0, 1)", "analysis": {"events": [100, 200, 300]}}
TWO_TO_ONE = {"method": "minimization", "allocation": "2/3"}
BY_RANGE = {"method": "minimization", "allocation": "3/5", "imbalance": "absolute"}
EIGHT_ARMS = {"method": "minimization", "ratio": [1] * 8}
SETTINGS: dict[str, dict[str, Any]] = {
    "Log-rank": {},
    "Closed forms": {"tests": CLOSED},
    "Closed forms, n = 50": {"tests": CLOSED, "n": 50},
    "Closed forms, n = 20,000": {"tests": CLOSED, "n": 20_000},
    "Closed forms, 10 covariates": {"tests": CLOSED, "covariates": 10},
    "Closed forms, 13 values of θ": {"tests": CLOSED, "theta": [k / 20 for k in range(13)]},
    "Gamma times": {"case": {"event_time": "gamma(shape=2, scale=exp(-theta*treated))"}},
    "Stratified and adjusted": {"tests": ["logrank_stratified", "logrank_adjusted"]},
    "Cox, with estimates": {"tests": ["cox", "logrank", "cox(covariates=true)"], "estimates": True},
    "Weighted and RMST": {"tests": ["modest(s_star=0.5)", "rmst(tau=1)"]},
    "Adjusted": {"tests": "logrank(adjusted=true)"},
    "Adjusted, 10 covariates": {"tests": "maxcombo(adjusted=true)", "covariates": 10},
    "Adjusted, with estimates": {"tests": "logrank(adjusted=true,margin=1.3)", "estimates": True},
    "Flexible": {"tests": "logrank(flexible=true)"},
    "Flexible, 10 covariates": {"tests": "logrank(flexible=true)", "covariates": 10},
    "Flexible MaxCombo": {"tests": "maxcombo(flexible=true)"},
    "Flexible, with estimates": {"tests": "logrank(flexible=true)", "estimates": True},
    "MaxCombo": {"tests": "maxcombo"},
    "Design variance": {"tests": ["logrank_design", "score_design"]},
    "Design variance, n = 50": {"tests": "logrank_design", "n": 50},
    "Design variance, minimization at 2:1": {"tests": "logrank_design", "design": TWO_TO_ONE},
    "Re-randomized Cox": {"tests": "cox(variance=rerandomization)"},
    "Re-randomized working model": {"tests": "cox(covariates=true, variance=rerandomization)"},
    "Re-randomized RMST": {"tests": "rmst(tau=1, variance=rerandomization)"},
    "Bootstrap": {"tests": BOOTSTRAP},
    "Bootstrap, log-rank alone": {"tests": "logrank_bootstrap"},
    "Bootstrap, 10 covariates": {"tests": BOOTSTRAP, "covariates": 10},
    "Bootstrap, Hu and Hu on 5 factors": {"tests": BOOTSTRAP, "design": "hu_hu", "factors": 5},
    "Bootstrap, 2:1 on 5 factors": {"tests": BOOTSTRAP, "design": TWO_TO_ONE, "factors": 5},
    "Bootstrap, 3:2 by ranges": {"tests": BOOTSTRAP, "design": BY_RANGE},
    "Three looks": {"case": LOOKS},
    "Three looks, design variance": {"case": LOOKS, "tests": "logrank_design"},
    "Eight arms": {"design": EIGHT_ARMS},
    "Eight arms, design variance": {"design": EIGHT_ARMS, "tests": "logrank_design"},
}


def job_for(covariates: int = 2, factors: int = 2, **settings: Any) -> Job:
    """One that is estimated at about `SECONDS`."""
    terms, strata = [f"x{k}" for k in range(covariates)], [f"z{k}" for k in range(factors)]
    case = {
        "covariates": dict.fromkeys(terms, "normal(0, 1)")
        | dict.fromkeys(strata, "categorical([0.5, 0.3, 0.2])"),
        "event_time": "exponential(rate=exp(theta*treated + 0.5*x0 + 0.3*z0))",
        "censoring_time": "uniform(1, 3)",
        "strata": strata,
        "working_model": terms,
    } | settings.pop("case", {})
    parts = {"cases": {"c": case}, "designs": {"d": settings.pop("design", "permuted_block")}}
    study = {"cases": "c", "designs": "d", "n": 500, "theta": 0.2, "tests": "logrank"} | settings
    job = whole_study(load_study_file(parts | {"studies": {"s": study}}), "s")
    [(cells, _, replicates)] = job.pieces
    wanted = max(2, round(replicates * SECONDS / job.seconds))
    return Job(job.seed, job.resamples, [Piece(cells, 0, wanted)])


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, settings in SETTINGS.items():
            job = job_for(**settings)
            run = partial(run_job, job, Path(folder, "out"))
            run()  # It may compile.
            seconds = median(timed(run) for _ in range(3))
            rows.append([name, f"{seconds / job.seconds:.2f}"])
    show(f"Jobs at a slowness of {slowness()}", ["Job", "Measured over estimated"], rows)
