/* Customers between stations, as a table with a row each for time, time of entry and so on. */
#include "network.h"

/* Turn gaps into times after `last`, in two rows. False if the clock wrapped. */
EXPORT int64_t mq_network_accumulate(int64_t *restrict times, int64_t *restrict entries,
                                     int64_t count, int64_t last)
{
    int64_t signs = 0, i = 0;
#if defined(MQ_AVX512)
    x86_int before = _mm512_set1_epi64(last), none = {0}, all = {0};
    for (; i + HALF <= count; i += HALF) {
        x86_int x = (x86_int)load_i64(times + i);
        x += _mm512_alignr_epi64(x, none, 7);
        x += _mm512_alignr_epi64(x, none, 6);
        x += _mm512_alignr_epi64(x, none, 4);
        store_i64(times + i, (vi64)(before + x));
        store_i64(entries + i, (vi64)(before + x));
        all |= before + x;
        before += _mm512_permutexvar_epi64(_mm512_set1_epi64(7), x);
    }
    last = before[0], signs = _mm512_reduce_or_epi64(all);
#endif
#pragma GCC unroll 4
    for (; i < count; i++) signs |= entries[i] = times[i] = last += times[i];
    return signs >= 0;
}

/* The departures of those who go one way, with the others as if lost. Gives how many go. */
EXPORT int64_t mq_network_pick(const int64_t *restrict departures, const int64_t *restrict ways,
                               int64_t way, int64_t count, int64_t *restrict out)
{
    int64_t going = 0;
    for (int64_t i = 0; i < count; i++) {
        out[i] = departures[i] | -(int64_t)(ways[i] != way);
        going += out[i] >= 0;
    }
    return going;
}

/* Copy the departures that are not LOST to `times`, and their `values` to `out`, which may be the
 * same array. Both need room for HALF more. Gives how many there are. */
EXPORT int64_t mq_network_keep(const int64_t *departures, const int64_t *values, int64_t count,
                               int64_t *times, int64_t *out)
{
    int64_t kept = 0, i = 0;
#if defined(MQ_AVX512)
    for (; i + HALF <= count; i += HALF) {
        x86_int departure = (x86_int)load_i64(departures + i);
        x86_int value = (x86_int)load_i64(values + i);
        __mmask8 going = ~_mm512_movepi64_mask(departure);
        store_i64(times + kept, (vi64)_mm512_mask_compress_epi64(departure, going, departure));
        store_i64(out + kept, (vi64)_mm512_mask_compress_epi64(value, going, value));
        kept += __builtin_popcount(going);
    }
#endif
    for (; i < count; i++) {
        int64_t departure = departures[i], value = values[i];
        times[kept] = departure, out[kept] = value;
        kept += departure >= 0;
    }
    return kept;
}

/* Sort by time and then by tag, keeping equals in order: `sorted` gets the times, and `order`
 * where each came from. Arrivals are spread about evenly, so dealing them into 2 * count buckets
 * leaves little for an insertion sort. False if they were too bunched for that. */
EXPORT int64_t mq_network_order(const int64_t *restrict times, const int64_t *restrict tags,
                                int64_t count, int64_t *restrict sorted, int32_t *restrict order,
                                int32_t *restrict buckets)
{
    int64_t low = INT64_MAX, high = 0, moves = 32 * count;
    for (int64_t i = 0; i < count; i++) low = min64(low, times[i]), high = max64(high, times[i]);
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
                      (sorted[to - 1] == time && tags[order[to - 1]] > tags[from])); to--)
            sorted[to] = sorted[to - 1], order[to] = order[to - 1];
        sorted[to] = time, order[to] = from;
        if ((moves -= i - to) < 0) return false;
    }
    return true;
}

EXPORT void mq_network_take(const int64_t *restrict values, const int32_t *restrict order,
                            int64_t count, int64_t *restrict out)
{
    for (int64_t i = 0; i < count; i++) out[i] = values[order[i]];
}

/* The sums of one stretch at one place. `mpiqueue.native.network` names the same columns. */
typedef struct {
    double served, busy, wait[4], delay[4];
} sums;

typedef struct {
    vi64 lost, busy, latest;
    vf64 wait[4], delay[4];
} running;

INLINE void add_customers(running *r, vi64 arrival, vi64 service, vi64 departure, bool queue,
                          int64_t *wait_bins, int64_t *delay_bins)
{
    vi64 lost = departure < 0, delay = (departure - arrival) & ~lost;
    service &= ~lost;
    r->lost -= lost, r->busy += service, r->latest = max_i64(r->latest, departure);
    add_powers(r->delay, to_f64(delay));
    if (queue) add_powers(r->wait, to_f64(delay - service));
    if (delay_bins) {
        vi64 delay_bin = bin_of(delay), wait_bin = bin_of(delay - service);
        for (int i = 0; i < HALF; i++) {
            delay_bins[delay_bin[i]] += 1 + lost[i];
            if (queue) wait_bins[wait_bin[i]] += 1 + lost[i];
        }
    }
}

INLINE int64_t tally(const int64_t *arrivals, const int64_t *services, const int64_t *departures,
                     int64_t from, int64_t to, bool queue, sums *out, int64_t *wait_bins,
                     int64_t *delay_bins)
{
    int64_t latest = 0;
    /* Summing in pieces keeps rounding small. */
    while (from < to) {
        running r = {0};
        const int64_t start = from, end = min64(to, from + 4096);
        for (; from + HALF <= end; from += HALF)
            add_customers(&r, load_i64(arrivals + from),
                          queue ? load_i64(services + from) : (vi64){0},
                          load_i64(departures + from), queue, wait_bins, delay_bins);
        if (from < end) {
            vi64 arrival = {0}, service = {0}, departure = splat_i64(LOST);
            for (int i = 0; from + i < end; i++) {
                arrival[i] = arrivals[from + i], departure[i] = departures[from + i];
                service[i] = queue ? services[from + i] : 0;
            }
            add_customers(&r, arrival, service, departure, queue, wait_bins, delay_bins);
            from += HALF;
        }
        out->served += from - start;
        for (int i = 0; i < HALF; i++) {
            out->served -= r.lost[i], out->busy += r.busy[i], latest = max64(latest, r.latest[i]);
            for (int order = 0; order < 4; order++)
                out->wait[order] += r.wait[order][i], out->delay[order] += r.delay[order][i];
        }
    }
    return latest;
}

/* Tally the stretches [cuts[i], cuts[i + 1]), each into its own sums, latest departure and bins.
 * Without `services` it is the whole network that customers leave, and there is no wait. With
 * `by_starts`, the latest time is that at which a service starts. */
EXPORT void mq_network_tally(const int64_t *arrivals, const int64_t *services,
                             const int64_t *departures, const int64_t *cuts, int64_t stretches,
                             sums *out, int64_t *latest, int64_t by_starts, int64_t *wait_bins,
                             int64_t *delay_bins)
{
    for (int64_t i = 0; i < stretches; i++) {
#define TALLY(queue, waits, delays) \
    tally(arrivals, services, departures, cuts[i], cuts[i + 1], queue, out + i, waits, delays)
        int64_t last = delay_bins ? TALLY(services, wait_bins + i * BINS, delay_bins + i * BINS)
                       : services ? TALLY(true, NULL, NULL)
                                  : TALLY(false, NULL, NULL);
        if (by_starts) {
            int64_t at = cuts[i + 1] - 1;
            while (at >= cuts[i] && departures[at] < 0) at--;
            last = at < cuts[i] ? 0 : departures[at] - services[at];
        }
        latest[i] = max64(latest[i], last);
    }
}
