from collections import Counter
from fractions import Fraction
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from carsurv import BiasedCoin, HuHu, InputError, Minimization, PermutedBlock, Simple, randomize
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.randomization.registry import make_design

ARRIVALS = [(0, 0), (0, 0), (1, 0), (0, 0), (0, 1), (0, 0)]
DESIGNS = [
    Simple(ratio=[3, 2, 1]),
    PermutedBlock(ratio=[1, 1, 1], block_size=3),
    PermutedBlock(ratio=[2, 1, 1], block_size=4),
    BiasedCoin(ratio=[1, 1, 1], p=0.75),
    BiasedCoin(ratio=[1, 2, 1], p=1),
    Minimization(ratio=[1, 1, 1], p=0.8),
    Minimization(ratio=[2, 1, 1], p=0.75, imbalance="absolute", weights=[1, 3]),
    HuHu(ratio=[1, 1, 1, 1], p=1),
]


def run(design, arrivals, sequences):
    strata = Strata.from_factors(list(np.array(arrivals, float).T[:, None]), (1, len(arrivals)))
    words = Stream.named("several arms").words(0, len(arrivals), np.arange(sequences))
    return design.assign_arms(strata.codes[0], strata.levels, words)


def counts_of_sequences(design, arrivals, sequences):
    """Indexed by a sequence of arms."""
    counts = np.zeros((design.arms,) * len(arrivals), int)
    np.add.at(counts, tuple(run(design, arrivals, sequences)), 1)
    return counts


def chances(design, past):
    """Each virtual arm's, as fractions, from the design's definition. `past` has virtual arms."""
    patient, count = ARRIVALS[len(past)], sum(design.ratio)

    def counts(same):
        return [sum(same(z) and v == k for z, v in zip(ARRIVALS, past)) for k in range(count)]  # noqa: B905

    own = counts(lambda z: z == patient)
    if design.method == "simple":
        return [Fraction(1, count)] * count
    if design.method == "permuted_block":
        return [Fraction(each == min(own), own.count(min(own))) for each in own]
    margins, weights = [own], [1]
    if design.method != "biased_coin":
        margins = [counts(lambda z, m=m: z[m] == patient[m]) for m in range(2)]
        margins += [counts(lambda z: True), own]
        weights = [*(design.weights or [1, 1]), *[design.method == "hu_hu"] * 2]
    measure = np.ptp if getattr(design, "imbalance", "") == "absolute" else np.var
    after = (np.array(margins) + step for step in np.eye(count))
    costs = [round(np.dot(weights, measure(each, axis=1)), 9) for each in after]
    # Pocock and Simon: rank the arms, with ties at random; the first has p and the others the rest.
    p, tied = Fraction(design.p).limit_denominator(100), costs.count(min(costs))
    other = (1 - p) / (count - 1)
    return [(p + (tied - 1) * other) / tied if cost == min(costs) else other for cost in costs]


def exact_distribution(design):
    virtual, real = {(): Fraction(1)}, Counter()
    for _ in ARRIVALS[: 6 if sum(design.ratio) < 5 else 4]:
        steps = ((past, p, enumerate(chances(design, past))) for past, p in virtual.items())
        virtual = {(*past, k): p * q for past, p, its in steps for k, q in its if q}
    arm_of = np.repeat(range(design.arms), design.ratio).tolist()
    for sequence, p in virtual.items():
        real[tuple(arm_of[k] for k in sequence)] += p
    return real


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_each_arm_has_exactly_its_share_at_every_position(design):
    exact = exact_distribution(design)
    length = len(next(iter(exact)))
    for position in range(length):
        for arm, part in enumerate(design.ratio):
            chance = sum(p for sequence, p in exact.items() if sequence[position] == arm)
            assert chance == Fraction(part, sum(design.ratio))
    seen = counts_of_sequences(design, ARRIVALS[:length], 200_000)
    assert sum(seen[sequence] for sequence in exact) == 200_000
    expected = [float(p * 200_000) for p in exact.values()]
    assert stats.chisquare([seen[sequence] for sequence in exact], expected).pvalue > 1e-4


def test_blocks_of_random_size():
    blocks = [set(permutations([0, 1, 2] * times)) for times in (1, 2)]
    exact = Counter()
    for first, second in ((a, b) for a in blocks for b in blocks):
        for sequence in ((*x, *y)[:4] for x in first for y in second):
            exact[sequence] += 100_000 / 4 / len(first) / len(second)
    design = PermutedBlock(ratio="1:1:1", block_size=[3, 6])
    seen = counts_of_sequences(design, [(0,)] * 4, 100_000)
    assert stats.chisquare([seen[each] for each in exact], list(exact.values())).pvalue > 1e-4


@pytest.mark.parametrize(
    "method", ["simple", "permuted_block", "biased_coin", "minimization", "hu_hu"]
)
def test_eight_arms_and_trials_side_by_side(method):
    design = make_design({"method": method, "ratio": [3, 1, 1, 1, 2, 1, 1, 1]})
    strata = Strata.from_factors(
        list(np.random.default_rng(1).integers(4, size=(2, 19, 2200))), (19, 2200)
    )
    words = Stream.named("beside").words(np.arange(19), 2200)
    arms = design.assign_trials(strata, words)
    assert np.bincount(arms.ravel()) / arms.size == pytest.approx(design.shares, abs=0.008)
    assert (
        arms[18] == design.assign_arms(strata.codes[18], strata.levels, words[:, [18]])[:, 0]
    ).all()


@pytest.mark.parametrize(
    ("design", "arm", "pair"),
    [
        (PermutedBlock(ratio=[1, 1, 1]), 2, PermutedBlock(block_size=4)),
        (
            PermutedBlock(ratio=[4, 2, 4], block_size=[5, 10]),
            1,
            PermutedBlock(allocation="1:2", block_size=[3, 6]),
        ),
        (Simple(ratio=[1, 1, 3]), 2, Simple(allocation=0.75)),
        (HuHu(ratio=[1, 1, 1], p=1, weights=[1, 2]), 1, HuHu(p=1, weights=[1, 2])),
        # Both take a best arm half of the time, and otherwise any.
        (BiasedCoin(ratio=[1, 1, 1], p=2 / 3), 1, BiasedCoin(p=0.75)),
    ],
)
def test_the_design_of_a_pair(design, arm, pair):
    assert design.for_pair(arm).stream_key() == pair.stream_key()


def test_a_ratio_of_two_is_an_allocation():
    assert Minimization(ratio=[1, 2]).stream_key() == Minimization(allocation="2/3").stream_key()
    assert (
        make_design({"method": "urn", "ratio": "1:1"}).settings() == make_design("urn").settings()
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "urn"}, "urn supports only two arms"),
        ({"method": "big_stick"}, "big_stick supports only two arms"),
        ({"allocation": "2/3"}, "either `ratio` or `allocation`"),
        ({"block_size": 4}, "a block of 4 cannot hold 1:1:1; use a multiple of 3"),
        ({"ratio": [1] * 9}, "the limit is 8"),
        ({"ratio": [1]}, "a number for each arm"),
        ({"ratio": 3}, "a number for each arm"),
        ({"ratio": [1, 0, 1]}, "greater than or equal to 1"),
        ({"ratio": [1.4, 1, 1]}, "whole number"),
        ({"ratio": [10, 7, 7]}, "at most 20"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        make_design({"method": "permuted_block", "ratio": [1, 1, 1]} | settings)


def test_randomize():
    patients, design = pd.DataFrame({"site": list("ab") * 8}), PermutedBlock(ratio=[2, 1, 1])
    arms = randomize(patients, design=design, strata="site", seed=1)
    assert arms[::2].value_counts().to_dict() == {"control": 4, "treated 1": 2, "treated 2": 2}
    named = randomize(patients[:9], design=design, strata="site", seed=1, treated=["low", "high"])
    assert named.tolist() == arms[:9].replace({"treated 1": "low", "treated 2": "high"}).tolist()
    with pytest.raises(InputError, match="2 arms besides the control, not 3"):
        randomize(patients, design=design, seed=1, treated=list("abc"))


def test_a_ratio_may_be_an_array():
    assert Minimization(ratio=np.array([2, 1, 1])).shares == (0.5, 0.25, 0.25)
