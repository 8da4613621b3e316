"""What many tests share."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from carsurv import analyze
from carsurv.decisions.family import Family
from carsurv.inference.fits.cox import standardize
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Comparison, Resampling, Term, Trials
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Patients
from carsurv.simulation.summaries.study import summarize

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SIXTY, REPORTED, DEFAULTS = DATA / "sixty", DATA / "reported", DATA / "defaults"
# The tests whose numbers in release 10ad2fa were wrong.
CORRECTED = ["logrank_design", "score_design"]
CARSURV = [sys.executable, "-m", "carsurv"]
COLUMNS = {
    "time": "months",
    "event": "died",
    "treatment": "arm",
    "control": "placebo",
    "strata": ["stage", "region"],
    "covariates": ["stage", "age"],
}


def monitored_family(rule, results, shares, is_real=False):
    hypotheses = rule.filled([""], 2)
    by_hypothesis = zip(hypotheses.values(), results, shares or (), strict=False)
    tracks = [each.sequential_test(looks, its, ()) for each, looks, its in by_hypothesis] or None
    return Family("", hypotheses, results, (0.5, 0.5), rule, tracks, not is_real)


def small_study(**changes):
    """A study file as data. The changes are to its one study, `main`."""
    case = {
        "covariates": {"z": "bernoulli(0.5)", "x": "normal(0, 1)"},
        "event_time": "exponential(rate=0.1 * exp(theta*treated + z + 0.5*x))",
        "censoring_time": "uniform(5, 30)",
        "strata": ["z", "x > 0"],
        "working_model": ["z", "x"],
    }
    study = {
        "cases": ["one"],
        "designs": ["blocks", "minimized"],
        "n": 60,
        "theta": [0, 0.5],
        "tests": ["logrank", "score_calibrated"],
        "replicates": 40,
        "resamples": 19,
    }
    return {
        "seed": 7,
        "theory_patients": 0,
        "cases": {"one": case, "two": case | {"censoring_time": "uniform(5, 10)"}},
        "designs": {
            "blocks": {"method": "permuted_block"},
            "minimized": {"method": "minimization"},
        },
        "studies": {"main": study | changes},
    }


def monitored_study(case=None, **changes):
    """As `small_study`, with three looks. The first comes while patients are entering."""
    study = {"designs": "blocks", "n": 200, "theta": None, "hazard_ratio": 0.7, "replicates": 60}
    study |= {"tests": ["logrank", "logrank_design"]}
    one = {
        "covariates": {"z": "categorical([0.4, 0.3, 0.3])", "x": "normal(0, 1)"},
        "accrual": 10,
        "event_time": "exponential(rate=0.012 * exp(theta*treated + z + 0.5*x))",
        "analysis": {"events": [40, 80, 130]},
        "strata": "z",
        "working_model": "x",
    }
    level = {"alpha": 0.025, "alternative": "less"}
    return small_study(**study | changes) | level | {"cases": {"one": one | (case or {})}}


def study_of_arms(case=None, **changes):
    """As `monitored_study`, with three arms and one look. Only arm 2 has the effect."""
    one = {"accrual": 15, "analysis": {"events": 190}}
    one["event_time"] = "exponential(rate=0.012 * exp(theta*(arm == 2) + z + 0.5*x))"
    study = monitored_study(one | (case or {}), **{"n": 300} | changes)
    for design in study["designs"].values():
        design["ratio"] = [1, 1, 1]
    study["designs"]["two"] = {"method": "permuted_block"}
    return study


def study_of_endpoints(case=None, **changes):
    """As `monitored_study`, with progression and death, which pass their alpha to each other."""
    one = {
        "event_time": None,
        "times": {
            "progression": "exponential(rate=0.012 * exp(theta*treated + z + 0.5*x))",
            "early_death": "exponential(rate=0.001 * exp(z))",
            "late_death": "progression + exponential(rate=0.02 * exp(z))",
        },
        "endpoints": {
            "pfs": "min(progression, early_death)",
            "os": "where(early_death < progression, early_death, late_death)",
        },
        "analysis": [{"events": {"pfs": 80}}, {"events": {"pfs": 140}}, {"events": {"os": 130}}],
    }
    graph = {
        "pfs": {"weight": 0.2, "looks": [1, 2], "passes": "os"},
        "os": {"weight": 0.8, "passes": "pfs"},
    }
    return monitored_study(one | (case or {}), **{"hypotheses": graph} | changes)


def _rows_of(name):
    return lambda *arguments: summarize(*arguments)[name]


summary_rows, difference_rows, comparison_rows, look_rows, estimate_rows = map(
    _rows_of, ["summary", "differences", "comparisons", "looks", "estimates"]
)


def patients_of(n=1000, trials=1, **case):
    model = Case.model_validate({"event_time": 1} | case)
    return Patients(Scenario("case", model, {}), 1, n, np.arange(trials))


def one_trial(time, event, covariates, factors=(), resamples=0, **named):
    """A batch of one. `covariates` is (patients, columns)."""
    strata = Strata.from_factors([np.asarray(f, float)[None] for f in factors], (1, len(time)))
    plan = Resampling(Stream.named("test"), np.arange(1), resamples)
    scaled = standardize(np.asarray(covariates, float).T[None].copy())
    named = {name: np.array([levels], float) for name, levels in named.items()}
    terms = [Term("", column[None], False) for column in np.asarray(covariates, float).T]
    outcomes = np.array([time], float), np.array([event], bool)
    return Trials(*outcomes, scaled, strata, plan, named, working_model=terms)


def results_of(trials, design, treated, tests):
    comparison = Comparison(trials, design, np.array([treated], bool))
    return run_tests([(comparison, {text: from_text(text).with_estimates() for text in tests})])[0]


def words(trials, *purpose):
    """The random words of a batch of one's resamples, (patients, resamples)."""
    plan = trials.resampling
    return plan.stream.branch(*purpose).words(0, trials.time.size, np.arange(plan.resamples))


def carsurv(*arguments, **options):
    command = [*CARSURV, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def program(name):
    """A program's path. Without it the test is skipped, except in CI."""
    if path := shutil.which(name):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def simple_analysis(data, **options):
    """Of a table like tied.csv. By default the design is simple, with no strata or covariates."""
    columns = {key: COLUMNS[key] for key in ("time", "event", "treatment", "control")}
    return analyze(data, **columns | {"design": "simple"} | options)


def described_by_r(file, settings):
    table = pd.read_csv(DATA / "described.csv")
    rows = table[(table["file"] == file) & (table["settings"] == settings)]
    return rows.set_index("quantity")["value"]


def default_analysis(data, **options):
    """Of a table like those of defaults/, or of one of those by its name."""
    columns = {"time": "time", "event": "event", "treatment": "arm", "control": 0}
    table = pd.read_csv(DEFAULTS / data) if isinstance(data, str) else data
    return analyze(table, **columns | {"design": "simple"} | options)


def warned_of(analysis):
    return [each.kind for each in analysis.remarks if each.is_warning]


def noted(analysis, kind):
    """The numbers in the notes and warnings of that kind; None if there is none."""
    texts = [each.text for each in analysis.remarks if each.kind == kind]
    numbers = re.findall(r"\d+(?:\.\d+)?", " ".join(texts).replace(",", ""))
    return [*map(float, numbers)] if texts else None


def from_manual(page, name):
    """The page's block that starts with a file's name."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.search(rf"^# {name}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]
