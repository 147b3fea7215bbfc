/* What the kernels of feed-forward networks share. Customers are in plain order here, not in tiles.
 * `mpiqueue.native.network` mirrors the structures.
 *
 * A round's arrivals at a station are cut into segments, which are first simulated side by side
 * from guessed starts, and then corrected. They are the "batches" of Wang and Abrams (1992), and
 * of `--batches`. A stretch is some consecutive customers whose tallies are kept apart.
 */
#ifndef MQ_NETWORK_H
#define MQ_NETWORK_H

#include "common/interrupt.h"
#include "common/tally.h"
#include "maxplus/pair.h"
#include "random/draw.h"

/* The departure time of a customer who was turned away. No other time is negative. All its bits are
 * ones, so `departure |= mask` marks a customer as lost if the mask is -1, and does nothing if
 * 0. */
#define LOST (-1)

/* One rank's segments at one station.
 *
 * A state is `width` words. Segment b holds the items [cuts[b], cuts[b + 1]) and was last computed
 * from starts[b]. It should start from finals[b], and its own end is finals[b + 1].
 */
typedef struct {
    int64_t count, width;
    int64_t before; /* the segments of earlier ranks */
    const int64_t *cuts;
    int64_t *starts, *finals;
    int64_t *guesses; /* `finals` as exact's first pass left them */
    const int64_t *arrivals;
    int64_t *services, *departures;
    const int8_t *steps;
    int64_t *scratch;
    int64_t servers, capacity, service;
} segments;

/* The words of `scratch` for `count` exact segments, of at most `longest` customers each. */
EXPORT int64_t mq_network_scratch_words(int64_t count, int64_t width, int64_t servers,
                                        int64_t longest);

/* Simulate each of an exact station's segments from empty. The round's very first starts from its
 * true state instead, finals[0]. Fills `departures`, `finals` and `guesses`. */
__attribute__((noinline)) void first_pass(const segments *s);

/* One more of the paper's iterations over exact segments. Returns how many had a new start. */
__attribute__((noinline)) int64_t correct_all(const segments *s);

/* Correct exact segments one after the other, each from the new end of the last, which settles
 * them all. Returns whether the last one's end may have changed. */
bool sweep(const segments *s);

/* Customers in order of time, on their way to a merge. At a tie the lower tag goes first, and then
 * the earlier run. They all have the one `tag`, unless there are `tags`. `sizes` may be NULL. */
typedef struct {
    const int64_t *times, *entries, *sizes, *tags;
    int64_t tag, count;
} run;

/* Rows to write customers to. Any but `times` may be NULL, if it is not wanted. */
typedef struct {
    int64_t *times, *entries, *sizes, *tags;
} table;

/* Move the customers who come before `end` from `count` runs to `out`, in order, and count them.
 * `workspace` has as many words as mq_network_merge_words() says. */
EXPORT int64_t mq_network_merge_runs(run *runs, int64_t count, int64_t end, const table *out,
                                     int64_t *workspace);
EXPORT int64_t mq_network_merge_words(int64_t runs);

/* Write each customer's way, which is the one `chosen`, or `none` if it is LOST. Add to the
 * `counts` of the ways. */
EXPORT void mq_network_count_ways(const int64_t *departures, const int64_t *chosen, int64_t count,
                                  int64_t none, uint16_t *ways, int64_t *counts);

/* The same, where the ways are chosen by draws. Those who are LOST get one more way. */
EXPORT void mq_network_draw_ways(const sampler *chance, uint64_t seed, int64_t replication,
                                 int64_t stream, int64_t first, const int64_t *departures,
                                 int64_t count, uint16_t *ways, int64_t *counts);

/* Append each customer to the table of its way. They need not be in order, nor have entries. */
EXPORT void mq_network_deal(const run *from, const uint16_t *ways, table *to);

/* Copy the departures of those whose entry in `ways` is `way`, and write LOST for all others. */
EXPORT void mq_network_pick(const int64_t *departures, const uint16_t *ways, int64_t way,
                            int64_t count, int64_t *out);

/* Turn gaps into times after `last`, in place. Returns false if the clock wrapped. */
EXPORT int64_t mq_network_accumulate(int64_t *times, int64_t count, int64_t last);

/* Fill the `departures` of one server with unlimited room, which follow the departure `last`.
 * Returns the final one. */
EXPORT int64_t mq_network_replay(const int64_t *arrivals, const int64_t *services, int64_t count,
                                 int64_t last, int64_t *departures);

/* Counts, the time spent serving, and the sums of powers 1 to 4. */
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
    report *report;
    int64_t *wait_bins, *delay_bins, *response_bins; /* [stretch, bin], or NULL */
    /* [stretch, wait or response, target], or NULL: how many such times were no longer than each
     * of the `targets`, in ticks */
    double *levels;
    const int64_t *targets;
    int64_t target_count;
    int64_t by_starts; /* whether the latest time is a start of service */
    int64_t leaving; /* whether all who are served leave the network */
    const int64_t *arrivals, *entries, *sizes;
    /* If all who are served go to one station, the rows of that flow, which may be those above, */
    int64_t *next_times, *next_entries, *next_sizes;
    int64_t start, end; /* and the indexes in them that are filled */
} outlet;

/* Tally and pass on the customers [from, to). `services` and `departures` start at customer `from`.
 * If `services` is NULL, only their responses are tallied. */
void discharge(outlet *o, int64_t from, int64_t to, const int64_t *services,
               const int64_t *departures);

/* Clear the tallies, to discharge the customers again. The next one served goes to index `end`. */
void reopen(outlet *o, int64_t end);

/* Discharge the first `count` customers. If later ones were discharged before them, to the indexes
 * from `count` on, the gap that losses leave is closed, and the flow is [o->start, o->end). */
EXPORT void mq_network_discharge(outlet *o, int64_t count, const int64_t *services,
                                 const int64_t *departures);

/* Copy the departures that are not LOST to `times`, and their `values` to `out`, which may be the
 * same array. Both need room for HALF more. Returns how many there are. */
EXPORT int64_t mq_network_keep(const int64_t *departures, const int64_t *values, int64_t count,
                               int64_t *times, int64_t *out);

/* `reports` is [rank, place], and the last place is the whole network. Add to each place's count of
 * those `served`, and move its clock on to its latest time in each stretch, and at last to `now` if
 * that is later. If `rows` [place, stretch] is given, note the time elapsed and the iterations. */
EXPORT void mq_network_close(const int64_t *reports, int64_t ranks, int64_t places,
                             int64_t stretches, const int64_t *offsets, int64_t now,
                             int64_t *served, int64_t *clocks, row *rows);

/* Store the departures that are not LOST and their values, and count them. It may write HALF of
 * each, however few are kept. Only LOST has its sign bit set, so the signs are the mask. */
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

/* `yes` if `condition`, else `no`, without a branch: the outcome cannot be predicted.
 * -condition is all ones or zero, so the xor turns `no` into `yes` or leaves it. */
INLINE int64_t choose(bool condition, int64_t yes, int64_t no)
{
    return no ^ ((yes ^ no) & -(int64_t)condition);
}

#endif
