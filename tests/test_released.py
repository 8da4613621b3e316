"""The numbers of release 10ad2fa, which every later release must give.

If a test here fails, the change has moved a number. Do not write the new number down unless the
old one was wrong; CONTRIBUTING.md says what to do then.
"""

import json
import os
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, CORRECTED, DATA

import carsurv
from carsurv.simulation.balance import balance_rows, imbalance_variances
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import estimate_truths, truth_samples
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import Imbalance
from carsurv.simulation.summaries.rows import read_summary
from carsurv.simulation.theory.limits import estimate_components

RELEASED = DATA / "released"


def with_breslows_ties(name):
    """The release's default."""
    return {"include": os.path.relpath(RELEASED / name), "ties": "breslow"}


FILE = load_study_file(with_breslows_ties("study.yaml"))
OTHERS = json.loads((RELEASED / "others.json").read_text())
KEYS = ["case", "parameters", "design", "n", "theta", "replicate"]


def assert_replicates(found, folder=RELEASED, but=()):
    expected = pd.read_csv(folder / "replicates.csv").fillna({"parameters": ""})
    expected = expected.drop(columns=list(but))
    found = found.astype(dict.fromkeys(KEYS[:3], object))
    both = (each.set_index(KEYS).sort_index()[expected.columns[6:]] for each in (found, expected))
    pd.testing.assert_frame_equal(
        *both, check_dtype=False, check_index_type=False, atol=1e-6, rtol=0
    )


def simulated(file, study, *further):
    frames = []
    comparisons = (each for whole in simulate_study(file, study) for each in whole.comparisons)
    for batch in (look for each in comparisons for look in each.looks):
        columns = dict(zip(KEYS, (*batch.cell.coordinates, batch.numbers), strict=True))
        columns |= {
            name: getattr(batch, name) for name in ("patients", "events", "duration", *further)
        }
        for test, result in batch.results.items():
            columns[test] = result.statistic
            columns |= {f"{test}_p_{s.replace('-', '_')}": p for s, p in result.pvalues.items()}
            columns |= {
                f"{test}_{key}": values
                for key, values in (result.estimates | result.sequential).items()
            }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames)


def test_every_draw_design_and_test_gives_its_released_statistics():
    assert_replicates(simulated(FILE, "everything"), but=CORRECTED)


def test_the_corrected_and_the_later_tests_give_their_pinned_numbers():
    found = simulated(load_study_file(DATA / "pinned" / "study.yaml"), "pinned")
    assert_replicates(found, DATA / "pinned")


@pytest.mark.parametrize(("name", "column"), [("looks", "look"), ("arms", "arm")])
def test_looks_and_arms_give_their_pinned_numbers(name, column):
    found = simulated(load_study_file(DATA / "pinned" / f"{name}.yaml"), "pinned", column)
    expected = pd.read_csv(DATA / "pinned" / f"{name}.csv")
    pd.testing.assert_frame_equal(
        found[expected.columns].reset_index(drop=True), expected, check_dtype=False, atol=1e-6
    )


def test_the_pinned_balance():
    found = pd.DataFrame(balance_rows(load_study_file(DATA / "pinned" / "arms.yaml"), "pinned"))
    expected = pd.read_csv(DATA / "pinned" / "balance.csv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, atol=1e-5)


def test_the_pinned_truths():
    file = load_study_file(DATA / "pinned" / "study.yaml")
    [sample] = truth_samples(file.model_copy(update={"theory_patients": 100_000}), "pinned")
    expected = json.loads((DATA / "pinned" / "truths.json").read_text())
    np.testing.assert_allclose(estimate_truths(sample), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("study", "summary"), [("study.yaml", "stored/summary.csv"), ("failing.yaml", "failing.csv")]
)
def test_summaries(study, summary):
    with pytest.warns(match="as many columns") if study == "failing.yaml" else nullcontext():
        found = carsurv.run_study(with_breslows_ties(study)).filter(regex="^(?!param_)")
    both = found, read_summary(RELEASED / summary)
    pd.testing.assert_frame_equal(
        *(each[~each["test"].isin(CORRECTED)] for each in both), rtol=1e-9
    )


def test_the_stored_replicates_open_whole():
    found = carsurv.read_replicates(RELEASED / "stored" / "replicates")
    assert found.pop("param_K").equals(found["parameters"].str[2:].replace("", "nan").astype(float))
    assert_replicates(found)
    assert found.dtypes.astype(str).to_dict() == OTHERS["columns"]
    assert list(found) == list(OTHERS["columns"])


@pytest.mark.parametrize("name", FILE.designs)
def test_randomize(name):
    patients = pd.read_csv(DATA / "tied.csv")
    arms = carsurv.randomize(
        patients, design=FILE.designs[name], strata=COLUMNS["strata"], seed=5, control=0, treated=1
    )
    assert "".join(map(str, arms)) == OTHERS["randomize"][name]


def test_the_resampling_of_a_real_trial():
    expected = {name: each for name, each in OTHERS["analyze"].items() if name not in CORRECTED}
    found = carsurv.analyze(
        pd.read_csv(DATA / "tied.csv"),
        **COLUMNS,
        design="minimization",
        tests=list(expected),
        resamples=500,
        seed=3,
        rows_in_order=True,
    )
    for name, test in found.tests.items():
        numbers = [test.statistic, test.pvalue, test.pvalue_mcse]
        assert numbers == pytest.approx(expected[name], abs=1e-6)


@pytest.mark.parametrize("scenario", scenarios(FILE, "everything")[1:], ids=lambda s: s.name)
def test_theory(scenario):
    found = estimate_components(scenario, 7, 100_000, 100)
    for model, expected in OTHERS["theory"][scenario.name].items():
        np.testing.assert_allclose(found[model].mean(), expected, atol=1e-8)


def test_imbalance():
    factors = {"a": "bernoulli(0.5)", "b": "bernoulli(0.3)"}
    case = Imbalance(covariates=factors, design="minimization", n=50).as_case()
    rows = imbalance_variances(case, FILE.designs["minimization"], 50, 300, 7)
    assert [row["variance"] for row in rows] == pytest.approx(OTHERS["imbalance"], abs=1e-6)
