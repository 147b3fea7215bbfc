#include "feedforward/pool.h"

#define DIGIT_BITS 8
#define DIGITS (1 << DIGIT_BITS)
/* So few times are quickest to sort by comparing every pair. */
#define FEW_TIMES (8 * HALF)

/* Each time's place is the number of earlier ones. Ties share a place and leave gaps after it. */
static void sort_few(int64_t *restrict times, int64_t count, int64_t *restrict out)
{
    memset(out, 0, count * sizeof *out);
    for (int64_t i = 0; i < count; i++) {
        int64_t place = 0;
        for (int64_t j = 0; j < count; j++) place += times[j] < times[i];
        out[place] = times[i];
    }
    for (int64_t i = 0, latest = 0; i < count; i++) out[i] = latest = max64(latest, out[i]);
}

/* One pass of a radix sort, by the digit of time - least that starts at bit `shift`. */
static void sort_by_digit(const int64_t *restrict times, int64_t count, int64_t least, int shift,
                          int64_t *restrict out)
{
    uint32_t places[DIGITS] = {0};
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) places[(uint8_t)((times[i] - least) >> shift)]++;
    for (uint32_t digit = 0, before = 0; digit < DIGITS; digit++) {
        const uint32_t own = places[digit];
        places[digit] = before, before += own;
    }
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++)
        out[places[(uint8_t)((times[i] - least) >> shift)]++] = times[i];
}

/* An insertion sort, which gives up and returns false if the times are far from their order. */
static bool mend(int64_t *times, int64_t count)
{
    for (int64_t i = 1, moves = 8 * count; i < count; i++) {
        const int64_t time = times[i];
        if (__builtin_expect(times[i - 1] <= time, 1)) continue;
        int64_t to = i;
        for (; to && times[to - 1] > time; to--) times[to] = times[to - 1];
        times[to] = time;
        if ((moves -= i - to) < 0) return false;
    }
    return true;
}

/* The first few digits of the times usually all but settle their order. */
static void sort_many(int64_t *times, int64_t count, int64_t *out)
{
    int64_t least = INT64_MAX, most = 0, *from = times, *to = out;
    for (int64_t i = 0; i < count; i++)
        least = min64(least, times[i]), most = max64(most, times[i]);
    const int bits = 64 - __builtin_clzll((uint64_t)(most - least) | 1);
    for (int digits = count < 4096 ? 2 : count < 1 << 18 ? 3 : 4;; digits = 64 / DIGIT_BITS) {
        for (int shift = (int)max64(bits - digits * DIGIT_BITS, 0); shift < bits;
             shift += DIGIT_BITS) {
            int64_t *const sorted = to;
            sort_by_digit(from, count, least, shift, sorted);
            to = from, from = sorted;
        }
        if (mend(from, count)) break;
    }
    if (from != out) memcpy(out, from, count * sizeof *out);
}

void sort_times(int64_t *times, int64_t count, int64_t *out)
{
    (count <= FEW_TIMES ? sort_few : sort_many)(times, count, out);
}

/* Copy the times before `limit` to `early`, and close up the others. Returns how many were early.
 * `early` needs room for HALF more. */
static int64_t partition(int64_t *times, int64_t count, int64_t limit, int64_t *early)
{
    int64_t taken = 0, i = 0;
#if defined(MQ_AVX512)
    for (; i + HALF <= count; i += HALF) {
        const x86_int x = (x86_int)load_i64(times + i);
        const __mmask8 before = _mm512_cmplt_epi64_mask(x, _mm512_set1_epi64(limit));
        store_i64(early + taken, (vi64)_mm512_mask_compress_epi64(x, before, x));
        store_i64(times + i - taken, (vi64)_mm512_mask_compress_epi64(x, ~before, x));
        taken += __builtin_popcount(before);
    }
#endif
#pragma GCC unroll 4
    for (; i < count; i++) {
        const int64_t time = times[i];
        early[taken] = times[i - taken] = time;
        taken += time < limit;
    }
    return taken;
}

/* Write `times` in order to `out`, with any up to `now` as `now`. Returns how many those were. */
static int64_t put_in_order(int64_t *times, int64_t count, int64_t now, int64_t *out)
{
    const int64_t idle = partition(times, count, now + 1, out);
    for (int64_t i = 0; i < idle; i++) out[i] = now;
    sort_times(times, count - idle, out + idle);
    return idle;
}

pool pool_of(const int64_t *times, int64_t servers, double gap, int64_t *space)
{
    int64_t *soon = space + servers + HALF;
    memcpy(space, times, servers * sizeof *space);
    return (pool){.next = soon, .end = soon, .later = space, .top = space + servers,
                  .limit = times[0], .servers = servers, .soon = soon,
                  .spare = soon + servers + HALF, .spacing = gap};
}

void pool_refill(pool *p, int64_t now)
{
    INVARIANT(p->next == p->end && p->top - p->later == p->servers);
    /* More would save passes, but more departures would then have to be inserted among them. */
    const int64_t wanted = min64(p->servers / 4, (int64_t)(4 * sqrt((double)p->servers)));
    const double span = fmin((double)max64(wanted - p->idle, 0) * p->spacing, 0x1p60);
    int64_t start = max64(p->limit, now + 1), count;
    for (;;) {
        p->limit = start + min64((int64_t)span, INT64_MAX - start);
        if ((count = partition(p->later, p->servers, p->limit, p->spare))) break;
        start = INT64_MAX - 1;
        for (int64_t i = 0; i < p->servers; i++) start = min64(start, p->later[i]);
        /* Only times that have passed the clock's range are as late as that. */
        if (++start == INT64_MAX) p->later[0] = start - 1;
    }
    p->top -= count, p->next = p->soon, p->end = p->soon + count;
    p->idle = put_in_order(p->spare, count, now, p->soon);
    /* The last estimate counts as eight servers. Too large a one is costly, so it grows slowly. */
    const double seen = (span + 8 * p->spacing) / (double)(count - p->idle + 8);
    p->spacing = fmin(seen, 1.5 * p->spacing) + 1;
}

void pool_list(pool *p, int64_t now, int64_t *out)
{
    memcpy(p->top, p->next, (p->end - p->next) * sizeof *p->top);
    put_in_order(p->later, p->servers, now, p->soon);
    memcpy(out, p->soon, p->servers * sizeof *out);
}

void pool_insert(int64_t *next, const int64_t *end, int64_t time)
{
    int64_t earlier = 0;
    for (int64_t left = end - next; left > 1; left -= left / 2)
        earlier += choose(next[earlier + left / 2] < time, left / 2, 0);
    memmove(next, next + 1, earlier * sizeof *next);
    next[earlier] = time;
}
