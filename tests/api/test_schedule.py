"""Randomization lists, and the seeds of real trials."""

import errno
import hashlib
import json
import os
import shutil
import stat
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

import carsurv
from carsurv import InputError
from carsurv.common.settings import parse_whole

SEED = 2**127 + 12345
UNSEEDED = "schedule --design permuted_block --block-size 4,6 --stratum site=A,B"
UNSEEDED += " --stratum stage=1,2 --n 40"
LIST = f"{UNSEEDED} --seed {SEED}"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record_of(name):
    return yaml.safe_load(Path(f"{name}.yaml").read_text())


def modes(folder):
    return {each.name: stat.S_IMODE(each.stat().st_mode) for each in folder.iterdir()}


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
        record["seed"] == SEED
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
    st.integers(10**19, 10**40),
)
def test_a_longer_list_with_another_stratum_begins_alike(design, n, seed):
    short = carsurv.schedule(design=design, n=n, seed=seed, strata={"site": "B", "stage": [1, 2]})
    long = carsurv.schedule(
        design=design, n=n + 9, seed=seed, strata={"stage": [2, 1], "site": ["A", "B"]}
    )
    assert len(short.merge(long)) == len(short) >= 2 * n


def test_the_lists_numbers_are_fixed():
    rows = carsurv.schedule(
        design="permuted_block",
        n=8,
        seed=7,
        weak_seed=True,
        strata={"site": "A"},
        control=0,
        treated=1,
    )
    assert "".join(rows.arm) == "01100110"


@pytest.mark.parametrize("name", ["a.csv", "a.csv.yaml"])
def test_nothing_is_overwritten(command, tmp_path, name):
    (tmp_path / name).write_text("mine")
    status, _, errors = command(flags=f"{LIST} --out {tmp_path / 'a.csv'}")
    assert status == 2 and "exists already" in errors
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_names_stay_text(tmp_path):
    asked = {"design": "urn", "n": 2, "strata": {"ER": ["=1+1", "#N/A", "007"]}}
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
        ("--design minimization --n 4 --json", "`allocate` gives each patient's arm"),
        ("--design urn --n 4", "--out"),
        ("--design urn --n 4 --json --stratum a=x,X", "two of the levels of a"),
        ("--design urn --n 4 --json --stratum a=", "needs a name"),
        ("--design urn --n 4 --json --stratum arm=1,2", "two of the list's columns"),
        ("--design urn --n 4 --json --stratum a", "as in site=A,B"),
        ("--design urn --n 600000 --json --stratum a=1,2", "the limits are"),
        ("--design urn --n 4 --json --control x --treated x", "two of the arms"),
        ("--design urn --n 4 --json --stratum site=1-30", "--stratum: in site, '1-30' looks like"),
        ("--design urn --n 4 --json --stratum site=1-9,11-30", "looks like several levels"),
        ("--design urn --n 4 --json --stratum region=A..D", "looks like several levels"),
        ("--design urn --n 4 --json --stratum 'region=A;B'", "looks like several levels"),
        ("--design urn --n 4 --json --stratum site=1,2,stage=I,II", "looks like another factor"),
        ("--design urn --n 4 --json --stratum a=1,2 --stratum A=3,4", "named twice"),
        ("--design urn --n 4 --json --treated low,high", "1 arm besides the control, not 2"),
    ],
)
def test_mistakes_in_a_schedule(command, flags, said):
    status, _, errors = command("schedule", flags=flags)
    assert status == 2 and said in errors


def test_commas_divide_names_but_for_those_in_quotes(command):
    flags = """--design simple --ratio 1:1:1 --n 30 --json --stratum 'age=<=40,41-65,>=66'
        --stratum 'site="1-2","Hull, East"' --treated"""
    for treated, labels in (
        ("low,high", ["low", "high"]),
        ("dose", ["dose 1", "dose 2"]),
        ("'A, 1 mg' --treated 'A, 2 mg'", ["A, 1 mg", "A, 2 mg"]),
    ):
        record = json.loads(command("schedule", flags=f"{flags} {treated}")[1])["record"]
        assert record["treated"] == labels
    assert record["strata"] == {"age": ["<=40", "41-65", ">=66"], "site": ["1-2", "Hull, East"]}


def test_in_python_a_text_is_divided_and_a_list_is_not():
    rows = carsurv.schedule(design="urn", n=30, strata={"a": "x,y", "b": ["1-3"]}, treated=["p,q"])
    assert [{*rows[key]} for key in ("a", "b", "arm")] == [{"x", "y"}, {"1-3"}, {"control", "p,q"}]
    arms = carsurv.randomize(rows, design="simple(ratio=[1,1,1])", seed=1, treated="low,high")
    assert {*arms} == {"control", "low", "high"}


@pytest.mark.parametrize(("flag", "control"), [("ratio", 8), ("allocation", 4)])
def test_the_counts_by_arm_are_printed(command, flag, control):
    flags = f"schedule --design permuted_block --block-size 6 --n 12 --{flag} 2:1"
    lines = [line.split() for line in command(flags=f"{flags} --out a.csv")[1].splitlines()]
    assert ["control", str(control)] in lines and ["treated", str(12 - control)] in lines
    counts = json.loads(command(flags=f"{flags} --json")[1])["counts"]
    assert counts == {"control": control, "treated": 12 - control}


def test_a_new_seed_is_long_and_stays_in_the_record(command, tmp_path):
    printed = [command(flags=f"{UNSEEDED} --out {name}")[1] for name in ("a.csv", "b.xlsx")]
    first, second = record_of("a.csv")["seed"], record_of("b.xlsx")["seed"]
    assert first != second and min(first, second) > 2**80 and str(first) not in printed[0]
    assert set(modes(tmp_path).values()) == {0o600} and len(modes(tmp_path)) == 4


def test_a_seed_file_is_made_once_and_then_read(command, tmp_path):
    for name in ("a.csv", "b.csv"):
        assert command(flags=f"{UNSEEDED} --seed-file seed.txt --out {name}")[0] == 0
    assert int((tmp_path / "seed.txt").read_text()) == record_of("a.csv")["seed"]
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert modes(tmp_path)["seed.txt"] == 0o600
    status, _, errors = command(flags=f"{UNSEEDED} --seed-file sead.txt --out a.csv --force")
    assert status == 2 and "there is no sead.txt" in errors and len(modes(tmp_path)) == 5


def test_a_record_lengthens_its_list_and_both_become_private(command, tmp_path):
    command(flags=f"{UNSEEDED} --out a.csv")
    short = pd.read_csv("a.csv")
    for each in tmp_path.iterdir():
        each.chmod(0o644)
    printed = command(flags=f"{UNSEEDED} --n 90 --seed-file a.csv.yaml --out a.csv --force")[1]
    assert len(short.merge(long := pd.read_csv("a.csv"))) == len(short) < len(long)
    assert "Others can read the seed" in printed and set(modes(tmp_path).values()) == {0o600}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_seed_file_from_windows(tmp_path, encoding):
    (tmp_path / "seed.txt").write_bytes(f"{SEED} \r\n".encode(encoding))
    rows = carsurv.schedule(design="urn", n=4, seed_file="seed.txt")
    assert rows.attrs["record"]["seed"] == SEED


@given(st.integers(10**19, 10**199))
def test_a_long_seed_is_read_exactly(seed):
    rows, other = (carsurv.schedule(design="simple", n=64, seed=str(seed + k)) for k in (0, 1))
    assert rows.attrs["record"]["seed"] == seed == parse_whole(seed) and not rows.equals(other)


@pytest.mark.parametrize(
    ("seed", "said"),
    [
        ("481516234", "--weak-seed"),
        ("0" * 20 + "481516234", "--weak-seed"),
        ("4.81516234e30", "digits, and nothing else"),
        (f"{SEED}x", "digits, and nothing else"),
        ("7" * 201, "up to 200 digits"),
        ("", "digits, and nothing else"),
    ],
    ids=range(6),
)
def test_a_bad_seed_is_refused_and_not_quoted(command, tmp_path, seed, said):
    (tmp_path / "seed.txt").write_text(seed)
    for way in (f"--seed '{seed}'", "--seed-file seed.txt"):
        status, _, errors = command(flags=f"{UNSEEDED} {way} --out a.csv")
        assert status == 2 and said in errors and not (seed and seed[-9:] in errors)
    assert list(modes(tmp_path)) == ["seed.txt"]


def test_a_seed_is_given_in_one_way():
    with pytest.raises(InputError, match="either seed= or seed_file="):
        carsurv.schedule(design="urn", n=4, seed=SEED, seed_file="seed.txt")


@pytest.mark.parametrize("name", ["short_seed.csv", "long_seed.csv"])
def test_a_released_list_comes_out_the_same(tmp_path, name):
    shutil.copytree(DATA / "allocated", tmp_path / "old")
    record = record_of(f"old/{name}")
    keys = {key: record[key] for key in ("design", "strata", "n", "control", "treated")}
    carsurv.schedule(**keys, seed_file=f"old/{name}.yaml", weak_seed=True, out=name)
    assert record_of(name)["sha256"] == record["sha256"]


@pytest.mark.parametrize(("force", "written"), [(False, 0), (False, 2), (True, 0), (True, 1)])
def test_a_full_disk_leaves_the_files_as_they_were(tmp_path, monkeypatch, written, force):
    asked = {"design": "urn", "n": 4, "out": "a.csv", "force": force}
    if force:
        carsurv.schedule(**asked)
    before, room = {each: each.read_bytes() for each in tmp_path.iterdir()}, [None] * written

    def fill(_):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        room.pop()

    monkeypatch.setattr(os, "fsync", fill)
    with pytest.raises(InputError, match=r"could not write a\.csv.*No space"):
        carsurv.schedule(**asked, seed_file=None if force else "seed.txt")
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before
