"""The generator's raw words, in plain Python."""

from mpiqueue.native.draw import philox

MASK = 2**32 - 1


def xoshiro(s):
    """xoshiro128++, step by step."""

    def rotate(x, bits):
        return (x << bits | x >> (32 - bits)) & MASK

    while True:
        yield (rotate((s[0] + s[3]) & MASK, 7) + s[0]) & MASK
        shifted = s[1] << 9 & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 11)


def block_words(seed, replication, stream, block):
    """The 32-bit words of one block of customers, in order."""
    counter = [block & MASK, block >> 32, stream, replication]
    return xoshiro(philox(counter, [seed & MASK, seed >> 32]))
