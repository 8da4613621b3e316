"""Graphs of hypotheses with looks, against published examples and a plain closed test."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import DATA, monitored_family

from carsurv.decisions.family import Outcome
from carsurv.decisions.hypotheses import Hypothesis, Rule, by_procedure, graph_of, percent_text
from carsurv.decisions.stopping import bound_rows
from carsurv.inference.result import Result

EXAMPLES = pd.read_csv(DATA / "graph.csv", dtype=str).groupby("example")
LEVEL = "less", 0.025


def results_of(z, information):
    """`z` is (trials, looks)."""
    found = []
    for k, values in enumerate(np.transpose(z)):
        correlations = {
            f"correlation_{j + 1}": np.full(len(values), np.sqrt(information[j] / information[k]))
            for j in range(k)
        }
        found.append(Result(values, np.zeros(len(values), np.int8), sequential=correlations))
    return found


def family_of(hypotheses, z, look_back=True, is_real=False):
    """`z` is (hypotheses, trials, 3). A hypothesis's looks are evenly spaced."""
    stated = {name: Hypothesis.model_validate(each) for name, each in hypotheses.items()}
    rule, z = Rule(hypotheses=stated, look_back=look_back), np.array(z, float)
    trials, looks = z.shape[1:]
    shares = [
        each.shares(np.tile(np.arange(1, looks + 1) / (each.last_look(3) + 1), (trials, 1)), False)
        for each in stated.values()
    ]
    results = [results_of(each, [1, 2, 3]) for each in z]
    return monitored_family(rule, results, shares, is_real)


def published(example):
    rows = EXAMPLES.get_group(example)
    numbers = rows[["transitions", "information", "spending_time", "p"]].map(
        lambda text: [*map(float, text.split())]
    )
    looks, names = numbers["p"].map(len).max(), list(rows["hypothesis"])

    def padded(values, filler):
        return np.array([[*values, *[filler] * (looks - len(values))]])

    stated = {
        name: Hypothesis(weight=weight, passes=dict(zip(names, passes, strict=True)))
        for name, weight, passes in zip(names, rows["weight"], numbers["transitions"], strict=True)
    }
    rule = Rule(hypotheses=stated, look_back=rows["look_back"].iloc[0] == "true")
    results = [
        results_of(stats.norm.ppf(padded(row.p, 0.5)), padded(row.information, 1e4)[0])
        for row in numbers.itertuples()
    ]
    shares = [padded(each, 0) for each in numbers["spending_time"]]
    return rows, monitored_family(rule, results, shares, is_real=True)


@pytest.mark.parametrize("example", EXAMPLES.groups)
def test_the_published_decisions_and_pvalues(example):
    rows, family = published(example)
    adjusted = family.adjusted_at_looks(LEVEL)[0]
    assert adjusted == pytest.approx(rows["own_adjusted_p"].astype(float), abs=2e-6)
    for row, course, track in zip(
        rows.itertuples(), family.decide(LEVEL), family.sequential_tests, strict=True
    ):
        look = course.last[0] + 1 if course.ending[0] == Outcome.CROSSED else 0
        assert str(look) == row.own_rejected_at
        assert row.published_rejected_at in (str(look), "yes" if look else "no")
        assert course.alphas[0, -1] == pytest.approx(float(row.own_last_alpha))
        repeated = [*map(float, row.own_repeated_p.split())]
        assert track.repeated_pvalues("less")[0, : len(repeated)] == pytest.approx(
            repeated, abs=2e-6
        )


def test_the_published_bounds_at_each_level():
    _, family = published("maurer_bretz")
    rows = pd.DataFrame(
        bound_rows(family.sequential_tests[2], family.graph.weights_of(2), LEVEL, 0)
    )
    expected = {
        0.00625: [2.179070e-06, 0.0008105098],
        0.0125: [1.517362e-05, 0.002214902],
        0.025: [1.035057e-04, 0.006012200],
    }
    assert list(rows["level"].unique()) == pytest.approx(list(expected))
    assert list(rows["bound_p"]) == pytest.approx(np.ravel([*expected.values()]), rel=1e-4)
    assert family.graph.weights_of(1) == [0.5, 0.75, 1]


def plain_weights(weights, passes, rejected):
    """By following the alpha along the edges until it rests on a hypothesis that is left."""
    held, is_rejected = np.array(weights), np.isin(range(len(weights)), rejected)
    for _ in range(3000):
        moving = held * is_rejected
        held = held - moving + moving @ passes
    return held * ~is_rejected


@given(st.integers(0, 10_000), st.integers(2, 4))
@settings(max_examples=6, derandomize=True, deadline=None)
def test_a_graph_is_the_closed_test_of_its_weights(seed, count):
    rng, names = np.random.default_rng(seed), "abcd"[:count]
    weights = rng.dirichlet(np.ones(count)) * (np.arange(count) != 1)
    passes = rng.dirichlet(np.ones(count), count) * (1 - np.eye(count))
    stated = {
        name: {"weight": weights[h], "passes": dict(zip(names, passes[h], strict=True))}
        for h, name in enumerate(names)
    }
    family = family_of(stated, rng.normal(-2, 1, (count, 30, 3)))
    sequential = np.transpose(
        [track.repeated_pvalues("less").min(axis=1) for track in family.sequential_tests]
    )
    rejected = np.ones(sequential.shape, bool)
    for kept in (list(c) for size in range(count) for c in combinations(range(count), size + 1)):
        held = plain_weights(weights, passes, sorted(set(range(count)) - set(kept)))
        rejected[:, kept] &= (sequential <= 0.025 * held).any(axis=1, keepdims=True)
    assert rejected.any() and not rejected.all()
    assert (family.rejected(LEVEL) == rejected).all()
    assert ((family.adjusted_at_looks(LEVEL) <= 0.025) == rejected).all()


def test_without_looking_back_the_adjusted_pvalues_still_agree_with_the_decisions():
    z = np.random.default_rng(5).normal(-2.2, 1, (2, 300, 3))
    now, back = (family_of(BOTH, z, look_back) for look_back in (False, True))
    assert ((now.adjusted_at_looks(LEVEL) <= 0.025) == now.rejected(LEVEL)).all()
    assert (back.rejected(LEVEL) >= now.rejected(LEVEL)).all()
    assert back.rejected(LEVEL).sum() > now.rejected(LEVEL).sum()


BOTH = {
    "pfs": {"weight": 0.2, "looks": [1, 2], "passes": "os"},
    "os": {"weight": 0.8, "passes": "pfs"},
}
IN_TURN = {"pfs": {"weight": 1, "looks": [1, 2], "passes": "os", "futility": "z=0"}, "os": {}}


@pytest.mark.parametrize(
    ("graph", "z", "look_back", "rejected_at", "ends_at"),
    [
        (BOTH, [[0, -2.3, -9], [0, 0, -3]], True, [3, 3], 3),
        (BOTH, [[0, -2.3, -9], [0, 0, -3]], False, [0, 3], 3),
        (BOTH, [[0, -1.5, -9], [-5, 0, 0]], True, [0, 1], 2),
        (BOTH, [[-5, 0, 0], [0, -2.55, 0]], True, [1, 2], 2),
        (BOTH, [[0, 0, 0], [0, -2.55, 0]], True, [0, 0], 3),
        (IN_TURN, [[-1, -1, -9], [-9, -9, -9]], True, [0, 0], 2),
        (IN_TURN, [[1, -9, -9], [-9, -9, -9]], True, [0, 0], 1),
        (IN_TURN, [[-1, -3, 0], [-4, 0, 0]], True, [2, 2], 2),
        (IN_TURN, [[-1, -3, 0], [-4, 0, 0]], False, [2, 0], 3),
    ],
)
def test_the_trial_goes_on_while_a_hypothesis_can_be_rejected(
    graph, z, look_back, rejected_at, ends_at
):
    family = family_of(graph, np.array(z)[:, None], look_back)
    lasts = np.ravel([course.last + 1 for course in family.decide(LEVEL)])
    assert list(lasts * family.rejected(LEVEL)[0]) == rejected_at
    assert family.end(LEVEL) + 1 == ends_at


@pytest.mark.parametrize(
    ("graph", "z", "are_open"),
    [
        (BOTH, [[0, -2.3], [0, 0]], [True, True]),
        (BOTH, [[0, -1.5], [0, 0]], [False, True]),
        (IN_TURN, [[-1], [0]], [True, True]),
        (IN_TURN, [[-1, -1], [-9, -9]], [False, False]),
    ],
)
def test_what_is_still_open_at_an_interim_look(graph, z, are_open):
    family = family_of(graph, np.array(z)[:, None], is_real=True)
    assert [course.is_open[0] for course in family.decide(LEVEL)] == are_open


def test_the_named_procedures_are_graphs():
    holm = graph_of(by_procedure("holm", ["pfs", "os"], 3))
    assert holm.weights_of(0) == pytest.approx([1 / 4, 1 / 3, 1 / 2, 1])
    assert graph_of(by_procedure("fixed_sequence", [""], 4)).weights_of(2) == [1]
    assert graph_of(by_procedure("bonferroni", [""], 3)).weights_of(1) == [0.5]


@pytest.mark.parametrize(
    ("share", "text"), [(0.025, "2.5%"), (2e-6, "0.0002%"), (4e-8, "< 0.0001%"), (0, "0%")]
)
def test_alpha_is_shown_without_an_exponent(share, text):
    assert percent_text(share) == text
