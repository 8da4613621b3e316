"""`each`: a grid over a design's or a test's settings."""

import json

import jsonschema
import pandas as pd
import pytest
from support import small_study
from workflows import assert_same_as_in_process, finish, run, snakemake

import carsurv
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.schema import schema_text


def with_each(coin=None, **changes):
    study = small_study(**{"designs": ["coin", "blocks"], "tests": ["late", "logrank"]} | changes)
    study["designs"]["coin"] = coin or {"method": "biased_coin", "each": {"p": [0.6, "2/3"]}}
    gammas = {"gamma": {"from": 0.5, "to": 1, "step": 0.5}}
    late = {"method": "fleming_harrington", "rho": 0, "each": gammas, "label": "Late"}
    return study | {"tests": {"late": late}}


def test_it_is_the_study_written_out():
    study, plain = with_each(omit={"coin": "logrank"}), small_study()
    jsonschema.validate(study, json.loads(schema_text()))
    plain["designs"] |= {"a": {"method": "biased_coin", "p": 0.6}, "b": "biased_coin"}
    calls = [f"fleming_harrington(rho=0, gamma={gamma})" for gamma in (0.5, 1)]
    main = {"designs": ["a", "b", "blocks"], "tests": [*calls, "logrank"]}
    plain["studies"]["main"] |= main | {"omit": {"a": "logrank", "b": "logrank"}}
    found, expected = carsurv.run_study(study), carsurv.run_study(plain)
    pd.testing.assert_frame_equal(
        *(each.drop(columns=["design", "test"]) for each in (found, expected))
    )
    assert list(found["design"].unique()) == ["coin(p=0.6)", "coin(p=2/3)", "blocks"]
    assert load_study_file(study).test("late(gamma=0.5)").label == "Late, gamma = 0.5"


def test_several_settings_and_lists_of_values():
    each = {"block_size": [[2, 4], 6], "allocation": ["1:1"]}
    file = load_study_file(with_each({"method": "permuted_block", "each": each}))
    names = ["coin(block_size=[2 4];allocation=1:1)", "coin(block_size=6;allocation=1:1)"]
    assert list(file.studies["main"].designs[:2]) == names


def test_commands_take_the_group_or_one_of_it(write_study, command):
    path = write_study(with_each(theta=0.8))
    flags = "--designs coin --tests late(gamma=1) --replicates 100 --json"
    sizes = json.loads(command("size", path, flags=flags)[1])["sizes"]
    assert [row["design"] for row in sizes] == ["coin(p=0.6)", "coin(p=2/3)"]
    sizes = carsurv.find_size(path, designs="blocks", tests="late,logrank", replicates=100)
    assert list(sizes["test"]) == ["late(gamma=0.5)", "late(gamma=1)", "logrank"]
    assert len(carsurv.simulate_trial(path, design="coin(p=0.6)")) == 60


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"each": {"p": [0.6, 2]}}, "designs.coin(p=2).p: must be"),
        ({"each": {"q": [0.6]}}, "unknown key 'q'"),
        (
            {"each": {"p": [0.6, 0.6]}},
            "designs.coin.each.p: give at least one value, and none twice",
        ),
        ({"each": {"p": [0.6]}, "p": 0.7}, "each.p: it is also set"),
        ({"each": [0.6]}, "as in {p: [0.6, 0.8]}"),
        ({"each": {"p": {"from": 0.5, "to": 1, "step": 0.001}}}, "the limit is 200"),
    ],
)
def test_mistakes(write_study, command, keys, said):
    status, _, errors = command("check", write_study(with_each({"method": "biased_coin"} | keys)))
    assert status == 2 and said in errors and "study.yaml, line" in errors


@pytest.mark.usefixtures("blank_pictures")
def test_one_study_of_a_file_runs_alone(write_study, tmp_path):
    study = with_each()
    main = study["studies"]["main"]
    study["studies"] |= {"2nd-one": main | {"n": 40}, "all": main | {"n": 30}}
    path, results = write_study(study), tmp_path / "results"
    printed = finish(path, tmp_path, "--study", "all")
    assert "n = 30" in printed and f"The report is {results / 'all' / 'report.html'}" in printed
    assert snakemake(tmp_path, "2nd-one", "--config", f"study={path}").returncode == 0
    assert {each.parent.name for each in results.glob("*/table.tex")} == {"all", "2nd-one"}
    assert "n = 30" not in (results / "2nd-one" / "report.html").read_text()
    assert "40 replicates" in (tmp_path / "figures" / "all.txt").read_text()
    assert not (results / "report.html").exists()
    assert "did you mean 'main'" in run(path, tmp_path, "--study", "mian").stderr
    assert finish(path, tmp_path).count("Simulating ") == 1
    assert_same_as_in_process(path, tmp_path)
