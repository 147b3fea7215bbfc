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

/* Merge arrivals with departures, and add to time[n] the ticks spent with n customers inside.
 *
 * The span runs from `now`, the arrival before these, to the last of them. `departures` holds
 * the `longest` departures before these customers', then theirs. Counts above `longest` are
 * lumped with it, so no earlier departure matters.
 */
EXPORT void mq_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count,
                       int64_t now, int64_t longest, int64_t *time)
{
    int64_t arrived = 0, left = 0;
    while (arrived < count) {
        int64_t inside = longest + arrived - left;
        int64_t arrival = arrivals[arrived], departure = departures[left];
        /* Without branches, since which comes next is a coin toss. */
        int64_t leaves = (inside > 0) & (departure <= arrival);
        int64_t next = max64(now, min64(arrival, inside > 0 ? departure : arrival));
        time[min64(inside, longest)] += next - now;
        now = next;
        left += leaves;
        arrived += 1 - leaves;
    }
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
