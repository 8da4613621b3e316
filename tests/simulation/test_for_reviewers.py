"""Rates without futility, size-adjusted power, the export, and what the report says of a study."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import DATA, monitored_study, small_study, study_of_arms, study_of_endpoints
from workflows import carsurv_in

import carsurv
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.warnings import study_warnings
from carsurv.simulation.summaries.rates import size_adjusted


def simulated(study):
    return carsurv.simulate(study, progress=False, cores=1)


@pytest.mark.parametrize(
    ("make", "table"),
    [(monitored_study, "summary"), (study_of_endpoints, "hypotheses")],
)
def test_without_futility_is_the_study_with_no_such_rule(make, table):
    grid = {"hazard_ratio": [1, 0.7], "tests": "logrank"}
    result, plain = simulated(make(futility={"z": -1}, **grid)), simulated(make(**grid))
    both, without = getattr(result, table), getattr(plain, table)
    assert list(both["rate_without_futility"]) == list(without["rate"]) != list(both["rate"])
    assert list(both["rate_without_futility_mcse"]) == list(without["mcse"])
    assert "rate_without_futility" not in without
    last = result.summary.iloc[-1]
    cells = f"{100 * last.rate:.1f} | {100 * last.rate_without_futility:.1f}"
    assert cells in result.tables(format="markdown")


def test_size_adjusted_power_is_from_the_nulls_own_quantile():
    result = simulated(small_study(size_adjusted=True, replicates=200))
    for row in result.summary.itertuples():
        own = result.replicates[result.replicates["design"] == row.design]
        null, effect = (own.loc[own["theta"] == t, row.test].abs() for t in (0, row.theta))
        assert row.size_adjusted_rate == pytest.approx((effect >= null.nlargest(10).min()).mean())
    assert "Size-adjusted |" in result.tables(format="markdown")
    [figure] = result.figures(rate="size_adjusted", x="theta", designs="blocks")
    drawn = result.summary.query("design == 'blocks' and test == 'logrank'")["size_adjusted_rate"]
    assert list(figure.axes[0].lines[0].get_ydata()) == pytest.approx(list(100 * drawn))


@given(st.lists(st.sampled_from([0.01, 0.05, 0.2, 1, np.nan]), min_size=2), st.floats(0.01, 0.5))
def test_the_size_is_exact_with_ties_and_failures(pvalues, alpha):
    null = np.array([0.5, *pvalues])
    assert size_adjusted(null, null, alpha) == pytest.approx((alpha, 0), abs=1e-9)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_size_adjusted_power_and_its_error_against_the_normal(correlation):
    """The statistic is too wide by half, so its nominal power means nothing."""
    rng, found = np.random.default_rng(1), []
    for _ in range(400):
        null, effect = rng.multivariate_normal([0, 2], [[1, correlation], [correlation, 1]], 1000).T
        found.append(size_adjusted(stats.norm.sf(1.5 * effect), stats.norm.sf(1.5 * null), 0.05))
    powers, errors = np.transpose(found)
    assert powers.mean() == pytest.approx(stats.norm.sf(stats.norm.isf(0.05) - 2), abs=0.005)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(powers.std(), rel=0.12)


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        (small_study(theta=0.5), "a `theta` of 0"),
        (monitored_study(hazard_ratio=[1, 0.7]), "interim analyses"),
        (small_study(tests="logrank(margin=1.3)"), "a margin"),
        (small_study(replicates=10_000_000, n=[50, 60]), "keeps every p-value"),
        (
            study_of_arms(
                {"event_time": "exponential(mean=exp(theta + arm))"}, hazard_ratio=[1, 2]
            ),
            "an effect even at θ = 0",
        ),
    ],
)
def test_where_there_is_no_size_adjusted_power(study, cause):
    study["studies"]["main"]["size_adjusted"] = True
    with pytest.raises(carsurv.InputError, match=cause):
        load_study_file(study)


@pytest.mark.usefixtures("blank_pictures")
def test_the_export_gives_the_summaries_again(write_study, tmp_path, command):
    tests = ["logrank", "maxcombo", "rmst(tau=27)"]
    study = small_study(
        tests=tests, estimates=True, omit={"blocks": "maxcombo"}, alternative="less"
    )
    study |= {"theory_patients": 100_000}
    assert carsurv_in(tmp_path, "run", write_study(study)).returncode == 0
    result, out = simulated(study), tmp_path / "long.parquet"
    for folder in ("", "results", "results/main", "results/replicates/main"):
        assert command("export", tmp_path / folder, "--out", out)[0] == 0
        pd.testing.assert_frame_equal(long := pd.read_parquet(out), result.export())
    keys = ["design", "theta", "test"]
    long = long.assign(rejects=long["pvalue"] <= 0.05, failed=long["failure"] != "")
    long["covers"] = long["truth"].between(long["lower"], long["upper"]).where(long["se"] > 0)
    cells = long.astype({"design": str}).groupby(keys)
    summary, estimates = (
        t.set_index(keys).sort_index() for t in (result.summary, result.estimates)
    )
    assert list(cells["rejects"].sum()) == list(summary["rejections"])
    assert list(cells["failed"].sum()) == list(summary["failed"]) and summary["failed"].any()
    means = cells[["estimate", "truth", "covers"]].mean().loc[estimates.index]
    np.testing.assert_allclose(
        means.astype(float), estimates[["mean", "truth", "coverage"]], atol=1e-5
    )


def test_the_export_of_endpoints_and_looks():
    study = study_of_endpoints(tests="logrank", replicates=3, estimates=True)
    result = simulated(study | {"theory_patients": 100_000})
    long = result.export()
    assert len(long) == 3 * 3 * 2 and set(long["test"]) == {"logrank"}
    assert list(long.query("endpoint == 'os'")["statistic"]) == list(
        result.replicates["logrank[os]"]
    )
    truths = long.dropna(subset="truth").groupby(["endpoint", "look"])["truth"].first()
    assert list(truths.index) == [("os", 3), ("pfs", 2)]
    assert list(truths) == pytest.approx(list(result.estimates["truth"])[::-1], abs=1e-6)


def test_the_first_releases_replicates_are_exported(command, tmp_path):
    folder, out = DATA / "released/stored/replicates", tmp_path / "long.csv"
    assert command("export", folder, "--out", out)[0] == 0
    long, wide = pd.read_csv(out), carsurv.read_replicates(folder)
    assert long.query("test == 'logrank'")["statistic"].sum() == pytest.approx(
        wide["logrank"].sum()
    )
    assert set(long["alternative"]) == {"two-sided"} and "param_K" in long


def test_the_export_refuses(command, tmp_path):
    folder, theirs = DATA / "released/stored/replicates", tmp_path / "theirs.csv"
    theirs.write_text("a,b\n")
    for arguments, cause in [
        ((folder, "--out", theirs), "--force"),
        ((folder, "--out", tmp_path / "a.xlsx"), ".csv, .parquet"),
        ((tmp_path, "--out", tmp_path / "a.csv"), "has no replicates"),
        ((tmp_path / "none", "--out", tmp_path / "a.csv"), "no such folder"),
    ]:
        status, _, error = command("export", *arguments)
        assert status == 2 and cause in error
    assert theirs.read_text() == "a,b\n"


@pytest.mark.usefixtures("blank_pictures")
def test_the_report_justifies_its_replicates_and_describes_only_its_tests(tmp_path):
    def report(*tests):
        simulated(small_study(tests=tests, replicates=100)).report(tmp_path / "report.md")
        return (tmp_path / "report.md").read_text()

    words = ["Breslow", "Efron", "Ye and Shao", "reruns", "Magirr"]
    plain = report("logrank")
    assert "2.2 points for a type I error of 5%" in plain and "5 points for a power" in plain
    assert "0.73% to 9.27%" in plain and not any(word in plain for word in words)
    others = report("score_calibrated", "cox", "logrank_design", "modest(t_star=5)")
    assert all(word in others for word in words)


@pytest.mark.parametrize(("terms", "is_warned"), [(14, False), (18, True)])
def test_check_says_where_an_adjustment_has_as_many_columns_as_patients(terms, is_warned):
    """The design's two factors and the intercept make three more."""
    study = small_study(tests="logrank(adjusted=true)", n=20, theta=0, designs="blocks")
    covariates = {f"x{k}": "normal(0, 1)" for k in range(terms)}
    study["cases"]["one"]["covariates"] |= covariates
    study["cases"]["one"]["working_model"] = [*covariates]
    warnings = study_warnings(load_study_file(study), "main")
    assert any("as many columns" in text for text in warnings) == is_warned
    with pytest.warns(match="as many columns") if is_warned else np.errstate():
        assert (carsurv.run_study(study)["failed"][0] == 40) == is_warned
