"""The design is rerun on everyone whom it randomized, once each, and the reruns are then subset."""

import numpy as np
import pandas as pd
import plain
import pytest
from support import DATA, noted

from carsurv import Minimization, analyze
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata

TRIAL = pd.read_csv(DATA / "untied.csv").eval("old = age > 62")
COLUMNS = {"time": "months", "event": "died", "treatment": "arm", "control": "placebo"}

pytestmark = pytest.mark.usefixtures("unmeasured")


def run(data, **options):
    fixed = {"strata": ["stage", "region"], "design": "minimization", "tests": "logrank_design"}
    return analyze(data, **COLUMNS | fixed | options, resamples=64, rows_in_order=True)


def z(data, **options):
    return run(data, **options).tests["logrank_design"].statistic


def plain_z(analysed):
    factors = [pd.factorize(TRIAL[name], sort=True)[0][None] for name in ("stage", "region")]
    strata = Strata.from_factors(factors, (1, 300))
    words = Stream.named(0, "analysis").branch("reruns").words(0, 300, np.arange(64))
    reruns = Minimization().assign(strata.codes[0], strata.levels, words)[analysed]
    part = TRIAL[analysed]
    data = part["months"].to_numpy(), part["died"].to_numpy(bool), (part.arm == "drug").to_numpy()
    [u], [[v]], [phi], _ = plain.weighted(*data, np.zeros(len(part)), [lambda curve, t: 1])
    return plain.design_z(u, v, phi, data[2], reruns, 0.5)


EXPECTED = pytest.approx(plain_z(TRIAL["old"]))


def test_a_subgroup_and_missing_outcomes():
    assert z(TRIAL, where="old=True") == EXPECTED != z(TRIAL[TRIAL["old"]])
    lacking = TRIAL.assign(months=TRIAL["months"].where(TRIAL["old"]))
    assert z(lacking, drop_missing=True) == EXPECTED


def test_a_missing_covariate():
    tests = {"tests": "score_design", "covariates": "age"}
    lacking = TRIAL.assign(age=TRIAL["age"].where(TRIAL["old"]))
    found = run(lacking, drop_missing=True, **tests).tests["score_design"].statistic
    assert found == pytest.approx(
        run(TRIAL, where="old=True", **tests).tests["score_design"].statistic
    )
    assert found != pytest.approx(run(TRIAL[TRIAL["old"]], **tests).tests["score_design"].statistic)


def test_the_order_of_the_others_counts_too():
    shuffled = TRIAL.sample(frac=1, random_state=0).set_axis([7] * 300)
    assert z(shuffled, where="old=True", order="patient") == EXPECTED
    start = pd.Timestamp("2020-01-01 01:00") + pd.to_timedelta(shuffled["patient"], "D")
    dated = shuffled.assign(start=start, end=start + pd.to_timedelta(shuffled["months"], "D"))
    assert z(dated, where="old=True", time=None, start="start", end="end") == EXPECTED


@pytest.mark.parametrize("identified", [True, False])
@pytest.mark.parametrize("column", ["PARAMCD", "endpoint"])
@pytest.mark.parametrize("interleaved", [True, False])
def test_other_endpoints_are_not_other_patients(identified, column, interleaved):
    both = pd.concat([TRIAL.assign(months=1, **{column: "PFS"}), TRIAL.assign(**{column: "OS"})])
    both = both.sort_values("patient", kind="stable") if interleaved else both
    both = both if identified else both.drop(columns="patient")
    assert z(both, where=f"{column}=OS") == z(TRIAL)
    assert z(both, where=["old=True", f"{column}=OS"]) == EXPECTED


def test_those_of_no_arm_or_another_were_not_randomized_to_these():
    others = TRIAL.head(40).assign(arm=["screen failure", None] * 20, old=False)
    others["patient"] += 1000
    assert z(pd.concat([others, TRIAL]), where="old=True") == EXPECTED


def test_numbers_that_start_again_in_each_centre():
    numbered = TRIAL.assign(site=TRIAL["old"], patient=TRIAL.groupby("old").cumcount())
    assert z(numbered, where="site=True") == EXPECTED


@pytest.mark.parametrize(
    ("column", "cell"), [("region", None), ("region", "#REF!"), ("arm", "#REF!")]
)
def test_others_who_cannot_be_placed_put_the_reruns_in_doubt(column, cell):
    data = TRIAL.assign(**{column: TRIAL[column].astype(str).where(TRIAL["old"], cell)})
    found = run(data, where="old=True", tests=["logrank_design", "logrank_stratified"])
    assert found.tests["logrank_design"].validity == "in doubt: the reruns lack patients"
    assert found.primary == "logrank_stratified"
    assert noted(found, "incomplete reruns") == [(~TRIAL["old"]).sum()]


def test_under_a_fair_coin_the_others_do_not_matter():
    options = {"design": "simple", "tests": ["logrank_rerandomization", "logrank_bootstrap"]}
    part, alone = run(TRIAL, where="old=True", **options), run(TRIAL[TRIAL["old"]], **options)
    pd.testing.assert_frame_equal(part.to_frame(), alone.to_frame())
