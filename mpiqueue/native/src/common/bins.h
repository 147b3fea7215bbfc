/* Quick ways to count a full tile of one run into a histogram. */
#ifndef MQ_BINS_H
#define MQ_BINS_H

#include "common/tally.h"

/* Counts into one bin wait for each other, and many waits are zero. So a full tile of one run
 * counts its zeros in the bins from SPARE on, which lie between one tick and two, until it ends. */
#define SPARE 2
#define SPARES (4 * HALF)

/* Move the counts of the spare bins to bin 0. */
INLINE void gather_zeros(int64_t *histogram)
{
    int64_t zeros = 0;
    for (int bin = SPARE; bin < SPARE + SPARES; bin++) zeros += histogram[bin], histogram[bin] = 0;
    histogram[0] += zeros;
}

/* A power of two, so that a mask keeps a time that has wrapped from writing out of bounds. */
#define BRIEF_BINS (64 << BIN_BITS)

/* A histogram for a few tiles. Narrow counts share cache lines, and so are quicker to add to. */
typedef struct {
    uint16_t counts[BRIEF_BINS];
} __attribute__((aligned(64))) brief_histogram;

#define MOST_BRIEF_TILES (UINT16_MAX / (LANES * BLOCK))

/* Add the counts to a histogram, and set them to zero. */
void empty_into(brief_histogram *brief, int64_t *histogram);

/* A bin in a list. Stores limit the counting, and narrow ones seldom cross a cache line. */
typedef uint16_t bin_word;

INLINE void store_bins(bin_word *list, vi32 bins)
{
#if defined(MQ_AVX512)
    _mm256_storeu_si256((void *)list, _mm512_cvtepi32_epi16((x86_int)bins));
#else
    for (int i = 0; i < WIDTH; i++) list[i] = (bin_word)bins[i];
#endif
}

/* bin_of() for two vectors of times, in any order, except that a zero is not positive.
 * The high half of a double has all the bits that matter. */
INLINE vi32 bins_of(vf64 one, vf64 other)
{
    const vu64 high = (vu64)one >> 32 | ((vu64)other & 0xffffffff00000000);
    return ((vi32)high >> (20 - BIN_BITS)) - ((1023 << BIN_BITS) - 1);
}

/* Send the zeros to the spare bins. */
INLINE vi32 spread_zeros(vi32 bins)
{
    vi32 spare;
    for (int i = 0; i < WIDTH; i++) spare[i] = SPARE + i;
    return select_i32(bins > 0, bins & (BRIEF_BINS - 1), spare);
}

/* Add bins to a list, and say how many. Zeros are left out where that is cheap. */
INLINE int list_bins(bin_word *list, vi32 bins)
{
#if defined(MQ_AVX512)
    const __mmask16 kept = _mm512_cmpgt_epi32_mask((x86_int)bins, _mm512_setzero_si512());
    bins &= BRIEF_BINS - 1;
    store_bins(list, (vi32)_mm512_mask_compress_epi32((x86_int)bins, kept, (x86_int)bins));
    return __builtin_popcount(kept);
#else
    store_bins(list, spread_zeros(bins));
    return WIDTH;
#endif
}

/* `count` is a multiple of 4. */
INLINE void count_listed(const bin_word *list, int64_t count, uint16_t *histogram)
{
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i += 4) {
        const uint32_t a = list[i], b = list[i + 1], c = list[i + 2], d = list[i + 3];
        INVARIANT((a | b | c | d) < BRIEF_BINS);
        histogram[a]++, histogram[b]++, histogram[c]++, histogram[d]++;
    }
}

/* Count what list_bins() has `listed` of so many `times`, and the zeros that it left out. */
INLINE void count_with_zeros(bin_word *list, int listed, int times, uint16_t *histogram)
{
    const int padded = (listed + 3) / 4 * 4;
    for (int i = 0; i < 3; i++) list[listed + i] = 0;
    count_listed(list, padded, histogram);
    histogram[0] += times - padded;
}

#endif
