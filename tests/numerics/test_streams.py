import numpy as np
import pytest
from scipy import stats

from carsurv.numerics.compiler import kernel
from carsurv.numerics.streams import Stream, philox


@kernel
def one_block(key, x0, x1, x2, x3):
    return philox(key, x0, x1, x2, x3)


def plain_philox(key, *counter):
    return list(one_block(*map(np.uint64, (key, *counter))))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    # The known answers of Random123's philox4x32-10.
    [
        (0, [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (2**64 - 1, [2**32 - 1] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            0x299F31D0A4093822,
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_known_answers(key, counter, expected):
    assert plain_philox(key, *counter) == expected


def test_lanes_give_the_scalar_generators_words():
    stream = Stream.named("lanes")
    words = stream.words(9, 10, np.arange(3, 22))
    for column, resample in enumerate(range(3, 22)):
        expected = [
            w for block in range(3) for w in plain_philox(stream.key, block, resample, 9, 0)
        ]
        assert words[:, column].tolist() == expected[:10]


def test_a_replicate_does_not_depend_on_its_batch():
    stream = Stream.named("batch")
    assert (stream.uniforms(np.arange(9), 7)[5] == stream.uniforms(np.array([5]), 7)[0]).all()


def test_branches_are_uniform_and_independent():
    a, b = (Stream.named(1).branch(k).uniforms(np.arange(100), 501).ravel() for k in "ab")
    assert stats.kstest(a, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))
