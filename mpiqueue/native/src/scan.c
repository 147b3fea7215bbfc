/* Small loops that are not tied to a model. */
#include "queue.h"

/* The reduction operator: later[i] becomes earlier[i] followed by later[i]. */
EXPORT void mq_compose(const pair *earlier, pair *later, int64_t count)
{
    for (int64_t i = 0; i < count; i++) later[i] = compose(earlier[i], later[i]);
}

/* Put the customers [first, first + count) of a slice's tiles of stamps in plain order, as times. */
EXPORT void mq_unpack(const tile *tiles, int64_t first, int64_t count, int64_t *out)
{
    lanes l;
    for (int64_t index = 0; index < tiles_spanned(first, count); index++) {
        lanes_along(&l, 0, 0, first, count, index);
        unpack_tile(tiles + index, &l, first, out);
    }
    for (int64_t i = 0; i < count; i++) out[i] -= ZERO;
}

/* The plain recursion on a user's own numbers, service[customer][queue]. Floating-point addition
 * is not associative, so this one runs in order, and equals the obvious loop to the bit. */
#define RECURSION(name, type)                                                               \
    EXPORT void name(const type *arrival, const type *service, int64_t customers,           \
                     int64_t queues, type *departure)                                       \
    {                                                                                       \
        for (int64_t k = 0; k < customers; k++) {                                           \
            type time = arrival[k];                                                         \
            for (int64_t i = k * queues; i < (k + 1) * queues; i++) {                       \
                if (k > 0 && departure[i - queues] > time) time = departure[i - queues];    \
                departure[i] = time += service[i];                                          \
            }                                                                               \
        }                                                                                   \
    }

RECURSION(mq_recursion_float64, double)
RECURSION(mq_recursion_int64, int64_t)

/* A merge of arrivals with departures, which has reached the time `now` and stops at `end`. */
typedef struct {
    int64_t arrived, left, now, end;
} merge;

/* Without branches, since which comes next is a coin toss. */
INLINE void merge_one(merge *m, const int64_t *arrivals, const int64_t *departures, int64_t longest,
                      int64_t *time)
{
    const int64_t inside = longest + m->arrived - m->left, arrival = arrivals[m->arrived];
    const int64_t departure = departures[m->left];
    /* With nobody inside, the next to leave is the next to arrive, who cannot leave earlier. */
    const int64_t leaves = departure < arrival, next = min64(arrival, departure);
    time[min64(inside, longest)] += next - m->now;
    m->now = next;
    m->left += leaves;
    m->arrived += 1 - leaves;
}

/* Merge arrivals with departures, and add to time[n] the ticks spent with n customers inside.
 *
 * The span runs from `now`, the arrival before these, to the last of them. `departures` holds
 * the `longest` departures before these customers', then theirs. Counts above `longest` are
 * lumped with it, so no earlier departure matters. Each step waits for the one before, so the
 * span is cut into parts that take their steps in turn.
 */
#define PARTS 4
EXPORT void mq_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count,
                       int64_t now, int64_t longest, int64_t *time)
{
    merge parts[PARTS];
    for (int i = 0; i < PARTS; i++) {
        const int64_t first = count * i / PARTS, start = first ? arrivals[first - 1] : now;
        const int64_t left = count_until(departures, longest + first, start);
        parts[i] = (merge){first, left, start, count * (i + 1) / PARTS};
    }
    for (;;) {
        int64_t steps = INT64_MAX;
        for (int i = 0; i < PARTS; i++) steps = min64(steps, parts[i].end - parts[i].arrived);
        if (!steps) break;
        while (steps--)
#pragma GCC unroll 4
            for (int i = 0; i < PARTS; i++) merge_one(parts + i, arrivals, departures, longest, time);
    }
    for (int i = 0; i < PARTS; i++)
        while (parts[i].arrived < parts[i].end)
            merge_one(parts + i, arrivals, departures, longest, time);
}

/* The widest instruction set that this processor runs: 0 portable, 1 AVX2, 2 AVX-512. */
EXPORT int64_t mq_widest(void)
{
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
    return 0;
#endif
}

/* A checksum of the sources that this library was built from. */
EXPORT int64_t mq_sources(void) { return MQ_SOURCES; }
