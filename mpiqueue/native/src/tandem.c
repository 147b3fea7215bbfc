/* Queues in series. `mpiqueue.native.tandem` mirrors the structure.
 *
 * Stage 0 is the source and stage q is queue q; a stage draws from the stream of its number.
 * In the tallies, place q - 1 is queue q and place `queues` is the whole system.
 */
#include "draw.h"
#include "queue.h"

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
    const int64_t *recorded;         /* customers in rising order */
    int64_t records;
    int64_t *departures; /* [replication][record][queue] */

    int64_t slice;                    /* customers that the working tiles hold */
    tile *times, *services, *origins; /* origins: the arrivals at the first queue */
    int64_t *before;                  /* [tile][2 * LANES] */
    pair *mine, *preceding;           /* this slice's pair, and that of all slices before it */
    int64_t overflow;                 /* set when a draw is too long for the clock */
} tandem;

/* The customers of one replication that a rank is working on. */
typedef struct {
    int64_t replication, first, count;
} slice;

/* Where a tile's lanes are tallied: from `index` on, `stride` apart, in [replication][place]. */
typedef struct {
    int64_t index, stride;
} places;

INLINE bool saturated(const tandem *t) { return t->law_of[0] < 0; }

INLINE int64_t *clock_of(const tandem *t, int64_t replication)
{
    return t->clock + replication * (t->queues + 1);
}

INLINE places place_of(const tandem *t, int64_t replication, int64_t stage, int64_t stride)
{
    return (places){replication * (t->queues + 1) + stage - 1, stride};
}

/* The number of recorded customers before this one. */
static int64_t records_before(const tandem *t, int64_t customer)
{
    int64_t low = 0, high = t->records;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (t->recorded[middle] < customer) low = middle + 1;
        else high = middle;
    }
    return low;
}

INLINE int64_t *record_of(const tandem *t, int64_t replication, int64_t record, int64_t stage)
{
    return t->departures + (replication * t->records + record) * t->queues + stage - 1;
}

static void draw_stage(tandem *t, int64_t stage, const lanes *l, tile *out)
{
    t->overflow |= !draw(t->samplers + t->law_of[stage], t->seed, l, out);
    if (stage == 0) start_waiting(out, l, t->initial);
}

static __attribute__((noinline)) void tally_details(const tandem *t, const tile *arrivals,
                                                    const tile *services, const lanes *l,
                                                    const int64_t last[LANES], places at)
{
    tile one, other;
    if (t->wait_bins) {
        trace_tile(arrivals, services, l->rows, last, &one, &other, NULL);
        count_tile(&one, l, t->wait_bins + at.index * BINS, at.stride * BINS);
        count_tile(&other, l, t->delay_bins + at.index * BINS, at.stride * BINS);
    }
    if (t->gaps) {
        moments m = {0};
        int used = 0;
        while (used < LANES && l->to[used]) used++;
        trace_tile(arrivals, services, l->rows, last, NULL, NULL, &one);
        tally_spans(&one, NULL, l, &m);
        flush_moments(&m, used, t->gaps + at.index * 4, at.stride * 4);
    }
}

/* Turn a tile of arrivals into departures. */
INLINE void serve(const tandem *t, tile *times, const tile *services, const lanes *l,
                  int64_t last[LANES], places at, queue_moments *m)
{
    if (t->wait_bins || t->gaps) tally_details(t, times, services, l, last, at);
    replay_tile(times, services, times, l, last, m);
}

INLINE void flush_queue(const tandem *t, const queue_moments *m, int used, places at)
{
    flush_moments(&m->wait, used, t->waits + at.index * 4, at.stride * 4);
    flush_moments(&m->delay, used, t->delays + at.index * 4, at.stride * 4);
}

/* Tally the time from the first queue's arrivals to the last queue's departures. */
static void tally_response(const tandem *t, const tile *times, const tile *origins, const lanes *l,
                           int used, places at)
{
    moments m = {0};
    if (saturated(t)) origins = NULL;
    tally_spans(times, origins, l, &m);
    flush_moments(&m, used, t->delays + at.index * 4, at.stride * 4);
    if (t->delay_bins)
        count_spans(times, origins, l, t->delay_bins + at.index * BINS, at.stride * BINS);
}

/* Lanes along one run. Replay stage - 1 from the pair `preceding`, and, while each tile is in
 * cache, draw and reduce `stage`. Returns the slice's pair for that stage. */
static pair step(tandem *t, slice s, int64_t stage, pair preceding)
{
    const int64_t done = stage - 1, tiles = tiles_spanned(s.first, s.count);
    const bool replaying = done >= (saturated(t) ? 1 : 0);
    const places at = place_of(t, s.replication, done, 0);
    int64_t *clock = clock_of(t, s.replication), last[LANES];
    const int64_t start = replaying ? apply(preceding, clock[done]) : 0;
    queue_moments m = {0};
    pair mine = {0, 0};
    lanes l;

    if (replaying) clock[done] = start;
    for (int64_t i = 0; i < tiles; i++) {
        tile *times = t->times + i, *services = t->services + i;
        int64_t *before = t->before + i * 2 * LANES;
        lanes_along(&l, t->replication + s.replication, stage, s.first, s.count, i);
        if (replaying) {
            lane_starts(before, start, last);
            if (done == 0) {
                accumulate_tile(services, times, l.rows, last);
                copy_tile(t->origins + i, times, l.rows);
            } else {
                serve(t, times, services, &l, last, at, &m);
            }
            clock[done] = last[LANES - 1];
        } else {
            clear_tile(times, l.rows);
        }
        if (stage <= t->queues) {
            draw_stage(t, stage, &l, services);
            mine = reduce_tile(times, services, l.rows, mine, before);
        } else {
            tally_response(t, times, t->origins + i, &l, LANES,
                           place_of(t, s.replication, stage, 0));
        }
    }
    if (done >= 1) {
        flush_queue(t, &m, LANES, at);
        for (int64_t i = records_before(t, s.first);
             i < t->records && t->recorded[i] < s.first + s.count; i++)
            *record_of(t, s.replication, i, done) = cell_of(t->times, s.first, t->recorded[i]);
    }
    return mine;
}

static void run_along(tandem *t, int64_t replication)
{
    for (int64_t first = t->first, end = t->first + t->count; first < end;) {
        /* Slices end on block boundaries, if they are long enough, so that tiles are full. */
        int64_t room = t->slice < BLOCK ? t->slice : t->slice - first % BLOCK;
        slice s = {replication, first, min64(room, end - first)};
        for (int64_t stage = saturated(t); stage <= t->queues + 1; stage++)
            step(t, s, stage, (pair){0, 0});
        first += s.count;
    }
}

/* A lane for each of `used` replications. Each lane knows its true start, so nothing is scanned. */
static void run_across_replications(tandem *t, int64_t replication, int used, int64_t block)
{
    const int64_t stride = t->queues + 1;
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES] = {0};
    lanes l;

    clear_tile(t->times, (int)row_within(block, t->first + t->count));
    for (int64_t stage = saturated(t); stage <= t->queues; stage++) {
        lanes_across(&l, t->replication + replication, stage, false, used, t->first, t->count,
                     block);
        for (int lane = 0; lane < used; lane++) last[lane] = clock[lane * stride + stage];
        draw_stage(t, stage, &l, t->services);
        if (stage == 0) {
            accumulate_tile(t->services, t->times, l.rows, last);
            copy_tile(t->origins, t->times, l.rows);
        } else {
            queue_moments m = {0};
            places at = place_of(t, replication, stage, stride);
            serve(t, t->times, t->services, &l, last, at, &m);
            flush_queue(t, &m, used, at);
            for (int64_t i = from; i < to; i++)
                for (int lane = 0; lane < used; lane++)
                    *record_of(t, replication + lane, i, stage) =
                        CELL(t->times, lane, t->recorded[i] % BLOCK);
        }
        for (int lane = 0; lane < used; lane++) clock[lane * stride + stage] = last[lane];
    }
    tally_response(t, t->times, t->origins, &l, used,
                   place_of(t, replication, t->queues + 1, stride));
}

/* A lane for each of up to LANES queues with one law, for runs too short to fill a tile. The
 * recursion itself is scalar here; drawing and tallying, which cost more, are not. */
static void run_across_queues(tandem *t, int64_t replication, int64_t block)
{
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES] = {0}, now[BLOCK] = {0};
    lanes l;

    for (int64_t stage = saturated(t), used; stage <= t->queues; stage += used) {
        for (used = 1; stage > 0 && used < LANES && stage + used <= t->queues; used++)
            if (t->law_of[stage + used] != t->law_of[stage]) break;
        lanes_across(&l, t->replication + replication, stage, true, (int)used, t->first, t->count,
                     block);
        draw_stage(t, stage, &l, t->services);
        for (int lane = 0; lane < used; lane++) {
            const int64_t *services = (const int64_t *)t->services->rows[lane / HALF] + lane % HALF;
            int64_t *arrivals = (int64_t *)t->times->rows[lane / HALF] + lane % HALF;
            int64_t departure = last[lane] = clock[stage + lane];
            for (int row = 0, rows = l.rows; row < rows; row++) {
                arrivals[row * HALF] = now[row];
                now[row] = departure = max64(departure, now[row]) + services[row * HALF];
            }
            clock[stage + lane] = departure;
            for (int64_t i = from; stage > 0 && i < to; i++)
                *record_of(t, replication, i, stage + lane) = now[t->recorded[i] % BLOCK];
        }
        if (stage == 0) {
            for (int row = 0; row < l.rows; row++) CELL(t->origins, 0, row) = now[row];
        } else {
            queue_moments m = {0};
            places at = place_of(t, replication, stage, 1);
            serve(t, t->times, t->services, &l, last, at, &m);
            flush_queue(t, &m, (int)used, at);
        }
    }
    lanes_across(&l, 0, 0, true, 1, t->first, t->count, block);
    for (int row = 0; row < l.rows; row++) CELL(t->times, 0, row) = now[row];
    tally_response(t, t->times, t->origins, &l, 1, place_of(t, replication, t->queues + 1, 1));
}

/* One step of a slice that shares its run with other ranks: see step(). Call it for every stage
 * from the first to queues + 1, with an exclusive scan from `mine` to `preceding` in between. */
EXPORT void mq_tandem_step(tandem *t, int64_t stage)
{
    *t->mine = step(t, (slice){0, t->first, t->count}, stage, *t->preceding);
}

/* All the customers of all the replications, on one rank, in whichever layout fills the lanes. */
EXPORT void mq_tandem_alone(tandem *t)
{
    const int64_t blocks = blocks_spanned(t->first, t->count);
    const int64_t first = t->first / BLOCK;
    /* The cost of one replication at one queue, in sixteenths of a tile. */
    const double along = 1.1 * LANES * (double)tiles_spanned(t->first, t->count);
    const double across_queues = (double)blocks * (2 + LANES / (double)min64(t->queues, LANES));

    for (int64_t replication = 0; replication < t->replications; replication += LANES) {
        int used = (int)min64(LANES, t->replications - replication);
        if ((double)blocks * LANES / used < fmin(along, across_queues)) {
            for (int64_t i = 0; i < blocks; i++)
                run_across_replications(t, replication, used, first + i);
            continue;
        }
        for (int lane = 0; lane < used; lane++) {
            if (along <= across_queues) run_along(t, replication + lane);
            else
                for (int64_t i = 0; i < blocks; i++)
                    run_across_queues(t, replication + lane, first + i);
        }
    }
}
