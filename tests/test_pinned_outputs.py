"""What users see, whole: `analyze`'s JSON, `size`'s answers and every summary.

An output may gain keys and columns. Those that are pinned keep their values. Notes are not pinned.
"""

import json

import pandas as pd
import pytest
from support import DATA

import carsurv

PINNED = DATA / "pinned" / "outputs"
STUDY = PINNED / "study.yaml"
ANALYZE = (
    "analyze trial.csv --time time --event event --treatment arm --control 0 --strata stage "
    "--covariates x --design minimization --resamples 400 --rows-in-order --json "
)
LOOKS = "--entry entry --looks 12,18,30 --planned-events 120 --futility hazard_ratio=0.6 "
SIZE = "size study.yaml --hazard-ratio 0.6 --replicates 200 --json "
COMMANDS = {
    "analyze_arms": ANALYZE
    + "--multiplicity dunnett --subgroups stage,x>=0 --survival-at 6 --default-tests",
    "analyze_arms_at_looks": ANALYZE + LOOKS + "--alternative less --tests logrank,rmst(tau=5)",
    "analyze_looks": ANALYZE
    + LOOKS
    + "--treated 2 --spending pocock --subgroups stage --final --planned-hazard-ratio 0.7 "
    "--default-tests",
    "analyze_pair": ANALYZE + "--treated 1 --ties efron --confidence 90 --primary cox "
    "--tests maxcombo,milestone(time=9,variance=design),logrank_rerandomization,wald_model",
    "size_arms": SIZE + "--study arms --designs three --arm 2 --tests logrank,logrank_design",
    "size_events": SIZE + "--study looks --designs blocks --solve events --n 250 --tests logrank",
    "size_looks": SIZE + "--study looks --tests logrank",
}
SUMMARIES = {
    "arms": ["summary", "differences", "comparisons", "estimates", "balance"],
    "looks": ["summary", "differences", "comparisons", "estimates", "looks"],
}


def assert_holds(found, pinned, place=""):
    if isinstance(pinned, dict):
        assert [key for key in found if key in pinned] == list(pinned), place
        for key, value in pinned.items():
            assert_holds(found[key], value, f"{place}/{key}")
    elif isinstance(pinned, list):
        assert len(found) == len(pinned), place
        for k, value in enumerate(pinned):
            assert_holds(found[k], value, f"{place}/{k}")
    elif isinstance(pinned, float):
        assert found == pytest.approx(pinned, rel=1e-6, abs=1e-9), place
    else:
        assert found == pinned, place


@pytest.mark.parametrize("name", COMMANDS)
def test_the_json_of_a_command(name, command, monkeypatch):
    monkeypatch.chdir(PINNED)
    status, out, errors = command(flags=COMMANDS[name])
    assert status == 0, errors
    assert_holds(json.loads(out), json.loads((PINNED / f"{name}.json").read_bytes()))


@pytest.mark.filterwarnings("ignore:.*under 15 at risk")
@pytest.mark.parametrize("study", SUMMARIES)
def test_every_summary(study):
    simulation = carsurv.simulate(STUDY, study=study, progress=False)
    for name in SUMMARIES[study]:
        found = getattr(simulation, name)
        pinned = pd.read_csv(PINNED / f"{study}_{name}.csv", keep_default_na=False, na_values="")
        pinned = pinned.fillna({key: "" for key in ("parameters", "failures") if key in pinned})
        assert [column for column in found if column in pinned] == list(pinned)
        pd.testing.assert_frame_equal(found[pinned.columns], pinned, check_dtype=False, rtol=2e-5)
