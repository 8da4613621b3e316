"""Labels, orders, the baseline table, the overall test, and what a report leads with."""

import re
import textwrap
from decimal import ROUND_HALF_UP, Decimal

import docx
import numpy as np
import pandas as pd
import plain
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.statistics import multivariate_logrank_test
from support import COLUMNS, DATA, REPORTED, default_analysis, simple_analysis, warned_of

from carsurv import InputError, analyze
from carsurv.common.text import rounded
from carsurv.document.blocks import Rate
from carsurv.inference.hazard_ratios import overall_logrank
from carsurv.report.trial.wording import journal_pvalue

pytestmark = pytest.mark.usefixtures("unmeasured")
TIED = pd.read_csv(DATA / "tied.csv")
THREE = TIED.assign(arm=np.resize(["placebo", "low", "high"], len(TIED)))
AS_REPORTED = {"time": "time", "event": "event", "control": "C"}
BLOCKS = COLUMNS | {"design": "permuted_block", "resamples": 99}
LABELS = {
    "arm": {"levels": {"placebo": "Placebo", "low": "10 mg", "high": "5 mg"}},
    "stage": {"label": "tumour stage", "levels": {"III": "Late", "II": "Early"}},
    "region": {"label": "pH of the water", "levels": ["west", "north"]},
    "age": "age in years",
}


def report_of(found, folder, **figure):
    found.report(folder / "report.md", **figure)
    return (folder / "report.md").read_text(encoding="utf-8")


def levels_of(found, factor):
    return found.subgroups.loc[factor].index.tolist()


def test_labels_change_names_and_orders_and_no_number():
    options = BLOCKS | {"design": "minimization", "subgroups": ["stage", "region"]}
    options |= {"tests": ["logrank_design", "score_design"], "multiplicity": "dunnett"}
    bare, found = analyze(THREE, **options), analyze(THREE, **options, labels=LABELS)
    assert list(bare.comparisons) == ["high", "low"]
    assert (
        found.arms.index.tolist() == ["Placebo", *found.comparisons] == ["Placebo", "10 mg", "5 mg"]
    )
    pair, same = found.comparisons["10 mg"], bare.comparisons["low"]
    assert (pair.tests, pair.hazard_ratios) == (same.tests, same.hazard_ratios)
    assert levels_of(pair, "stage") == ["Late", "Early"]
    assert levels_of(pair, "region") == ["west", "north", "south"]
    assert pair.subgroups.loc["stage", "Late"].equals(same.subgroups.loc["stage", "III"])
    assert found.counts.index[0] == "Late / west"


def test_arms_keep_the_designs_order_where_that_matters():
    options = {"design": "simple(ratio=[2,2,1])", "treated": ["high", "low"], "labels": LABELS}
    assert list(simple_analysis(THREE, **options).comparisons) == ["5 mg", "10 mg"]


def test_a_label_for_no_level_draws_a_warning():
    found = simple_analysis(TIED, subgroups="stage", labels={"stage": {"levels": {"IIl": "Late"}}})
    assert "unused label" in warned_of(found)


def test_a_files_own_labels_are_the_default(tmp_path):
    data = TIED.assign(sex=np.resize([1, 2, 2], len(TIED)))
    labels = {"variable_labels": {"sex": "Sex at birth"}, "value_labels": {"sex": {1: "M", 2: "F"}}}
    data.to_stata(file := tmp_path / "trial.dta", write_index=False, **labels)
    assert "| Sex at birth | M |" in report_of(simple_analysis(file, subgroups="sex"), tmp_path)
    found = simple_analysis(file, subgroups="sex", labels={"sex": {"levels": {"F": "Female"}}})
    assert levels_of(found, "sex") == ["Female", "M"]


def test_a_stored_order_is_kept():
    file = REPORTED / "ordered_levels.parquet"
    for data in (file, pd.read_parquet(file)):
        found = simple_analysis(data, **AS_REPORTED, subgroups="risk")
        assert levels_of(found, "risk") == ["Low", "Medium", "High"]
    arms = pd.Categorical(THREE["arm"], ["placebo", "low", "high"])
    assert list(simple_analysis(THREE.assign(arm=arms)).comparisons) == ["low", "high"]


@pytest.mark.parametrize(
    "levels",
    [
        ["<60", "60-74", ">=75"],
        ["Under 5", "5 to 9", "10+", "unknown"],
        ["≤ 1.5", "> 1.5"],
        ["-2", "-1", "0.25", "0.5"],
        ["site 2", "site 10"],
    ],
)
def test_bands_and_numbers_rise(levels):
    data = TIED.assign(band=pd.Categorical(np.resize(levels[::-1], len(TIED))))
    assert levels_of(simple_analysis(data, subgroups="band"), "band") == levels


def test_the_reported_bands():
    found = simple_analysis(REPORTED / "banded_levels.csv", **AS_REPORTED, subgroups="age_group")
    assert levels_of(found, "age_group") == ["<60", "60-74", ">=75"]


def test_the_y_axis_can_be_limited_or_show_the_share_with_the_event():
    found = simple_analysis(REPORTED / "rare_events.csv", **AS_REPORTED, event_label="stroke")
    usual, limited, rising = (
        found.plot(**k).axes[0] for k in ({}, {"ylim": [0.9, 1]}, {"cumulative": True})
    )
    assert (
        limited.get_ylim() == pytest.approx((0.9, 1.002))
        and min(limited.get_yticks()) >= 0.9 - 1e-9
    )
    assert rising.lines[0].get_ydata() == pytest.approx(1 - usual.lines[0].get_ydata())
    assert max(rising.lines[0].get_ydata()) < rising.get_ylim()[1] < 0.11
    assert rising.get_ylabel() == "Cumulative probability of stroke"


def test_the_forest_plots_axis_has_the_most_room():
    [ax] = simple_analysis(TIED, subgroups=["region", "age>=60"]).forest().axes
    left, width = ax.get_position().x0, ax.get_position().width
    assert width > 0.45 and width > 1.5 * max(left, 1 - left - width)


def test_the_baseline_table_against_pandas(tmp_path):
    data = THREE.assign(age=THREE["age"].where(THREE.index > 3), grade=THREE.index % 4)
    found = simple_analysis(data, baseline=["age", "stage", "grade"], labels=LABELS)
    for arm, label in LABELS["arm"]["levels"].items():
        own = data[data["arm"] == arm]
        age, late = (found.baseline.loc[*row, label] for row in (("age", ""), ("stage", "Late")))
        expected = own["age"].describe()[["count", "mean", "std", "50%", "25%", "75%"]].tolist()
        assert age[["patients", "mean", "sd", "median", "q25", "q75"]].tolist() == expected
        assert age["missing"] == own["age"].isna().sum()
        assert late["share"] == (own["stage"] == "III").mean()
    assert found.baseline.loc["grade"].index.unique("level").tolist() == list("0123")
    assert found.tests == {} and found.comparisons["5 mg"].tests["logrank"].n == 80
    text = report_of(found, tmp_path)
    assert "| Age in years | Median (quartiles) |" in text and "| Missing | 2 (5.0%) |" in text
    assert "| Corrected p |" in report_of(found.comparisons["5 mg"], tmp_path)
    with pytest.raises(InputError, match="every value is missing"):
        simple_analysis(TIED.assign(x=np.nan), baseline="x")
    with pytest.raises(InputError, match="120 categories, and the table's limit is 40"):
        simple_analysis(TIED, baseline="factor(patient)")


def test_by_default_it_has_the_columns_in_use_but_for_many_centres():
    data = TIED.assign(centre=TIED.index % 20)
    found = simple_analysis(data, strata=["centre", "stage"], subgroups="age>=60", tests="logrank")
    assert found.baseline.index.unique("variable").tolist() == ["stage", "age"]


@pytest.mark.parametrize(
    ("primary", "of_survdiff"),
    [
        ("logrank", 6.448024517),
        ("logrank_stratified", 2.956529685),
        ("cox(stratified=[stage])", 6.261761031),
    ],
)
def test_the_overall_test_is_that_of_r(primary, of_survdiff):
    found = analyze(THREE, **BLOCKS, primary=primary, tests=primary)
    assert (found.overall.chi_square, found.overall.df) == pytest.approx((of_survdiff, 2))
    assert found.overall.pvalue == pytest.approx(np.exp(-of_survdiff / 2))
    assert f"χ² = {of_survdiff:.2f} on 2 degrees" in str(found)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_and_that_of_lifelines_and_with_two_arms_the_logrank_test(seed, tied):
    time, event, treated, _, z = plain.random_trial(seed, tied=tied, strata=4)
    theirs = multivariate_logrank_test(time, z, event).test_statistic
    assert overall_logrank(time, event, z, 0 * z) == pytest.approx((theirs, 3))
    u, v = plain.logrank_parts(time, event, treated, z)
    assert overall_logrank(time, event, treated * 1, z) == pytest.approx((u**2 / v, 1))
    assert overall_logrank(time, event, z, z) == (0, 0)


def test_with_a_plan_subgroups_follow_the_primary_test():
    def by_region(primary, **options):
        plan = BLOCKS | {"strata": "stage", "subgroups": "region", "ties": "efron"}
        found = analyze(TIED, plan=plan, primary=primary, **options).subgroups.loc["region"]
        return found[["estimate", "lower", "upper"]].to_numpy()

    by_design, usual = (by_region("cox", subgroup_variance=each) for each in ("design", "usual"))
    of_coxph = [0.971029749, 0.417021507, 2.26103153], [0.562984544, 0.280908756, 1.128308]
    assert by_region("logrank_stratified")[:2] == pytest.approx(np.array(of_coxph), abs=1e-6)
    assert (by_region("logrank") == usual).all() and (usual != by_design).any()
    assert (by_region("logrank_rerandomization") == by_design).all()
    assert usual == pytest.approx(by_region("logrank_design", design="simple"))


@pytest.mark.parametrize(
    ("pvalue", "text"),
    [
        *[(0.7419, "0.74"), (0.007, "0.0070"), (0.00012, "0.00012"), (1e-7, "< 0.0001")],
        *[(0.996, "> 0.99"), (0.0501, "0.0501"), (0.04996, "0.04996"), (0.05, "0.050")],
    ],
)
def test_a_journals_pvalue(pvalue, text):
    assert journal_pvalue(pvalue, 0.05) == text


def test_a_report_leads_with_what_was_asked_for(tmp_path):
    keys = {"primary": "rmst(tau=24,variance=design)", "default_tests": True}
    text = report_of(analyze(TIED, **BLOCKS, **keys), tmp_path)
    body, appendix = text.split("## Appendix")
    assert "Design-calibrated RMST" in body and "Re-randomization" not in body
    assert "Further tests of drug against placebo" in appendix and "Re-randomization" in appendix
    assert "Ye T, Shao J." in body and "Magirr" not in body


def test_a_whole_report_reads_as_a_journals(tmp_path, blank_pictures):
    data = pd.concat([THREE.assign(etype=1), THREE.assign(etype=2, months=THREE["months"] / 2)])
    endpoints = {
        "os": {"where": "etype=1", "label": "overall survival", "event_label": "death"},
        "rfs": {"where": "etype=2", "label": "relapse", "primary": "logrank(adjusted=true)"},
    }
    plan = BLOCKS | {"labels": LABELS, "endpoints": endpoints, "subgroups": ["region", "age>=60"]}
    found = analyze(data, plan=plan | {"primary": "logrank_design", "where": "stage=III"})
    text = report_of(found, tmp_path, title="A trial", ticks=6)
    body = text[: text.index("## References")]
    assert re.findall(r"^#+ Table (\d+)\.", body, re.M) == list("12345")
    assert all(f"Table {k}" in re.sub(r"^#.*", "", body, flags=re.M) for k in range(1, 6))
    assert not re.search(r"etype|region|placebo|[Aa]djusted p|design's variance|\de-\d| ± ", body)
    assert "patients with tumour stage = Late." in body and "time to death" in body
    assert "For relapse, the primary test was the covariate-adjusted" in body
    assert max(map(len, found.methods.split("\n\n"))) < 700
    for citation in re.findall(r"(\w+)(?:(?:, \w+)? and \w+)?, (\d{4})[;)]", body):
        assert re.search(r"^- {} .*{}".format(*citation), text, re.M)

    listed = yaml.safe_load(textwrap.dedent(text.partition("\nThe plan\n")[2]))
    assert listed == found.plan | {"title": "A trial", "ticks": [6]}
    assert report_of(analyze(data, plan=listed), tmp_path) == text

    found.report(tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    figures = [p.text[:9] for p in document.paragraphs if p.text.startswith("Figure ")]
    assert figures == [f"Figure {k}." for k in range(1, 7)]
    assert 'w:instr="PAGE"><w:r>' in re.sub(
        r">\s+<", "><", document.sections[0].footer._element.xml
    )


def test_a_skewed_variables_quartiles_have_digits_of_their_own():
    found = default_analysis("skewed.csv", control="A", baseline="ctdna_pct")
    assert "0.023 (0.013 to 0.041)" in str(found)


def test_halves_round_away_from_zero():
    printed = str(default_analysis("percent.csv", control="A", baseline="sex"))
    assert "23 (28.8%)" in printed and "27 (33.8%)" in printed and "53 (66.3%)" in printed
    assert [Rate(100 * k / 10_000, 0).number for k in (425, 435, 445, 115)] == [
        "4.3",
        "4.4",
        "4.5",
        "1.2",
    ]


@given(st.integers(-2000, 2000), st.integers(1, 400), st.integers(0, 3))
def test_a_ratio_of_counts_is_rounded_as_by_hand(count, total, digits):
    exact = (Decimal(100 * count) / total).quantize(Decimal(10) ** -digits, ROUND_HALF_UP)
    assert float(rounded(count / total, f".{digits}%")[:-1]) == float(exact)
