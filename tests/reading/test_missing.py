import numpy as np
import pyreadstat
import pytest
from lifelines.statistics import logrank_test


def with_cells(data, column, value, rows=(2, 9, 14, 33)):
    data = data.astype({column: object})
    data.loc[list(rows), column] = value
    return data


def test_not_available_is_missing(run, clean):
    flags = "--event OS_STATUS --event-value 1:DECEASED"
    error = run("not_available.csv", flags).error
    assert "lines 4, 11, 16, 35" in error and "'[Not Available]'" in error
    assert "--drop-missing" in error and "--censored-value" not in error
    found = run("not_available.csv", flags + " --drop-missing").z
    assert found == pytest.approx(-2.707, abs=5e-4)
    drug, placebo = (arm for _, arm in clean.drop([2, 9, 14, 33]).groupby("arm"))
    theirs = logrank_test(drug["days"], placebo["days"], drug["status"], placebo["status"])
    assert found**2 == pytest.approx(theirs.test_statistic)


@pytest.mark.parametrize(
    ("mark", "flag"),
    [(".A", ""), ("'--", ""), ("refused", "--missing-value refused"), (-99, "--missing-value=-99")],
)
def test_marks_in_every_kind_of_column(run, clean, mark, flag):
    clean["site"] = np.resize(["north", "north", "south"], 60)
    flags = f"--covariates age --strata site --tests logrank_adjusted --rows-in-order {flag}"
    expected = run(clean.drop([2, 9, 14, 33]), flags).json["tests"]
    assert expected["logrank_adjusted"]["n"] == 56
    for column in ("days", "status", "arm", "age", "site"):
        marked = with_cells(clean, column, mark)
        found = run(marked, flags)
        if column == "age":
            said = f"Kept 4 patients with no age ({str(mark)!r}), with the mean and a flag"
            assert said in " ".join(found.json["notes"])
        else:
            assert f"'{column}', lines 4, 11, 16, 35" in found.error
            assert repr(str(mark)) in found.error
        assert run(marked, flags + " --drop-missing").json["tests"] == expected, column


def test_a_mark_for_one_column_and_one_that_is_not_found(run, clean):
    marked, flags = with_cells(clean, "age", 248), "--covariates age --drop-missing --default-tests"
    found = run(marked, f"{flags} --missing-value age=248,-1")
    assert found.is_same() and found.json["tests"]["score_robust"]["n"] == 56
    assert found.noted("unused mark") == [1]
    assert 248 in run(marked, f"{flags} --missing-value 248").noted("missing mark")


def test_a_code_that_is_labelled_unknown(run, clean, tmp_path):
    clean.loc[0, "age"], clean.loc[1, "status"] = 999, 9
    labels = {"age": {999: "Unknown"}, "status": {9: "Not known"}}
    pyreadstat.write_sav(clean, tmp_path / "t.sav", variable_value_labels=labels)
    tests = run(tmp_path / "t.sav", "--covariates age --drop-missing --default-tests").json["tests"]
    assert (tests["logrank"]["n"], tests["score_robust"]["n"]) == (59, 58)


@pytest.mark.parametrize("rows", [range(3), range(45)], ids=["few", "most"])
def test_numbers_with_words_do_not_become_categories(run, clean, rows):
    data = with_cells(clean, "age", "withheld", rows)
    error = run(data, "--covariates age").error
    assert "'withheld'" in error and "--missing-value" in error and "factor(age)" in error


def test_grades_are_categories(run, clean):
    found = run(
        clean.assign(nodes=np.resize(["0", "1", "2+", "2+", "2+"], 60)), "--covariates nodes"
    )
    assert found.noted("covariate") == [3]


def test_a_missing_covariate_leaves_only_the_analyses_with_covariates(
    run, command, clean, tmp_path
):
    flags = "--covariates age --default-tests --rows-in-order"
    found = run("some_ages_missing.csv", f"{flags} --drop-missing")
    sizes = {name: each["n"] for name, each in found.json["hazard_ratios"].items()}
    assert found.is_same() and sizes == {"cox": 60, "cox_covariates": 56, "adjusted": 56}
    complete = run(clean.drop([3, 8, 19, 40]), flags).json
    assert found.json["tests"]["score_robust"] == complete["tests"]["score_robust"]
    assert found.json["hazard_ratios"]["adjusted"] == complete["hazard_ratios"]["adjusted"]

    with_cells(clean, "age", None).to_csv(tmp_path / "t.csv")
    flags += " --time days --event status --treatment arm --control placebo --design simple"
    _, text, _ = command("analyze", tmp_path / "t.csv", flags=f"{flags} --drop-missing")
    text = text.partition("Check of proportional hazards")[0]
    last = {line.split()[0]: line.split()[-1] for line in text.splitlines() if line}
    assert (last["logrank"], last["score_robust"], last["cox"]) == ("60", "56", "60")


def test_a_missing_stratum_or_order_leaves_only_the_analyses_that_need_it(run, clean):
    data = with_cells(clean.assign(old=1 * (clean["age"] > 60), seen=clean["id"]), "old", None)
    tests = "logrank,logrank_stratified,logrank_calibrated,logrank_design"
    flags = f"--design permuted_block --strata old --order seen --tests {tests} --resamples 99"
    found = run(with_cells(data, "seen", None, [0]), f"{flags} --drop-missing")
    assert found.is_same() and [each["n"] for each in found.json["tests"].values()] == [
        60,
        56,
        56,
        55,
    ]
    assert found.json["strata"][-1]["stratum"] == "(missing)"


@pytest.mark.parametrize(
    ("status", "who"), [(0, "22 patients with no"), (1, "38 patients with an")]
)
def test_a_time_that_only_one_status_has(run, clean, status, who):
    """GDC's days_to_death is empty for the living."""
    data = with_cells(clean, "days", None, clean.index[clean["status"] == status])
    for flags in ("", "--drop-missing"):
        error = run(data, flags).error
        assert f"{who[:2]} of the {who}" in error and "--drop-missing" not in error
    most = with_cells(clean, "days", None, clean.index[clean["status"] == status][3:])
    assert "--drop-missing" not in run(most).error
    assert "dropping would bias" in run(most, "--drop-missing").error
    assert run(most, "--where days!=").json["tests"]["logrank"]["n"] < 60


def test_one_missing_status_in_a_trial_with_no_censoring_can_be_dropped(run, clean):
    events = clean.assign(status=1)
    assert run(with_cells(events, "status", None, [0]), "--drop-missing").z == run(events[1:]).z


def test_a_spreadsheets_error_is_not_a_stratum(run, clean):
    data = with_cells(clean.assign(site="north"), "site", "#REF!")
    assert "'#REF!' is a spreadsheet's error" in run(data, "--strata site --drop-missing").error
    assert run(data, "--strata site --drop-missing --missing-value '#REF!'").is_same()
