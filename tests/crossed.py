"""A trial and its plans, which cross endpoints, arms, populations, looks and missing values."""

import numpy as np
import pandas as pd
from support import DATA

TRIAL = {
    "time": "time",
    "event": "event",
    "treatment": "arm",
    "control": 0,
    "strata": "stage",
    "design": {"method": "minimization", "ratio": "1:1:1"},
    "tests": ["logrank_design", "rmst(tau=5,adjusted=true)"],
    "subgroup_variance": "design",
    "resamples": 200,
}
ENDPOINTS = {"early": {"where": "kind=early"}, "late": {"where": "kind=late"}}
LOOKS = {"entry": "entry", "looks": [14, 30], "earlier_looks": "recomputed"}
HYPOTHESES = {
    "whole": {"endpoint": "late", "arm": 2, "weight": 0.5, "passes": "high"},
    "high": {"endpoint": "late", "arm": 2, "where": "x>=0", "passes": "early"},
    "early": {"arm": 1, "weight": 0.5, "test": "logrank(adjusted=[x])", "where": "x<1"},
}
AT_LOOKS = {name: keys | {"planned_events": 90} for name, keys in HYPOTHESES.items()}
PLANS = {
    "endpoints": {"endpoints": ENDPOINTS, "covariates": "x", "subgroups": ["stage", "x>=0"]},
    "part of a pair": {"where": ["kind=late", "x>=-0.5"], "treated": 2, "order": "entry"},
    "looks": {"where": "kind=early", "planned_events": [60, 150], **LOOKS},
    "populations": {"endpoints": ENDPOINTS, "hypotheses": HYPOTHESES},
    "populations at looks": {"endpoints": ENDPOINTS, "hypotheses": AT_LOOKS, **LOOKS},
}


def two_endpoints():
    """In rows, with tied times and gaps in the outcome, a stratum and a covariate."""
    late = pd.read_csv(DATA / "pinned" / "outputs" / "trial.csv")
    late["patient"] = late.index
    early = late.assign(time=np.ceil(late["time"] / 2), event=late["event"] | (late.index % 4 == 0))
    for column, every in (("time", 53), ("stage", 59), ("x", 31)):
        late.loc[every::every, column] = np.nan
    return pd.concat([early.assign(kind="early"), late.assign(kind="late")], ignore_index=True)


def numbers_in(value):
    """In the order of their keys' names. A number that is missing counts too."""
    if isinstance(value, dict):
        skipped = "plan", "provenance", "notes", "warnings"
        skipped += "estimate_by", "tipping_point", "forecast"  # The pinned numbers lack these.
        return numbers_in([value[key] for key in sorted(value) if key not in skipped])
    if isinstance(value, list):
        return [number for each in value for number in numbers_in(each)]
    return [] if isinstance(value, str) else [value]
