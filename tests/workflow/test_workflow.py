"""The Snakemake workflow, on small studies."""

import os
import re
import shutil
import threading
from unittest.mock import patch

import docx
import pandas as pd
import pytest
from support import DATA, ROOT, carsurv, small_study, study_of_arms
from workflows import (
    assert_same_as_in_process,
    carsurv_in,
    detail_files,
    finish,
    finished_once,
    make,
    snakemake,
    stamps,
)

from carsurv import read_replicates, simulate
from carsurv.inference.testing.registry import from_text
from carsurv.simulation.store.files import read_manifest
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import read_summary


def test_a_second_run_does_nothing_and_a_new_label_only_draws(write_study, tmp_path):
    study, results = small_study(designs="blocks"), tmp_path / "results"
    study["imbalance"] = {"covariates": {"z": "bernoulli(0.5)"}, "design": "blocks", "n": 40}
    study["imbalance"]["replicates"] = 50
    path = write_study(study)
    finish(path, tmp_path)
    assert_same_as_in_process(path, tmp_path)
    expected = {"imbalance", "main", "replicates", "report.html", "theory"}
    assert {each.name for each in results.iterdir()} == expected
    everything = stamps(results, "*")
    assert "Nothing to be done" in finish(path, tmp_path) and stamps(results, "*") == everything

    replicates, figures = stamps(tmp_path), stamps(tmp_path, "*.png")
    study["designs"]["blocks"]["label"] = "Renamed"
    study["imbalance"]["title"] = "Retitled"
    tables = "results/main/table.md", "results/imbalance/table.md"
    assert "Simulating" not in make(write_study(study), tmp_path, *tables)
    assert stamps(tmp_path) == replicates and stamps(tmp_path, "*.png") != figures
    assert "Renamed" in (tmp_path / tables[0]).read_text()
    assert "Retitled" in (tmp_path / tables[1]).read_text()


def test_an_edit_to_the_code_or_the_rules_draws_again_and_simulates_nothing(detailed, tmp_path):
    checkout, out = tmp_path / "checkout", shutil.copytree(detailed, tmp_path / "out")
    for name in ("src", "workflow", "profiles"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "Snakefile", checkout)
    with (checkout / "src/carsurv/inference/variances/closed_form.py").open("a") as module:
        module.write("# An edit.\n")
    rules = checkout / "workflow/rules/simulate.smk"
    assert ", output, log)" in rules.read_text()
    rules.write_text(rules.read_text().replace(", output, log)", ", output, logs=log)"))
    edited = os.environ | {"PYTHONPATH": str(checkout / "src")}
    planned = carsurv("run", "study.yaml", "--", "--dry-run", cwd=out, env=edited).stdout
    assert "Summarizing main" in planned and "Drawing the table and figure" in planned
    assert not re.search("Simulating|Estimating|Measuring", planned)


def test_a_new_version_of_a_part_simulates_again_and_says_so(write_study, tmp_path, monkeypatch):
    path = write_study(small_study(designs="blocks"))
    assert "simulated again" not in make(path, tmp_path)
    before = stamps(tmp_path)
    corrected = type(from_text("score_calibrated").variance)
    monkeypatch.setattr(corrected, "version", corrected.version + 1)
    monkeypatch.setattr("carsurv.workflow.plan.package_digest", lambda: "of the edited code")
    assert "stored results of score_calibrated are simulated again" in make(path, tmp_path)
    [new] = stamps(tmp_path).keys() - before.keys()
    assert list(read_manifest(new).columns) == ["score_calibrated"]
    more = write_study(small_study(designs="blocks", replicates=500))
    assert "simulated again" not in make(more, tmp_path)


@pytest.mark.parametrize("flags", [[], ["--max-jobs-per-timespan", "50/1s"]])
def test_a_local_run_keeps_timers_only_for_the_users_own_limit(write_study, tmp_path, flags):
    path = write_study(small_study(designs="blocks"))
    with patch("threading.Timer", wraps=threading.Timer) as timers:
        done = snakemake(tmp_path, "results/main/summary.csv", *flags, "--config", f"study={path}")
    assert done.returncode == 0 and timers.called == bool(flags)


def test_a_single_target_follows_the_study_file(write_study, tmp_path):
    flags = ["results/main/summary.csv", "--config", "study=study.yaml"]
    for replicates in (10, 20):
        path = write_study(small_study(replicates=replicates))
        assert snakemake(tmp_path, *flags).returncode == 0
        assert_same_as_in_process(path, tmp_path)
        # Snakemake's own records play no part.
        shutil.rmtree(tmp_path / ".snakemake")
    assert not (tmp_path / "figures").exists()


def test_a_folder_of_the_first_release_keeps_its_files_and_its_numbers(tmp_path):
    stored, results = DATA / "released" / "stored", tmp_path / "results"
    shutil.copytree(stored / "replicates", results / "replicates" / "everything")
    (results / "everything").mkdir()
    shutil.copy(stored / "summary.csv", results / "everything")
    files = stamps(tmp_path)
    make(DATA / "released" / "study.yaml", tmp_path, "results/everything/summary.csv")
    assert stamps(tmp_path).items() > files.items()
    found, expected = (
        pd.read_csv(folder / "summary.csv", dtype=str).query(
            "not test.str.endswith('_design') and test != 'wald_model'", engine="python"
        )
        for folder in (results / "everything", stored)
    )
    pd.testing.assert_frame_equal(found.drop(columns="param_K"), expected)
    found, expected = (
        read_replicates(folder).filter(regex="^(?!.*_design|wald_model)")
        for folder in (results / "replicates" / "everything", stored / "replicates")
    )
    # Today's files list more kinds of failure.
    pd.testing.assert_frame_equal(found, expected, check_like=True, check_categorical=False)


@pytest.mark.usefixtures("blank_pictures")
def test_estimates_come_and_go_with_their_setting(write_study, tmp_path):
    tests = ["logrank", "rmst(tau=8, variance=design)", "maxcombo(stratified=[z])"]
    study = small_study(tests=tests, estimates=True) | {"theory_patients": 0}
    assert "estimates.md has the estimates" in finish(write_study(study), tmp_path)
    assert_same_as_in_process(tmp_path / "study.yaml", tmp_path)
    assert all((tmp_path / path).stat().st_size for path in detail_files("main", "estimates"))
    stored = read_replicates(tmp_path / "results/replicates/main")
    means = stored.groupby(["design", "theta"], observed=True)[f"{tests[1]}_estimate"].mean()
    rows = read_summary(tmp_path / "results/main/estimates.csv")
    assert rows.loc[rows["test"] == tests[1], "mean"].tolist() == pytest.approx(list(means), 1e-5)
    assert len(read_summary(tmp_path / "results/main/differences.csv")) == 2 * 2 + 3
    page = (tmp_path / "results/report.html").read_text()
    assert "each test minus log-rank" in page and "main: estimates" in page
    study["studies"]["main"]["estimates"] = False
    make(write_study(study), tmp_path)
    assert not any((tmp_path / path).exists() for path in detail_files("main", "estimates"))


def study_with_every_detail():
    case, wanted = {"analysis": {"events": [80, 190]}}, {"estimates": True, "balance": True}
    return study_of_arms(case, hazard_ratio=[1, 0.8, 0.6], **wanted) | {"theory_patients": 100_000}


@pytest.fixture
def detailed(tmp_path_factory):
    return finished_once(tmp_path_factory, "detailed", study_with_every_detail())


def test_the_report_as_a_word_document(detailed, tmp_path):
    folder = shutil.copytree(detailed, tmp_path / "copy")
    before = stamps(folder)
    make(folder / "study.yaml", folder, "results/report.docx")
    document = docx.Document(folder / "results" / "report.docx")
    headings = [each.text for each in document.paragraphs if each.style.name == "Heading 1"]
    assert {"Results", "Interim analyses", "Balance"} < set(headings) and stamps(folder) == before


def test_a_simulation_in_python_has_all_that_the_workflow_writes(detailed, tmp_path, capsys):
    result, stored = simulate(study_with_every_detail()), detailed / "results"
    assert "main: 100%" in capsys.readouterr().err
    for name in ("summary", "differences", "comparisons", "looks", "estimates", "balance"):
        expected = read_summary(stored / "main" / f"{name}.csv")
        pd.testing.assert_frame_equal(getattr(result, name), expected, check_dtype=False)
        assert name == "differences" or len(result.figures(name)[0].axes) > 0
    pd.testing.assert_frame_equal(result.replicates, read_replicates(stored / "replicates/main"))
    result.report(tmp_path / "mine.html")
    mine, theirs = (
        page.read_text().partition("<title>")[2].partition("<details>")[0]
        for page in (tmp_path / "mine.html", stored / "report.html")
    )
    assert mine == theirs
    assert "Arm 1  Arm 2" in repr(result) and "looks, estimates, balance, replicates" in repr(
        result
    )


def test_a_new_way_of_deciding_simulates_neither_looks_nor_arms_nor_balance(
    detailed, write_study, tmp_path
):
    shutil.copytree(detailed, tmp_path, dirs_exist_ok=True)
    study, results = study_with_every_detail(), tmp_path / "results"
    assert "Arm 1  Arm 2" in (detailed / "printed.txt").read_text()
    page = (results / "report.html").read_text()
    for detail in ("comparisons", "looks", "balance"):
        assert all((tmp_path / path).stat().st_size for path in detail_files("main", detail))
        assert f'<h2 id="{detail}">' in page
        assert f"{{tab:main:{detail}}}" in (results / f"main/{detail}.tex").read_text()
    assert "Labels are of the first test. Page 2 of 2" in page
    stored = read_replicates(results / "replicates/main").groupby(["arm", "look"])
    assert stored["logrank_correlation_1"].count().tolist() == [0, 180, 0, 180]

    before = stamps(tmp_path) | stamps(tmp_path, "balance.csv")
    rule = {"spending": "pocock", "futility": {"hazard_ratio": 1}, "multiplicity": "none"}
    study["studies"]["main"] |= rule
    study["designs"]["blocks"]["label"] = "Renamed"
    make(write_study(study), tmp_path, "results/main/looks.csv", "results/main/balance.md")
    assert stamps(tmp_path) | stamps(tmp_path, "balance.csv") == before
    assert_same_as_in_process(tmp_path / "study.yaml", tmp_path)
    looks = read_summary(results / "main/looks.csv")
    assert looks["bound"][0] < 2.4 and looks["futility"][0] > 0.2
    assert "Renamed" in (results / "main/balance.md").read_text()


@pytest.mark.parametrize("flag", ["--config=study={}", "--configfile={}"])
def test_snakemake_reports_a_mistake_as_carsurv_does(write_study, tmp_path, flag):
    path = write_study(small_study(tests="logrnak"))
    done = snakemake(tmp_path, flag.format(path))
    mistake, advice = carsurv_in(tmp_path, "check", path).stderr.split("loaded, with")
    assert done.returncode == 2 and mistake in done.stderr and "'logrank'?" in mistake
    assert "--plugin FILE.py" in advice and "plugin=FILE.py" in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "results").exists()


@pytest.mark.usefixtures("rough_expectations")
def test_the_examples_run_small(write_study, tmp_path):
    merged = {"cases": {}, "designs": {}, "tests": {}, "studies": {}, "theory_patients": 100_000}
    for path in sorted((ROOT / "config" / "examples").glob("*.yaml")):
        if path.stem in ("magirr_jimenez", "three_arms", "competing"):  # They have their own tests.
            continue
        data = load_study_file(path).as_data()
        merged["tests"] |= data["tests"]
        merged["cases"] |= data["cases"]
        merged["designs"] |= {f"{path.stem}_{name}": each for name, each in data["designs"].items()}
        for name, study in data["studies"].items():
            designs = [f"{path.stem}_{design}" for design in study["designs"]]
            merged["studies"][name] = study | {"replicates": 100, "designs": designs}
    finish(write_study(merged), tmp_path)
    results = tmp_path / "results"
    oncology = read_summary(results / "oncology/summary.csv")
    assert (oncology["mean_events"] == 280).all() and (oncology["mean_duration"] > 24).all()
    dropout = (
        read_summary(results / "dropout/summary.csv")
        .query("parameters == 'rate=0.15'")
        .groupby("test")["rate"]
        .mean()
    )
    assert dropout["logrank_calibrated"] > 0.15 > dropout["score_calibrated"]
    assert "(C3)" in (results / "theory/dropout.md").read_text()
    assert len(pd.read_csv(results / "theory/delayed.csv")) == 45
    assert len(list((tmp_path / "figures").iterdir())) == 9


def test_the_manuals_picture_has_every_rule():
    rules = "".join(path.read_text() for path in ROOT.glob("workflow/rules/*.smk"))
    drawn = re.findall(r">(\w+)</text>", (ROOT / "docs/rules.svg").read_text())
    assert sorted(drawn) == sorted(re.findall(r"^rule (\w+):", rules, re.MULTILINE))
