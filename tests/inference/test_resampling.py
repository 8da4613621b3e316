import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import one_trial, results_of, words

from carsurv import BiasedCoin, Minimization, PermutedBlock, Simple, Urn
from carsurv.inference.variances.bootstrap import bootstrap_scores

DESIGNS = [PermutedBlock(), Minimization(), Urn(), Simple(), Minimization(allocation="2/3")]


def plain_scores(trials, time, event, w, design):
    """U* from resamples that are copied out, sorted and fitted one by one."""
    drawn = words(trials, "bootstrap", "patients").astype(np.int64) * len(time) >> 32
    arms = design.assign(
        trials.strata.codes[0][drawn], trials.strata.levels, words(trials, "bootstrap", "arms")
    )
    pairs = zip(drawn.T, arms.T, strict=True)
    return [plain.residuals(time[rows], event[rows], w[rows]) @ treated for rows, treated in pairs]


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.integers(0, 6),
    st.booleans(),
    st.sampled_from(DESIGNS),
    st.sampled_from(["ordinary", "outlier", "rare"]),
)
def test_bootstrap_against_plain_refits(seed, p, tied, design, kind):
    time, event, treated, w, z = plain.random_trial(seed, p=p, tied=tied)
    if p and kind == "outlier":
        w[0, 0] = 500
    if p and kind == "rare":  # Its coefficient diverges in many resamples.
        w[:, 0] = np.isin(np.arange(80), [event.argmin(), *np.flatnonzero(event)[:1]])
    trials = one_trial(time, event, w, [z], resamples=11)
    found = bootstrap_scores(trials, 0, [design], ["logrank", "score"])[0]
    for scores, own in zip(found, (w[:, :0], w), strict=True):
        np.testing.assert_allclose(
            scores, plain_scores(trials, time, event, own, design), atol=2e-6
        )
    statistic = results_of(trials, design, treated, ["score_bootstrap"])[
        "score_bootstrap"
    ].statistic
    expected = plain.residuals(time, event, w) @ treated / found[1].std(ddof=1)
    assert statistic[0] == pytest.approx(expected, abs=1e-6)


def test_sharing_a_refit_changes_no_bit():
    time, event, _, w, z = plain.random_trial(3, n=900)
    trials = one_trial(time, event, w, [z], resamples=101)
    designs = [*DESIGNS, *(BiasedCoin(p=p) for p in (0.6, 0.7, 0.8, 0.9))]
    together = bootstrap_scores(trials, 0, designs, ["logrank", "score"])
    for d, design in enumerate(designs):
        assert (together[d, 1] == bootstrap_scores(trials, 0, [design], ["score"])[0, 0]).all()


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(DESIGNS), st.sampled_from([2, 40]), st.booleans())
def test_reruns_against_the_plain_formulas(seed, design, strata, tied):
    time, event, treated, w, z = plain.random_trial(seed, tied=tied, strata=strata)
    trials = one_trial(time, event, w, [z], resamples=99)
    reruns = design.assign(trials.strata.codes[0], trials.strata.levels, words(trials, "reruns"))
    for model, own in (("logrank", w[:, :0]), ("score", w)):
        tests = [f"{model}_design", f"{model}_rerandomization"]
        calibrated, rerandomized = results_of(trials, design, treated, tests).values()
        m = plain.residuals(time, event, own)
        u, others = m @ treated, m @ reruns
        pi, usual = design.allocation, "logrank" if model == "logrank" else "score_robust"
        expected = results_of(trials, design, treated, [usual])[usual].statistic[0]
        if design.nu != 1:
            phi = (treated - pi) * m
            if model == "logrank":
                phi = plain.derived_outcomes(time, event, treated, 0 * time) * (2 * treated - 1)
            expected = plain.design_z(expected, 1, phi, treated, reruns, pi)
        assert calibrated.statistic[0] == pytest.approx(expected, abs=1e-6 * (design.nu != 1))
        extreme = {"two-sided": abs(others) >= abs(u), "less": others <= u, "greater": others >= u}
        for side, flags in extreme.items():
            assert rerandomized.pvalue(side)[0] == (1 + flags.sum()) / 100


def test_rerandomization_counts_scores_that_tie_but_for_rounding():
    trials = one_trial([1, 2], [1, 1], np.zeros((2, 0)), resamples=99)
    [result] = results_of(
        trials, PermutedBlock(block_size=2), [1, 0], ["logrank_rerandomization"]
    ).values()
    assert result.pvalue("two-sided")[0] == 1
