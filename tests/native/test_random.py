"""The generator, and the independence of lanes, blocks, queues and replications."""

import hashlib
import math

import numpy as np
import pytest
from plain_random import MASK, block_words
from scipy import stats
from support import sample

from mpiqueue.native.draw import STREAM_VERSION, Kind, Sampler, Samplers, philox
from mpiqueue.native.library import BLOCK, TILE


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([MASK] * 4, [MASK] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_known_answers(isa, counter, key, answer):
    """From the Random123 distribution."""
    assert philox(counter, key) == answer


def uniform(seed, replication, stream, customer):
    """A customer's uniform in (0, 1], as docs/background/algorithms.md defines it."""
    block, row = divmod(customer, BLOCK)
    key = [seed & MASK, seed >> 32]
    words = block_words(seed, replication, stream, block)
    word = [next(words) for _ in range(row + 1)][-1]
    size = min(word, 2**32 - word)
    if size < 2048:
        more = philox([block & MASK, block >> 32 | (row + 1) << 24, stream, replication], key)
        size = (more[0] * 2**32 + more[1] + 0.5) / 2**64 * 2047.5
    return size / 2**31


def fine_exponentials(*address):
    return Samplers([Sampler(Kind.EXPONENTIAL, 1e12, usual_limit=14e12)]).draw(0, *address) / 1e12


def test_draws_follow_their_definition(isa):
    seed, first = 0x0123456789ABCDEF, 10**13 + 77
    expected = [-math.log(uniform(seed, 5, 9, first + i)) for i in range(200)]
    np.testing.assert_allclose(
        fine_exponentials(seed, 5, 9, first, 200), expected, rtol=2e-7, atol=1e-7
    )


def test_the_far_tail_comes_from_64_fresh_bits(isa):
    draws = fine_exponentials(3, 0, 1, 0, 10**7)
    rare = np.flatnonzero(draws > 20 * math.log(2))
    assert len(rare) >= 3
    expected = [-math.log(uniform(3, 0, 1, int(customer))) for customer in rare]
    np.testing.assert_allclose(draws[rare], expected, rtol=2e-7)


def test_the_exponential_tail_is_exponential_where_32_bits_give_out():
    # Beyond 20 ln 2 every draw is made from the extra bits; a cut-off would distort the excess.
    excess = []
    for part in range(400):
        draws = sample("exp:1", 10**6, first=part * 10**6)
        excess += list(draws[draws > 20 * math.log(2)] - 20 * math.log(2))
    assert stats.binomtest(len(excess), 4 * 10**8, 2**-20).pvalue > 1e-3
    assert stats.kstest(excess, "expon").pvalue > 1e-3


def assert_independent(a, b):
    """Chi-squared on a 16 by 16 grid of quantiles, and plain correlation."""
    cells = [np.minimum((np.exp(-x) * 16).astype(int), 15) for x in (a, b)]
    assert stats.chisquare(np.bincount(cells[0] * 16 + cells[1], minlength=256)).pvalue > 1e-4
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / math.sqrt(len(a))


@pytest.mark.parametrize("lag", [1, 2, 32, BLOCK - 1, BLOCK, 2 * BLOCK, 8 * BLOCK, TILE])
def test_customers_lanes_and_blocks_are_independent(lag):
    draws = sample("exp:1", 2_000_000)
    assert_independent(draws[:-lag], draws[lag:])


def test_the_first_rows_of_neighbouring_blocks_are_independent():
    firsts = sample("exp:1", 100_000 * BLOCK)[::BLOCK]
    assert_independent(firsts[:-1], firsts[1:])


@pytest.mark.parametrize(
    "other",
    [
        {"stream": 2},
        {"stream": 0},
        {"replication": 1},
        {"seed": 2},
        {"seed": 2**32 + 1},
        {"stream": 0, "replication": 1},
        {"first": BLOCK * 2**32},
    ],
)
def test_queues_replications_and_seeds_are_independent(other):
    assert_independent(sample("exp:1", 10**6), sample("exp:1", 10**6, **other))


def test_coin_flips_within_a_word_are_independent():
    flips = (sample("bernoulli:1", 8 * 10**5) > 0).reshape(-1, 8)
    assert stats.chisquare(np.bincount(np.packbits(flips), minlength=256)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("law", "digest"),
    [
        ("exp:1", "f0987f47f4f3"),
        ("bernoulli:1", "4498db0f16d2"),
        ("h2:1,scv=8", "fb84859fb16e"),
        ("erlang:1,k=2", "f3e82b0e0996"),
        ("lognormal:1,scv=4", "d614d909f039"),
        ("discrete:values=1/2/5", "46cc63b69f6e"),
    ],
)
def test_streams_do_not_change_without_a_new_version(isa, law, digest):
    found = hashlib.sha256(sample(law, 100_000).tobytes()).hexdigest()[:12]
    assert (STREAM_VERSION, found) == (1, digest)
