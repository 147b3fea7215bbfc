/* The k-th smallest of many times, without a branch that depends on any one of them. */
#ifndef MQ_QUORUM_H
#define MQ_QUORUM_H

#include "common/simd.h"

/* Some values on either side of a pivot: how many are at most it, and the nearest on each side. */
typedef struct {
    vi64 count, below, above;
} split;

/* Split each lane's values, or if `pooled` all of them, at the pivot. No value is negative, so
 * masking one to 0 takes it out of a maximum, and or-ing in INT64_MAX takes it out of a minimum. */
INLINE split split_at(const vi64 *values, int64_t n, vi64 pivot, bool pooled)
{
    split s = {{0}, {0}, splat_i64(INT64_MAX)};
    for (int64_t i = 0; i < n; i++) {
        vi64 under = values[i] <= pivot;
        s.count -= under;
        s.below = max_i64(s.below, values[i] & under);
        s.above = min_i64(s.above, values[i] | (under & INT64_MAX));
    }
    if (!pooled) return s;
    int64_t count = 0, below = 0, above = INT64_MAX;
    for (int i = 0; i < HALF; i++) {
        count += s.count[i];
        below = max64(below, s.below[i]);
        above = min64(above, s.above[i]);
    }
    return (split){splat_i64(count), splat_i64(below), splat_i64(above)};
}

/* In each lane, the k-th smallest of its n values; or, if `pooled`, that of all the lanes' values.
 *
 * Bisection on time, with both ends moved in to actual values, takes about log2(n) passes.
 */
INLINE vi64 kth_smallest(const vi64 *values, int64_t n, int64_t k, bool pooled)
{
    INVARIANT(k >= 1 && k <= n * (pooled ? HALF : 1));
    vi64 low = split_at(values, n, splat_i64(-1), pooled).above;
    if (k == 1) return low;
    vi64 high = split_at(values, n, splat_i64(INT64_MAX), pooled).below;
    /* The limit matters only for times that have wrapped, which the caller reports. */
    for (int pass = 0; pass < 64; pass++) {
        int64_t open = 0;
        for (int i = 0; i < HALF; i++) open |= high[i] - low[i];
        if (!open) break;
        split s = split_at(values, n, low + (vi64)((vu64)(high - low) >> 1), pooled);
        vi64 enough = s.count >= k, nearest = (enough & s.below) | (~enough & s.above);
        vi64 lower = s.count >= k - 1, higher = s.count <= k;
        high = (lower & nearest) | (~lower & high);
        low = (higher & nearest) | (~higher & low);
    }
    return low;
}

#endif
