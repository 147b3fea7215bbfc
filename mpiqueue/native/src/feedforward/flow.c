/* Customers between stations, as a table with a row each for time, time of entry and so on. */
#include <stddef.h>

#include "feedforward/network.h"

/* No gap is as long as 2^63, so if the clock wraps some time is negative, and or-ing all the times
 * together keeps its sign. */
int64_t mq_network_accumulate(int64_t *times, int64_t count, int64_t last)
{
    int64_t signs = 0, i = 0;
#if defined(MQ_AVX512)
    x86_int before = _mm512_set1_epi64(last), none = {0}, all = {0};
    for (; i + HALF <= count; i += HALF) {
        x86_int x = (x86_int)load_i64(times + i);
        prefetch(times + i);
        /* Prefix sums: add the vector to itself, moved up by 1, 2 and 4 lanes. */
        x += _mm512_alignr_epi64(x, none, 7);
        x += _mm512_alignr_epi64(x, none, 6);
        x += _mm512_alignr_epi64(x, none, 4);
        store_i64(times + i, (vi64)(before + x));
        all |= before + x;
        before += _mm512_permutexvar_epi64(_mm512_set1_epi64(7), x);
    }
    last = before[0], signs = _mm512_reduce_or_epi64(all);
#endif
#pragma GCC unroll 4
    for (; i < count; i++) signs |= times[i] = last += times[i];
    return signs >= 0;
}

/* Some customers of one stream, and where in a row their numbers go. */
typedef struct {
    int64_t law, stream, first, count, start;
} request;

/* Draw for each of `count` requests, and write its sum. `row` may be NULL. Returns false if a draw
 * was too long. */
EXPORT int64_t mq_network_draw_each(const sampler *laws, uint64_t seed, int64_t replication,
                                    const request *requests, int64_t count, int64_t *row,
                                    int64_t *sums)
{
    for (const request *o = requests; o < requests + count; o++)
        if ((*sums++ = mq_draw(laws + o->law, seed, replication, o->stream, o->first, o->count,
                               row ? row + o->start : NULL)) < 0)
            return false;
    return true;
}

/* Turn each request's gaps into times after its own of `lasts`. False if the clock wrapped. */
EXPORT int64_t mq_network_accumulate_each(const request *requests, int64_t count,
                                          const int64_t *lasts, int64_t *row)
{
    for (const request *o = requests; o < requests + count; o++)
        if (!mq_network_accumulate(row + o->start, o->count, *lasts++)) return false;
    return true;
}

void mq_network_count_ways(const int64_t *restrict departures, const int64_t *restrict chosen,
                           int64_t count, int64_t none, uint16_t *restrict ways,
                           int64_t *restrict counts)
{
    INVARIANT(none <= UINT16_MAX);
    for (int64_t i = 0; i < count; i++) ways[i] = (uint16_t)(departures[i] < 0 ? none : chosen[i]);
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) counts[ways[i]]++;
}

void mq_network_draw_ways(const sampler *chance, uint64_t seed, int64_t replication, int64_t stream,
                          int64_t first, const int64_t *departures, int64_t count, uint16_t *ways,
                          int64_t *counts)
{
    _Alignas(64) int64_t chosen[LANES * BLOCK];
    for (int64_t from = 0, size; from < count; from += size) {
        size = min64(count - from, LANES * BLOCK - (first + from) % BLOCK);
        mq_draw(chance, seed, replication, stream, first + from, size, chosen);
        mq_network_count_ways(departures + from, chosen, size, chance->size, ways + from, counts);
    }
}

/* Append each value to the row of its way that is `field` bytes into a table. */
INLINE void deal_row(const int64_t *values, const uint16_t *ways, int64_t count, table *to,
                     size_t field)
{
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) {
        int64_t **const next = (int64_t **)((char *)(to + ways[i]) + field), *const place = *next;
        *next = place + 1, *place = values[i];
        __builtin_prefetch(place + 24, 1);
    }
}

void mq_network_deal(const run *from, const uint16_t *ways, table *to)
{
    deal_row(from->times, ways, from->count, to, offsetof(table, times));
    if (from->entries) deal_row(from->entries, ways, from->count, to, offsetof(table, entries));
    if (from->sizes) deal_row(from->sizes, ways, from->count, to, offsetof(table, sizes));
}

void mq_network_pick(const int64_t *restrict departures, const uint16_t *restrict ways, int64_t way,
                     int64_t count, int64_t *restrict out)
{
    for (int64_t i = 0; i < count; i++) out[i] = departures[i] | -(int64_t)(ways[i] != way);
}

EXPORT int64_t mq_network_keep(const int64_t *departures, const int64_t *values, int64_t count,
                               int64_t *times, int64_t *out)
{
    int64_t kept = 0, i = 0;
    for (; i + HALF <= count; i += HALF)
        kept += keep(load_i64(departures + i), load_i64(values + i), times + kept, out + kept);
    for (; i < count; i++) {
        int64_t departure = departures[i], value = values[i];
        times[kept] = departure, out[kept] = value;
        kept += departure >= 0;
    }
    return kept;
}

/* Sort by time and then by any tags, keeping equals in order: `sorted` gets the times, and `order`
 * where each came from. Arrivals are spread about evenly, so dealing them into 2 * count buckets
 * leaves little for an insertion sort. False if they were too bunched for that. */
EXPORT int64_t mq_network_order(const int64_t *restrict times, const int64_t *restrict tags,
                                int64_t count, int64_t *restrict sorted, int32_t *restrict order,
                                int32_t *restrict buckets)
{
    int64_t low = INT64_MAX, high = 0, moves = 32 * count;
    for (int64_t i = 0; i < count; i++) low = min64(low, times[i]), high = max64(high, times[i]);
    INVARIANT(count >= 1 && count <= INT32_MAX && low >= 0);
    int shift = 0;
    while ((high - low) >> shift >= 2 * count) shift++;
    const int64_t used = ((high - low) >> shift) + 1;
    memset(buckets, 0, used * sizeof *buckets);
    for (int64_t i = 0; i < count; i++) buckets[(times[i] - low) >> shift]++;
    for (int64_t i = 0, before = 0; i < used; i++) {
        int32_t own = buckets[i];
        buckets[i] = (int32_t)before;
        before += own;
    }
    for (int64_t i = 0; i < count; i++) order[buckets[(times[i] - low) >> shift]++] = (int32_t)i;
    for (int64_t i = 0; i < count; i++) sorted[i] = times[order[i]];
    for (int64_t i = 1; i < count; i++) {
        int64_t time = sorted[i], to = i;
        if (sorted[i - 1] < time) continue;
        int32_t from = order[i];
        for (; to && (sorted[to - 1] > time ||
                      (sorted[to - 1] == time && tags && tags[order[to - 1]] > tags[from])); to--)
            sorted[to] = sorted[to - 1], order[to] = order[to - 1];
        sorted[to] = time, order[to] = from;
        if ((moves -= i - to) < 0) return false;
    }
    return true;
}

/* out[i] = values[order[i]] */
EXPORT void mq_network_take(const int64_t *restrict values, const int32_t *restrict order,
                            int64_t count, int64_t *restrict out)
{
    for (int64_t i = 0; i < count; i++) out[i] = values[order[i]];
}
