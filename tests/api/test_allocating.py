"""`schedule` and `allocate`."""

import hashlib
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import carsurv
from carsurv import InputError
from carsurv.numerics.streams import Stream
from carsurv.randomization.next_patient import next_step
from carsurv.randomization.registry import make_design
from carsurv.randomization.strata import Strata

LIST = "schedule --design permuted_block --block-size 4,6 --stratum site=A,B"
LIST += " --stratum stage=1,2 --n 40 --seed 7"
DESIGNS = [
    {"method": "minimization", "p": 0.8},
    {"method": "minimization", "p": 1, "imbalance": "absolute", "weights": [0.1, 0.3]},
    {"method": "minimization", "allocation": "2:1", "p": 0.9},
    {"method": "minimization", "ratio": [1, 2, 1], "imbalance": "absolute"},
    {"method": "hu_hu", "ratio": [1, 1, 1], "stratum_weight": 2},
    {"method": "biased_coin"},
    {"method": "biased_coin", "allocation": "1:3"},
    {"method": "urn", "s": 0, "omega": 2},
    {"method": "big_stick", "max_imbalance": 2},
    {"method": "simple", "ratio": [1, 2, 3]},
]


def test_the_list_has_whole_blocks_and_a_record(command, tmp_path):
    status, printed, _ = command(flags=f"{LIST} --out {tmp_path / 'a.csv'}")
    rows, record = (
        pd.read_csv(tmp_path / "a.csv"),
        yaml.safe_load((tmp_path / "a.csv.yaml").read_text()),
    )
    assert status == 0 and "does not conceal" in printed
    assert list(rows) == ["site", "stage", "number", "block", "block_size", "arm"]
    for _, its in rows.groupby(["site", "stage"]):
        assert list(its.number) == list(range(1, len(its) + 1)) and 40 <= len(its) < 46
    for _, block in rows.groupby(["site", "stage", "block"]):
        assert {*block.block_size} == {len(block)} and (block.arm == "control").mean() == 0.5
    assert {*rows.block_size} == {4, 6} and rows.groupby(["site", "stage"]).arm.sum().is_unique
    assert (
        record["seed"] == 7
        and record["sha256"] == hashlib.sha256((tmp_path / "a.csv").read_bytes()).hexdigest()
    )
    again = carsurv.schedule(**{key: record[key] for key in ("design", "strata", "n", "seed")})
    assert again.to_csv(index=False) == (tmp_path / "a.csv").read_text()
    assert json.loads(command(flags=f"{LIST} --json")[1])["rows"][5]["arm"] == rows.arm[5]


@settings(max_examples=20)
@given(
    st.sampled_from(
        [
            "simple",
            "urn",
            "big_stick",
            "biased_coin(allocation=0.25)",
            "permuted_block(block_size=[3,9],ratio=[1,1,1])",
        ]
    ),
    st.integers(1, 30),
    st.integers(0, 10**20),
)
def test_a_longer_list_with_another_stratum_begins_alike(design, n, seed):
    short = carsurv.schedule(design=design, n=n, seed=seed, strata={"site": "B", "stage": [1, 2]})
    long = carsurv.schedule(
        design=design, n=n + 9, seed=seed, strata={"stage": [2, 1], "site": ["A", "B"]}
    )
    assert len(short.merge(long)) == len(short) >= 2 * n


def test_the_lists_numbers_are_fixed():
    rows = carsurv.schedule(
        design="permuted_block", n=8, seed=7, strata={"site": "A"}, control=0, treated=1
    )
    assert "".join(rows.arm) == "01100110"


@pytest.mark.parametrize("name", ["a.csv", "a.csv.yaml"])
def test_nothing_is_overwritten(command, tmp_path, name):
    (tmp_path / name).write_text("mine")
    status, _, errors = command(flags=f"{LIST} --out {tmp_path / 'a.csv'}")
    assert status == 2 and "exists already" in errors
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_names_stay_text(tmp_path):
    asked = {"design": "urn", "n": 2, "seed": 1, "strata": {"ER": ["=1+1", "#N/A", "007"]}}
    carsurv.schedule(**asked, out=tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"][1::2]
    assert [(each.value, each.data_type) for each in cells] == [
        ("=1+1", "s"),
        ("#N/A", "s"),
        ("007", "s"),
    ]
    with pytest.raises(InputError, match="for a formula"):
        carsurv.schedule(**asked, out=tmp_path / "a.csv")
    carsurv.schedule(**asked | {"strata": {"ER": ["+", "-", "é"]}}, out=tmp_path / "a.csv")
    assert list(pd.read_csv(tmp_path / "a.csv").ER[::2]) == ["+", "-", "é"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--design minimization --n 4 --seed 1 --json", "`allocate` gives each patient's arm"),
        ("--design urn --n 4 --json", "Missing option '--seed'"),
        ("--design urn --n 4 --seed 1", "--out"),
        ("--design urn --n 4 --seed 1 --json --stratum a=x,X", "two of the levels of a"),
        ("--design urn --n 4 --seed 1 --json --stratum a=x,", "needs a name"),
        ("--design urn --n 4 --seed 1 --json --stratum arm=1,2", "two of the list's columns"),
        ("--design urn --n 4 --seed 1 --json --stratum a", "as in site=A,B"),
        ("--design urn --n 600000 --seed 1 --json --stratum a=1,2", "the limits are"),
        ("--design urn --n 4 --seed 1 --json --control x --treated x", "two of the arms"),
    ],
)
def test_mistakes_in_a_schedule(command, flags, said):
    status, _, errors = command("schedule", flags=flags)
    assert status == 2 and said in errors


@pytest.mark.parametrize("settings", DESIGNS, ids=str)
def test_the_probabilities_are_the_simulations(settings):
    """The kernel is given the same earlier patients, and then 3,600 evenly spread words."""
    design, rng = make_design(settings), np.random.default_rng(1)
    factors, words = rng.integers(3, size=(2, 1, 25)), Stream.named(1).words(0, 25)[:, 0]
    for n in range(1, 26):
        strata = Strata.from_factors(factors[:, :, :n], (1, n))
        every = np.tile(words[:n, None], 3600)
        every[-1] = (np.arange(3600) + 0.5) / 3600 * 2**32
        arms = design.assign_arms(strata.codes[0], strata.levels, every)
        step = next_step(design, strata, arms[:-1, 0].astype(int), words[:n])
        np.testing.assert_allclose(
            step.chances, np.bincount(arms[-1], minlength=design.arms) / 3600, atol=6e-4
        )
        assert step.arm == design.assign_trials(strata, words[:n, None])[0, -1]


@pytest.fixture
def so_far(tmp_path):
    rows = "id,site,stage,arm\n1,A,1,drug\n2,A,2,drug\n3,B,2,placebo\n4,B,2,placebo\n5,A,1,drug\n"
    (tmp_path / "a.csv").write_text(rows)
    return tmp_path / "a.csv"


NEXT = "--treatment arm --design minimization --p 0.8 --strata site,stage --seed 7 --patient"


def test_the_next_patient_by_hand(command, so_far):
    before = so_far.read_bytes()
    found = json.loads(command("allocate", so_far, flags=f"{NEXT} site=a,stage=2.0 --json")[1])
    assert found["counts"]["site = A"] == {"drug": 3, "placebo": 0} and found["number"] == 6
    assert found["imbalances"] == {"drug": 4**2 + 0, "placebo": 2**2 + 2**2}
    assert found["probabilities"] == pytest.approx({"drug": 0.2, "placebo": 0.8})
    printed = command("allocate", so_far, flags=f"{NEXT} site=C --patient stage=2")[1]
    assert "No earlier patient has site = C" in printed and "does not conceal" in printed
    assert so_far.read_bytes() == before


def test_a_trial_from_its_first_patient_with_a_correction(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "a.csv"
    path.write_text("site,arm\n")
    asked = {"treatment": "arm", "strata": "site", "seed": 3, "control": "C", "treated": "T"}
    asked["design"] = carsurv.Minimization(p=1, allocation="2:1")
    first = carsurv.allocate(path, **asked, patient={"site": "x"})
    assert first.probabilities == pytest.approx({"C": 1 / 3, "T": 2 / 3})
    rows = [("x", first.arm)]
    for k in range(60):
        if k == 20:
            rows[3] = ("y" if rows[3][0] == "x" else "x", rows[3][1])
        site, table = rng.choice(["x", "y"]), pd.DataFrame(rows, columns=["site", "arm"])
        rows.append((site, carsurv.allocate(table, **asked, patient={"site": site}).arm))
    counts = table.groupby("site").arm.value_counts().unstack()
    assert (abs(counts["T"] - 2 * counts["C"]) <= 2).all()


def test_each_patient_has_a_random_number_of_their_own():
    table = pd.DataFrame({"arm": ["a", "b"] * 40})
    arms = [
        carsurv.allocate(table[:n], treatment="arm", design="simple", seed=1).arm
        for n in range(2, 80)
    ]
    assert 25 < arms.count("a") < 53


@pytest.mark.usefixtures("forgetting_plugins")
def test_a_plugins_rule_sees_the_recorded_arms(so_far):
    @carsurv.design
    def by_counts(history, patient):
        return (history.in_margins[0, ::-1] + 1) / (history.in_margins[0].sum() + 2)

    found = carsurv.allocate(
        so_far, treatment="arm", design=by_counts, strata="site", patient={"site": "A"}, seed=1
    )
    assert found.probabilities == pytest.approx({"drug": 0.2, "placebo": 0.8})


@pytest.mark.parametrize(
    ("added", "flags", "said"),
    [
        ("", "site=A", "--patient: stage needs a value"),
        ("", "site=A,stage=1,age=3", "unknown factor 'age'"),
        ("", "site=A,stage=1 --allocation 2:1", "name the control arm"),
        ("", "site=A,stage=1 --ratio 1:1:1", "name them all"),
        ("", "site=A,stage=1 --control placebo --treated drg", "check their spelling"),
        ("6,A,1,\n", "site=A,stage=1", "column 'arm', line 7: the value is missing"),
        ("6,,1,drug\n", "site=A,stage=1", "column 'site', line 7: the value is missing"),
        ("5,A,1,drug\n", "site=A,stage=1", "a patient must have one row"),
    ],
)
def test_mistakes_in_allocating(command, so_far, added, flags, said):
    so_far.write_text(so_far.read_text() + added)
    status, _, errors = command("allocate", so_far, flags=f"{NEXT} {flags}")
    assert status == 2 and said in errors


def test_blocks_are_for_a_schedule(so_far):
    with pytest.raises(InputError, match="`schedule` writes its list"):
        carsurv.allocate(so_far, treatment="arm", design="permuted_block", seed=1)
