"""Single precision gives the results of the decimals that were typed."""

import json

import numpy as np
import pandas as pd
import pytest
from support import REPORTED

from carsurv import analyze

pytestmark = pytest.mark.usefixtures("unmeasured", "few_futures")
TYPED = pd.read_csv(REPORTED / "single_precision.csv")
DECIMALS = ["entry", "time", "hb"]
COLUMNS = {"time": "time", "event": "event", "treatment": "arm", "control": 0, "design": "simple"}
FLAGS = " ".join(f"--{key} {value}" for key, value in COLUMNS.items())
RESULTS = ["tests", "looks", "subgroups", "survival", "arms", "strata"]


def results(found):
    return {key: found[key] for key in RESULTS}


def test_statas_floats(command):
    flags = f"{FLAGS} --subgroups 'hb>=6.1' --survival-at 5.3 --json"
    found = json.loads(command("analyze", REPORTED / "single_precision.dta", flags=flags)[1])
    level = found["subgroups"][-1]
    assert level["control_patients"] + level["treated_patients"] == 174
    assert round(found["survival"][0]["estimate"], 3) == 0.791


@pytest.mark.parametrize(
    "flags",
    [
        "--where 'hb>=6.1' --survival-at 5.3",
        "--where 'hb!=6.1' --missing-value 8.2 --covariates hb --drop-missing",
        "--entry entry --looks 14.9,30.1 --planned-events 300",
    ],
)
def test_files_agree_with_the_text(command, tmp_path, flags):
    TYPED.astype(dict.fromkeys(DECIMALS, "float32")).to_parquet(tmp_path / "trial.parquet")
    paths = [REPORTED / f"single_precision.{kind}" for kind in ("csv", "dta")]
    text, *others = (
        results(json.loads(command("analyze", path, "--json", flags=f"{FLAGS} {flags}")[1]))
        for path in (*paths, tmp_path / "trial.parquet")
    )
    assert others == [text, text]


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]", "category"])
def test_a_dataframe_and_its_arguments(kind):
    single = TYPED.astype(dict.fromkeys(DECIMALS, "float32")).astype(dict.fromkeys(DECIMALS, kind))
    expected = analyze(TYPED, **COLUMNS, subgroups="hb>=6.1", survival_at=5.3, tau=6.1)
    times = {"survival_at": pd.Series([5.3], dtype="float32"), "tau": np.float32(6.1)}
    found = analyze(single, **COLUMNS, subgroups="hb>=6.1", **times)
    assert results(found.to_dict()) == results(expected.to_dict())


def test_a_long_whole_number_is_not_rounded():
    data = TYPED.assign(site=np.where(TYPED["hb"] > 6, 123456792, 1).astype("float32"))
    found = analyze(data, **COLUMNS, where="site=123456792")
    assert found.tests["logrank"].n == (TYPED["hb"] > 6).sum()
