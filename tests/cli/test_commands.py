import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from support import DATA, small_study

EXPECTED = pd.read_csv(DATA / "expected.csv")
BASIC = "--time months --event died --treatment arm --control placebo --design permuted_block"
FULL = f"{BASIC} --strata stage,region --covariates stage,age --rows-in-order"
ADTTE = (
    "--time AVAL --treatment TRT01P --control placebo --design permuted_block "
    "--strata STAGE,REGION --covariates STAGE,AGE --rows-in-order"
)


@pytest.fixture
def analyzed(command, unmeasured):
    def run(name, flags=FULL):
        status, output, errors = command(
            "analyze", DATA / name, "--json", "--resamples=50", flags=flags
        )
        assert (status, errors) == (0, "")
        found = json.loads(output)
        statistics = {test: each["statistic"] for test, each in found["tests"].items()}
        return statistics, " ".join(found["notes"] + found["warnings"])

    return run


@pytest.mark.parametrize(("file", "design"), list(EXPECTED.groupby(["file", "design"]).groups))
def test_values_from_r(analyzed, file, design):
    rows = EXPECTED.query("file == @file and design == @design")
    share, tests = "2/3" if file == "two_to_one.csv" else "1/2", ",".join(rows.test.unique())
    found, _ = analyzed(
        file, f"{FULL} --design {design} --allocation {share} --tests {tests} --ties breslow"
    )
    for row in rows.itertuples():
        tolerance = 1e-6 if "survival" in row.source else 1e-3
        assert found[row.test] == pytest.approx(row.statistic, abs=tolerance), row.test


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("status_1_2.csv", FULL, "2 = event, 1 = censored"),
        ("status_words.csv", FULL, "Yes = event"),
        ("sorted_by_arm.csv", FULL + " --order patient", "Order of arrival: patient"),
        ("arm_spelling.csv", FULL, "'Drug ' as 'drug'"),
        ("dotted_strata.csv", FULL, "took 'NA' for a category"),
        ("excel_europe.csv", FULL, "cp1252 text separated by semicolons"),
        ("adtte.xpt", ADTTE + " --where PARAMCD=OS --censor CNSR", "0 = event, 1, 2 = censored"),
    ],
)
def test_the_clean_files_result(analyzed, name, flags, said):
    found, notes = analyzed(name, flags)
    assert found == pytest.approx(analyzed("tied.csv")[0], abs=1e-9) and said in notes


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("adtte.xpt", ADTTE + " --censor CNSR", "'USUBJID'"),
        ("adtte.xpt", ADTTE + " --where PARAMCD=OS --event CNSR", "--censor"),
        ("missing_age.csv", FULL + " --order age", "column 'age', lines "),
        ("no_events.csv", FULL, "there are no events"),
        ("times_as_events.csv", FULL, "but found '3', '6'"),
        ("absent.csv", FULL, "absent.csv: No such file"),
        (
            "tied.csv",
            FULL + " --block-size 5",
            "--block-size: a block of 5 cannot hold allocation 1/2; use a multiple of 2",
        ),
        ("tied.csv", FULL + " --resamples 1", "--resamples: must be"),
        ("tied.csv", FULL + " --decimal x", "--decimal: unknown value"),
        ("tied.csv", FULL + " --allocation 1:1:1", "--allocation: expected a ratio"),
        ("tied.csv", FULL + " --start patient", "either --time, or --start and --end"),
        ("tied.csv", FULL + " --p 0.7", "--p: permuted_block has no such setting"),
        ("tied.csv", FULL + " --hypotheses os", "--hypotheses, line 1: expected each one's name"),
        ("tied.csv", FULL + " --plot km.doc", ".png"),
        ("tied.csv", BASIC + " --design minimization", "at least one stratification factor"),
    ],
)
def test_a_mistake_exits_2_with_one_message(command, name, flags, said):
    status, output, errors = command("analyze", DATA / name, flags=flags)
    assert (status, output, errors.count("\n")) == (2, "", 1) and said in errors


def test_files_with_results_of_their_own(analyzed):
    found, notes = analyzed("constant_age.csv")
    assert found == analyzed("tied.csv", FULL.replace("stage,age", "stage"))[0]
    assert "age, which does not vary" in notes
    assert "Dropped 2 patients" in analyzed("missing_age.csv", FULL + " --drop-missing")[1]
    found, notes = analyzed("no_events_in_stage.csv", FULL + " --default-tests")
    assert found["score_calibrated"] and "coefficient of stage is infinite" in notes
    assert analyzed("near_ties.csv", BASIC)[0]["logrank"] ** 2 == pytest.approx(0.396, abs=0.0005)
    assert analyzed("two_patients.csv", BASIC)[0]["logrank"] ** 2 == pytest.approx(1)


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "carsurv", "--help"],
        capture_output=True,
        text=True,
    )
    assert "analyze" in done.stdout and "typer" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "pandas", "numba"))


def test_init_check_and_no_overwriting(command, tmp_path):
    assert command("init", tmp_path)[0] == 0 and command("init", tmp_path)[0] == 2
    assert "2 cells" in command("check", tmp_path / "study.yaml")[1]


def test_replay_prints_a_command_that_gives_its_statistics(command, write_study, tmp_path):
    calls = ["own", "rmst(tau=7.5)", "maxcombo(weights=[[0,0],[1/3,1]], stratified=[x > 1, z])"]
    study = small_study(tests=["logrank", "score_calibrated", *calls])
    path = write_study(study | {"tests": {"own": {"method": "cox", "covariates": True}}})
    assert "name the design" in command("replay", path)[2]
    _, output, _ = command(
        "replay",
        path,
        "--out",
        tmp_path / "a b.csv",
        flags="--design blocks --theta 1/2 --replicate 3",
    )
    _, again, _ = command(*shlex.split(output.splitlines()[-1])[1:], "--json")
    found = [f"{each['statistic']:.8f}" for each in json.loads(again)["tests"].values()]
    assert len(found) == 5 and all(each in output for each in found)


def test_replays_command_has_the_studys_alternative(command, write_study, tmp_path):
    study = small_study(designs="blocks", theta=0, tests="logrank") | {"alternative": "less"}
    _, output, _ = command("replay", write_study(study), "--out", tmp_path / "trial.csv")
    _, again, _ = command(*shlex.split(output.splitlines()[-1])[1:], "--json")
    assert f"{json.loads(again)['tests']['logrank']['pvalue']:.6f}" in output


def test_replay_replaces_only_an_earlier_replay(command, write_study, tmp_path):
    included = write_study(small_study(designs="blocks", theta=0), "included.yaml")
    path = write_study({"include": "included.yaml"})
    alike = "patient,treated,time,event,age\n1,0,3.5,1,61\n2,1,7.25,0,48\n"
    users = {"trial.csv": (DATA / "tied.csv").read_bytes(), "alike.csv": alike.encode()}
    users["trial.xpt"] = (DATA / "adtte.xpt").read_bytes()
    for name, data in users.items():
        (tmp_path / name).write_bytes(data)
    for out in (path, included, *(tmp_path / name for name in users)):
        before = out.read_bytes()
        status, _, errors = command("replay", path, "--out", out)
        assert status == 2 and "--force" in errors and out.read_bytes() == before
    for folder in (".", tmp_path):
        assert "is a folder" in command("replay", path, "--out", folder)[2]

    out, other = tmp_path / "replay.csv", small_study(designs="blocks", theta=0)
    other["cases"]["one"]["entry_time"] = "uniform(0, 1)"
    out.touch()
    for replicate in (0, 1):
        assert command("replay", path, "--replicate", replicate, "--out", out)[0] == 0
        assert out.read_text() == command("replay", path, "--replicate", replicate)[1]
    assert command("replay", write_study(other, "other.yaml"), "--out", out)[0] == 0
    out.write_text(out.read_text() + "My notes\n")
    assert command("replay", path, "--out", out)[0] == 2


def test_size_takes_calls_and_the_files_own_tests(command, write_study):
    path = write_study(small_study() | {"tests": {"own": "cox(stratified=[z])"}})
    flags = "--designs blocks --json --replicates 200 --tests "
    sizes = json.loads(command("size", path, flags=f"{flags}'own,rmst(tau=9,label=a)'")[1])["sizes"]
    assert [each["test"] for each in sizes] == ["own", "rmst(tau=9,label=a)"]
    assert 100 < sizes[0]["n"] < sizes[1]["n"] < 600
    assert "unknown name 'y'" in command("size", path, flags=f"{flags}'cox(stratified=y)'")[2]


def test_size(command, write_study):
    path = write_study(small_study())
    logrank, score = json.loads(
        command("size", path, flags="--designs blocks --json --replicates 1000")[1]
    )["sizes"]
    assert score["saved"] == logrank["n"] - score["n"] > 0
    assert (
        command("size", path, flags="--theta 0")[0]
        == command("size", path, flags="--power 80")[0]
        == 2
    )


def test_init_replaces_no_schema_but_its_own(command, tmp_path):
    schema, study = tmp_path / "study.schema.json", tmp_path / "study.yaml"
    assert command("init", tmp_path)[0] == 0
    study.unlink()
    assert command("init", tmp_path)[0] == 0
    study.unlink()
    schema.write_text("{}")
    status, _, errors = command("init", tmp_path)
    assert status == 2 and "study.schema.json exists already" in errors
    assert schema.read_text() == "{}" and not study.exists()
