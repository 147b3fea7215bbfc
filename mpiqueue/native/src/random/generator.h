/* Random words addressed by (seed, replication, stream, customer).
 *
 * Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) turns the address of a block into the state
 * of a xoshiro128++ generator (Blackman and Vigna, 2021), which makes the block's words. Philox
 * for every word would cost several times as much as the queue itself.
 */
#ifndef MQ_GENERATOR_H
#define MQ_GENERATOR_H

#include "common/tile.h"

/* Both halves of each 64-bit product. Vectors multiply only every other lane, so it takes two. */
INLINE void multiply_wide(vu32 x, uint32_t factor, vu32 *high, vu32 *low)
{
    vu64 even = multiply_low((vu64)x, factor), odd = multiply_low((vu64)x >> 32, factor);
    *high = (vu32)((even >> 32) | (odd & 0xffffffff00000000));
    *low = (vu32)((even & 0x00000000ffffffff) | (odd << 32));
}

/* Encrypt each lane's counter in place. */
INLINE void philox(vu32 counter[4], uint64_t key)
{
    vu32 key0 = splat_u32((uint32_t)key), key1 = splat_u32((uint32_t)(key >> 32));
#pragma GCC unroll 10
    for (int round = 0; round < 10; round++) {
        vu32 high0, low0, high1, low1;
        multiply_wide(counter[0], 0xd2511f53, &high0, &low0);
        multiply_wide(counter[2], 0xcd9e8d57, &high1, &low1);
        counter[0] = high1 ^ counter[1] ^ key0;
        counter[1] = low1;
        counter[2] = high0 ^ counter[3] ^ key1;
        counter[3] = low0;
        key0 += 0x9e3779b9;
        key1 += 0xbb67ae85;
    }
}

/* Four words for each of the WIDTH lanes from `lane` on. Purpose 0 seeds the block's generator;
 * purpose 1 + r gives further bits to the block's row r. The purpose shares a word with the top of
 * the block's number, which is below 2^56 because a customer's is below 2^63. */
INLINE void block_words(vu32 words[4], uint64_t seed, const lanes *l, int lane, uint32_t purpose)
{
    uint32_t low[WIDTH], high[WIDTH];
    INVARIANT(purpose < 256);
    INVARIANT_FOR(i, WIDTH, l->block[lane + i] >> 56 == 0);
    for (int i = 0; i < WIDTH; i++) {
        low[i] = (uint32_t)l->block[lane + i];
        high[i] = (uint32_t)(l->block[lane + i] >> 32);
    }
    words[0] = load_u32(low);
    words[1] = load_u32(high) | purpose << 24;
    words[2] = load_u32(l->stream + lane);
    words[3] = load_u32(l->replication + lane);
    philox(words, seed);
}

/* One step of xoshiro128++ in each lane. */
INLINE vu32 next_word(vu32 state[4])
{
    vu32 a = state[0], b = state[1], c = state[2], d = state[3];
    state[0] = a ^ b ^ d;
    state[1] = a ^ b ^ c;
    state[2] = a ^ c ^ (b << 9);
    state[3] = rotate_left(b ^ d, 11);
    return rotate_left(a + d, 7) + a;
}

#endif
