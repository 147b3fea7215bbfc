/* One source and a row of FIFO servers. `mpiqueue.native.servers` mirrors the structure.
 *
 * Stage 0 is the source and stage q is queue q; a stage draws from the stream of its number.
 * In the tallies, place q - 1 is queue q and place `queues` is the whole system.
 */
#ifndef MQ_SERVERS_H
#define MQ_SERVERS_H

#include "random/draw.h"
#include "common/interrupt.h"
#include "maxplus/queue.h"

typedef struct {
    int64_t queues;
    const sampler *samplers;
    const int32_t *law_of; /* [stage]: an index of samplers; -1 at stage 0 if saturated */
    uint64_t seed;
    int64_t initial; /* customers waiting at time 0 */

    int64_t replication, replications; /* the first, and how many; arrays start at the first */
    int64_t first, count;              /* the customers */
    int64_t *clock;                    /* [replication][stage]: the last departure */

    double *waits, *delays; /* [replication][place][4]: see queue_moments */
    double *gaps;           /* the same for gaps between departures, or NULL */
    int64_t *wait_bins, *delay_bins; /* [replication][place][BINS], or NULL */
    /* [replication][place][target], or NULL: how many waits were no longer than each of the
     * `targets`, in ticks. At the system's place they are responses. */
    double *levels;
    double *controls; /* [replication][place], or NULL: see tally_idle() and tally_source() */
    const int64_t *targets;
    int64_t target_count;
    const int64_t *recorded;         /* customers in rising order */
    int64_t records, columns;
    int64_t *departures; /* [replication][record][column], a column for each place from the first */
    int64_t overflow;    /* set when a draw is too long for the clock */
    int64_t tiles;       /* how many have been drawn, which paces poll_stop() */
} servers;

/* Where a tile's lanes are tallied: from `index` on, `spacing` apart, in [replication][place]. */
typedef struct {
    int64_t index, spacing;
} places;

/* A replication's clocks [stage]. Here, replications count from the first that is attached. */
INLINE int64_t *clock_of(const servers *t, int64_t replication)
{
    return t->clock + replication * (t->queues + 1);
}

INLINE places place_of(const servers *t, int64_t replication, int64_t stage, int64_t spacing)
{
    INVARIANT(replication >= 0 && replication < t->replications && stage <= t->queues + 1);
    return (places){replication * (t->queues + 1) + stage - 1, spacing};
}

/* The number of recorded customers before this one. */
static inline int64_t records_before(const servers *t, int64_t customer)
{
    return count_until(t->recorded, t->records, customer - 1);
}

/* Where a recorded customer's departure from a stage goes. */
INLINE int64_t *record_of(const servers *t, int64_t replication, int64_t record, int64_t stage)
{
    INVARIANT(record >= 0 && record < t->records && stage >= 1 && stage <= t->columns);
    return t->departures + (replication * t->records + record) * t->columns + stage - 1;
}

/* Call this for each tile that is drawn. It may not return: see INTERRUPTIBLY. */
INLINE void count_tile(servers *t)
{
    if (__builtin_expect(++t->tiles % 128 == 0, 0)) poll_stop();
}

/* Draw a stage's gaps or services, and note any overflow. Returns whether they are all SHORT.
 * For `soon`, see draw_fetching(). */
static inline bool draw_stage_fetching(servers *t, int64_t stage, const lanes *l, tile *out,
                                       const tile *soon)
{
    INVARIANT(stage >= 0 && stage <= t->queues && t->law_of[stage] >= 0);
    count_tile(t);
    const int flags = draw_fetching(t->samplers + t->law_of[stage], t->seed, l, out, soon);
    t->overflow |= !flags;
    if (stage == 0) start_waiting(out, l, t->initial);
    return flags & SHORT;
}

INLINE bool draw_stage(servers *t, int64_t stage, const lanes *l, tile *out)
{
    return draw_stage_fetching(t, stage, l, out, NULL);
}

/* Whether tally_details() has anything to do. */
INLINE bool detailed(const servers *t) { return t->wait_bins || t->gaps || t->levels; }

/* Tally the costly statistics of a tile that is about to be replayed, the histograms among them if
 * `with_bins`. */
void tally_details(const servers *t, const tile *arrivals, const tile *services, const lanes *l,
                   const int64_t last[LANES], places at, bool with_bins);

/* Add I (2 U - I) to `controls` for a tile that is about to be replayed. U is the time from a
 * customer's entry in `origins` to the start of its service, and I the server's idle time before
 * that start. `mpiqueue.model.servers_controls` says why. */
void tally_idle(const servers *t, const tile *arrivals, const tile *services, const tile *origins,
                const lanes *l, const int64_t last[LANES], places at);

/* Add the squares of a tile of the source's gaps to `controls`, at the system's place. */
void tally_source(const servers *t, const tile *gaps, const lanes *l, places system);

INLINE void add_four(double *to, const double *from)
{
    double __attribute__((vector_size(32))) sum, more;
    memcpy(&sum, to, sizeof sum), memcpy(&more, from, sizeof more);
    sum += more;
    memcpy(to, &sum, sizeof sum);
}

/* Add the sums of the first `used` lanes to the tallies at their places. */
INLINE void flush_queue(const servers *t, const queue_moments *m, int used, places at)
{
#ifdef X86
    /* A transposition gives each lane its eight sums side by side. */
    if (at.spacing && used == LANES) {
        for (int group = 0; group < GROUPS; group++) {
            vi64 sums[8];
            for (int order = 0; order < 4; order++) {
                sums[order] = (vi64)m->wait.power[group][order];
                sums[4 + order] = (vi64)m->delay.power[group][order];
            }
            for (int first = 0; first < 8; first += HALF) transpose(sums + first);
            for (int i = 0; i < HALF; i++) {
                const int64_t index = (at.index + (group * HALF + i) * at.spacing) * 4;
                const double *own = (const double *)(sums + i);
                add_four(t->waits + index, own);
                add_four(t->delays + index, own + (HALF == 8 ? 4 : 4 * HALF));
            }
        }
        return;
    }
#endif
    flush_moments(&m->wait, used, t->waits + at.index * 4, at.spacing * 4);
    flush_moments(&m->delay, used, t->delays + at.index * 4, at.spacing * 4);
}

/* Count the spans from `earlier` to `later` into histogram[lane * spacing + bin]. */
void count_spans(const tile *later, const tile *earlier, const lanes *l, int64_t *histogram,
                 int64_t spacing);

/* Count the spans from `earlier` to `later` that are no longer than each of the targets. */
void count_within(const servers *t, const tile *later, const tile *earlier, const lanes *l,
                  places at);

/* Tally the time from entering the system to leaving it, and give its sum over the tile. */
double tally_response(const servers *t, const tile *times, const tile *origins, const lanes *l,
                      int used, places at);

/* How many queues from `stage` on, and before `end`, share its law. */
INLINE int64_t alike_before(const servers *t, int64_t stage, int64_t end)
{
    int64_t next = stage + 1;
    while (next < end && t->law_of[next] == t->law_of[stage]) next++;
    return next - stage;
}

/* How many queues from `stage` on share its law, up to the LANES that fit in a tile. */
INLINE int alike(const servers *t, int64_t stage)
{
    return (int)alike_before(t, stage, min64(stage + LANES, t->queues + 1));
}

#endif
