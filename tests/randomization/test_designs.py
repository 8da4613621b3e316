from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy import stats

from carsurv import BiasedCoin, BigStick, HuHu, InputError, Minimization, PermutedBlock, Simple, Urn
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.randomization.registry import make_design

ARRIVALS = [(0, 0), (0, 0), (1, 0), (0, 0), (0, 1), (1, 0), (0, 0), (1, 1)]


def run(design, arrivals, sequences):
    """(patients, sequences) arms for one sequence of arrivals."""
    strata = Strata.from_factors(list(np.array(arrivals, float).T[:, None]), (1, len(arrivals)))
    words = Stream.named("designs").words(0, len(arrivals), np.arange(sequences))
    return design.assign(strata.codes[0], strata.levels, words)


def chance(design, arrivals, arms):
    """The next patient's chance of treatment, from the design's definition."""
    patient, past = arrivals[len(arms)], list(zip(arrivals, arms, strict=False))

    def imbalance(same):
        return sum(2 * arm - 1 for z, arm in past if same(z))

    own = [arm for z, arm in past if z == patient]
    d, k = imbalance(lambda z: z == patient), len(own)
    match design.method:
        case "simple":
            return design.allocation
        case "biased_coin":
            return 0.5 - np.sign(d) * (design.p - 0.5)
        case "big_stick":
            return 0.5 if abs(d) < design.max_imbalance else float(d < 0)
        case "urn":
            balls = 2 * design.s + design.omega * k
            return 0.5 - design.omega * d / (2 * balls) if balls else 0.5
        case "permuted_block":
            [size] = design.block_size
            block = own[k - k % size :]
            return (size * design.allocation - sum(block)) / (size - len(block))
    terms = [imbalance(lambda z, m=m: z[m] == patient[m]) for m in range(len(patient))]
    weights = list(design.weights or [1] * len(patient))
    if design.method == "hu_hu":
        terms += [imbalance(lambda z: True), d]
        weights += [design.overall_weight, design.stratum_weight]
    power = 2 if design.imbalance == "squared" else 1
    treating, not_treating = (np.dot(weights, np.abs(np.add(terms, s)) ** power) for s in (1, -1))
    return 0.5 + np.sign(round(not_treating - treating, 9)) * (design.p - 0.5)


@pytest.mark.parametrize("levels", [2, 9])
@pytest.mark.parametrize(
    "design",
    [BiasedCoin(), BiasedCoin(p=1), BigStick(), Urn(), Minimization(), HuHu(imbalance="absolute")],
    ids=str,
)
def test_each_sequence_follows_the_rule_in_narrow_and_in_wide_tables(design, levels):
    """From 2¹⁵ patients the counts are wider, and with many strata they are found another way."""
    n, short = 2**15, 60
    factors = np.random.default_rng(1).integers(levels, size=(2, 16, n))
    strata = Strata.from_factors(list(factors), (16, n))
    words = Stream.named("tables").words(0, n, np.arange(16))
    wide = design.assign(strata.codes.T, strata.levels, words)
    narrow = design.assign(strata.codes.T[:short], strata.levels, words[:short])
    np.testing.assert_array_equal(narrow, wide[:short])
    for s in (0, 15):
        arrivals, arms = [*map(tuple, factors[:, s, :short].T)], []
        for word in words[:short, s]:
            arms.append(int(word / 2**32 < chance(design, arrivals, arms)))
        assert narrow[:, s].tolist() == arms


@pytest.mark.parametrize("size", [254, 256, 10_000])
def test_blocks_on_both_sides_of_a_byte(size):
    arms = run(PermutedBlock(block_size=size), [(0,)] * (2 * size), 16)
    assert (arms.reshape(2, size, 16).sum(axis=1) == size // 2).all()
    assert len({tuple(each) for each in arms.T}) == 16


def assert_distribution(found, exact):
    counts = np.zeros((2,) * len(found), int)
    np.add.at(counts, tuple(found.astype(int)), 1)
    possible = [sequence for sequence, p in exact.items() if p > 1e-12]
    seen = [counts[sequence] for sequence in possible]
    assert sum(seen) == found.shape[1]
    expected = [exact[sequence] * found.shape[1] for sequence in possible]
    assert stats.chisquare(seen, expected).pvalue > 1e-4


EXACT = [
    Simple(allocation=0.3),
    PermutedBlock(),
    PermutedBlock(allocation="2/3", block_size=3),
    BiasedCoin(p=0.75),
    BigStick(max_imbalance=2),
    Urn(s=1, omega=2),
    Urn(s=0),
    Minimization(),
    Minimization(p=1),
    Minimization(p=0.8, weights=[1, 3], imbalance="absolute"),
    HuHu(p=0.8, weights=[0.1, 0.2], overall_weight=0.3, stratum_weight=0.4),
]
UNEQUAL = [
    PermutedBlock(allocation="2/3", block_size=[3, 6]),
    BiasedCoin(allocation="2/3", p=0.9),
    Minimization(allocation="2/3", p=0.9),
    Minimization(allocation="3/5", p=1, imbalance="absolute"),
    HuHu(allocation="1/4"),
]


@pytest.mark.parametrize("design", EXACT, ids=str)
def test_every_sequence_has_its_exact_probability(design):
    exact = {(): 1.0}
    for _ in ARRIVALS:
        chances = {arms: chance(design, ARRIVALS, arms) for arms, p in exact.items() if p > 1e-12}
        exact = {
            (*arms, arm): exact[arms] * (treated if arm else 1 - treated)
            for arms, treated in chances.items()
            for arm in (0, 1)
        }
    assert_distribution(run(design, ARRIVALS, 200_000), exact)


def test_blocks_of_random_size():
    blocks = [b for size in (2, 4) for b in product((0, 1), repeat=size) if sum(b) == size / 2]
    exact = Counter()
    for chosen in product(blocks, repeat=3):
        exact[sum(chosen, ())[:6]] += np.prod([0.5 / {2: 2, 4: 6}[len(b)] for b in chosen])
    assert_distribution(run(PermutedBlock(block_size=[2, 4]), [(0,)] * 6, 100_000), exact)


def test_virtual_arms_of_a_biased_coin():
    exact = Counter()
    for virtual in product(range(3), repeat=5):
        p = 1.0
        for k, arm in enumerate(virtual):
            counts = np.bincount(virtual[:k], minlength=3)
            p *= 0.4 / 3 + 0.6 * (counts[arm] == counts.min()) / (counts == counts.min()).sum()
        exact[tuple(int(arm < 2) for arm in virtual)] += p
    assert_distribution(run(BiasedCoin(allocation="2/3", p=0.8), [(0,)] * 5, 100_000), exact)


@pytest.mark.parametrize("design", UNEQUAL, ids=str)
def test_unequal_allocation_holds_at_every_position_and_balances(design):
    arms, pi = run(design, ARRIVALS * 10, 40_000), design.allocation
    assert np.abs(arms.mean(axis=1) - pi).max() < 4.5 * np.sqrt(pi * (1 - pi) / 40_000)
    assert arms.sum(axis=0).var() < 0.25 * len(arms) * pi * (1 - pi)


@pytest.mark.parametrize(
    "design", [*EXACT, *UNEQUAL, BiasedCoin(p=0.5), Urn(omega=0), Minimization(p=0.5)], ids=str
)
def test_nu_is_the_limiting_variance(design):
    arrivals = np.random.default_rng(0).integers(2, size=(4000, 2))
    own, pi = (arrivals == 0).all(axis=1), design.allocation
    imbalance = (run(design, arrivals, 2000)[own] - pi).sum(axis=0)
    ratio = np.mean(imbalance**2) / (own.sum() * pi * (1 - pi))
    if design.nu is None:
        assert 0.1 < ratio < 0.9
    else:
        assert ratio == pytest.approx(design.nu, rel=0.13, abs=0.03)


@pytest.mark.parametrize("levels", [2, 30])
@pytest.mark.parametrize("design", [*EXACT, *UNEQUAL], ids=str)
def test_a_sequence_does_not_depend_on_the_others_beside_it(design, levels):
    factors = np.random.default_rng(1).integers(levels, size=(2, 19, 300))
    strata = Strata.from_factors(list(factors), (19, 300))
    words = Stream.named("beside").words(np.arange(19), 300)
    together = design.assign_trials(strata, words)
    for k in (0, 7, 18):
        alone = design.assign(strata.codes[k], strata.levels, words[:, [k]])
        assert (together[k] == alone[:, 0]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "urn", "allocation": "2/3"}, "urn supports only allocation 1/2"),
        ({"method": "big_stick", "allocation": 0.6}, "big_stick supports only"),
        ({"method": "permuted_block", "allocation": "2/3", "block_size": 4}, "multiple of 3"),
        ({"method": "minimization", "allocation": 0.667}, "exact fraction"),
        ({"method": "minimisation"}, "did you mean 'minimization'"),
        ({"method": "biased_coin", "p": 0.3}, "p: must be greater than or equal to 0.5"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        make_design(settings)
