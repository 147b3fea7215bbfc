/* What the kernels of the network model share. Customers are in plain order here, not in tiles.
 * `mpiqueue.native.network` mirrors the structures. */
#ifndef MQ_NETWORK_H
#define MQ_NETWORK_H

#include "interrupt.h"
#include "queue.h"

/* The departure time of a customer who was turned away. No other time is negative. */
#define LOST (-1)

/* Each customer's step waits for the last one's, so a processor is kept busy only by walking
 * several stretches of customers abreast. */
#define ABREAST 4
#define EACH_ABREAST(i) _Pragma("GCC unroll 4") for (int i = 0; i < ABREAST; i++)

/* One rank's batches at one station.
 *
 * A state is `width` words. Batch b holds the items [cuts[b], cuts[b + 1]) and was last computed
 * from starts[b]. It should start from finals[b], and its own end is finals[b + 1].
 */
typedef struct {
    int64_t count, width;
    int64_t before; /* the batches of earlier ranks */
    const int64_t *cuts;
    int64_t *starts, *finals;
    int64_t *guesses; /* `finals` as exact's first pass left them */
    const int64_t *arrivals;
    int64_t *services, *departures;
    const int8_t *steps;
    int64_t *scratch;
    int64_t servers, capacity, service;
} batches;

/* The first pass. Every batch starts from empty, but the very first, which is told the truth. */
__attribute__((noinline)) void first_pass(const batches *s);

/* Correct exact batches one after the other, each from the new end of the last, which settles
 * them all. Gives whether the last one's end may have changed. */
bool sweep(const batches *s);

typedef struct {
    double arrived, served, busy, wait[4], delay[4];
} sums;

/* The tallies of one stretch of customers at one place. */
typedef struct {
    sums stays;
    sums responses; /* of those who left the network from there */
    double elapsed;
    double iterations, unjoined; /* weighted by customers */
} row;

/* What a rank tells the others about a place, at the end of a round. */
typedef struct {
    int64_t served, left;
    int64_t passes, unjoined; /* the same on every rank */
    int64_t latest[];         /* for each stretch: departure, or start of service */
} report;

/* Where one rank's customers at one station are tallied, and where they go next. */
typedef struct {
    /* Stretch i has the round's customers [offsets[i], offsets[i + 1]), and so the same share of
     * the station's `items`, of which this rank's follow `before` others. */
    int64_t stretches;
    const int64_t *offsets;
    int64_t items, before;
    row *rows;
    report *told;
    int64_t *wait_bins, *delay_bins, *response_bins; /* [stretch, bin], or NULL */
    int64_t by_starts; /* whether the latest time is a start of service */
    int64_t leaving; /* whether all who are served leave the network */
    const int64_t *arrivals, *entries, *sizes;
    /* If all who are served go to one station, the rows of that flow, which may be those above, */
    int64_t *next_times, *next_entries, *next_sizes;
    int64_t start, end; /* and the places in them that are filled */
} outlet;

/* Tally and pass on the customers [from, to), whose services and departures are given. */
void discharge(outlet *o, int64_t from, int64_t to, const int64_t *services,
               const int64_t *departures);

/* Forget all that were discharged. The next to be served will go to place `end`. */
void reopen(outlet *o, int64_t end);

/* Discharge the first `count`. Any later ones have been, to the places from `count` on. */
EXPORT void mq_network_discharge(outlet *o, int64_t count, const int64_t *services,
                                 const int64_t *departures);

EXPORT int64_t mq_network_keep(const int64_t *departures, const int64_t *values, int64_t count,
                               int64_t *times, int64_t *out);

/* Store the departures that are not LOST and their values, and count them. Writes HALF of each. */
INLINE int keep(vi64 departure, vi64 value, int64_t *times, int64_t *values)
{
#if defined(MQ_AVX512)
    const x86_int a = (x86_int)departure, b = (x86_int)value;
    const __mmask8 going = ~_mm512_movepi64_mask(a);
    store_i64(times, (vi64)_mm512_mask_compress_epi64(a, going, a));
    store_i64(values, (vi64)_mm512_mask_compress_epi64(b, going, b));
    return __builtin_popcount(going);
#else
    int kept = 0;
    for (int i = 0; i < HALF; i++) {
        times[kept] = departure[i], values[kept] = value[i];
        kept += departure[i] >= 0;
    }
    return kept;
#endif
}

/* `yes` if `condition`, else `no`, without a branch: whether a customer fits is a coin toss. */
INLINE int64_t choose(bool condition, int64_t yes, int64_t no)
{
    return no ^ ((yes ^ no) & -(int64_t)condition);
}

#endif
