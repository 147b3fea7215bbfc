/* Queues in series. `mpiqueue.native.tandem` mirrors the structure. */
#include "servers.h"

typedef struct {
    servers servers;
    int64_t slice;                    /* customers that the working tiles hold */
    tile *times, *services, *origins; /* origins: the arrivals at the first queue */
    int64_t *before;                  /* [tile][2 * LANES] */
    pair *mine, *preceding;           /* this slice's pair, and that of all slices before it */
} tandem;

/* The customers of one replication that a rank is working on. */
typedef struct {
    int64_t replication, first, count;
} slice;

INLINE bool saturated(const servers *t) { return t->law_of[0] < 0; }

INLINE const tile *origins_of(const tandem *w, int64_t index)
{
    return saturated(&w->servers) ? NULL : w->origins + index;
}

/* A slice's services lie in a ring of one tile more than it needs, which turns back by one at
 * each stage. So a stage draws into the tile that was last read, and is still in cache. */
INLINE tile *services_of(const tandem *w, int64_t tiles, int64_t stage, int64_t index)
{
    int64_t slot = index - (stage + 1) % (tiles + 1);
    return w->services + (slot < 0 ? slot + tiles + 1 : slot);
}

/* Turn a tile of arrivals into departures. */
INLINE void serve(const servers *t, tile *times, const tile *services, const lanes *l,
                  int64_t last[LANES], places at, queue_moments *m)
{
    if (t->wait_bins || t->gaps) tally_details(t, times, services, l, last, at);
    replay_tile(times, services, times, l, last, m);
}

/* Lanes along one run. Replay stage - 1 from the pair `preceding`, and, while each tile is in
 * cache, draw and reduce `stage`. Returns the slice's pair for that stage. */
static pair step(tandem *w, slice s, int64_t stage, pair preceding)
{
    servers *t = &w->servers;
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
        tile *times = w->times + i, *drawn = services_of(w, tiles, stage, i);
        const tile *services = services_of(w, tiles, done, i);
        int64_t *before = w->before + i * 2 * LANES;
        lanes_along(&l, t->replication + s.replication, stage, s.first, s.count, i);
        if (replaying) lane_starts(before, start, last);
        if (stage > t->queues) {
            serve(t, times, services, &l, last, at, &m);
            tally_response(t, times, origins_of(w, i), &l, LANES,
                           place_of(t, s.replication, stage, 0));
        } else if (done >= 1) {
            if (t->wait_bins || t->gaps) tally_details(t, times, services, &l, last, at);
            draw_stage(t, stage, &l, drawn);
            mine = replay_and_reduce(times, services, drawn, &l, last, &m, mine, before);
        } else {
            if (replaying) {
                accumulate_tile(services, times, l.rows, last);
                copy_tile(w->origins + i, times, l.rows);
            } else {
                clear_tile(times, l.rows);
            }
            draw_stage(t, stage, &l, drawn);
            mine = reduce_tile(times, drawn, l.rows, mine, before);
        }
        if (replaying) clock[done] = last[LANES - 1];
    }
    if (done >= 1) {
        flush_queue(t, &m, LANES, at);
        for (int64_t i = records_before(t, s.first);
             i < t->records && t->recorded[i] < s.first + s.count; i++)
            *record_of(t, s.replication, i, done) = cell_of(w->times, s.first, t->recorded[i]);
    }
    return mine;
}

static void run_along(tandem *w, int64_t replication)
{
    servers *t = &w->servers;
    for (int64_t first = t->first, end = t->first + t->count; first < end;) {
        /* Slices end on block boundaries, if they are long enough, so that tiles are full. */
        int64_t room = w->slice < BLOCK ? w->slice : w->slice - first % BLOCK;
        slice s = {replication, first, min64(room, end - first)};
        for (int64_t stage = saturated(t); stage <= t->queues + 1; stage++)
            step(w, s, stage, (pair){0, 0});
        first += s.count;
    }
}

/* A lane for each of `used` replications. Each lane knows its true start, so nothing is scanned. */
static void run_across_replications(tandem *w, int64_t replication, int used, int64_t block)
{
    servers *t = &w->servers;
    const int64_t stride = t->queues + 1;
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES] = {0};
    lanes l;

    clear_tile(w->times, (int)row_within(block, t->first + t->count));
    for (int64_t stage = saturated(t); stage <= t->queues; stage++) {
        lanes_across(&l, t->replication + replication, stage, false, used, t->first, t->count,
                     block);
        for (int lane = 0; lane < used; lane++) last[lane] = clock[lane * stride + stage];
        draw_stage(t, stage, &l, w->services);
        if (stage == 0) {
            accumulate_tile(w->services, w->times, l.rows, last);
            copy_tile(w->origins, w->times, l.rows);
        } else {
            queue_moments m = {0};
            places at = place_of(t, replication, stage, stride);
            serve(t, w->times, w->services, &l, last, at, &m);
            flush_queue(t, &m, used, at);
            for (int64_t i = from; i < to; i++)
                for (int lane = 0; lane < used; lane++)
                    *record_of(t, replication + lane, i, stage) =
                        CELL(w->times, lane, t->recorded[i] % BLOCK);
        }
        for (int lane = 0; lane < used; lane++) clock[lane * stride + stage] = last[lane];
    }
    tally_response(t, w->times, origins_of(w, 0), &l, used,
                   place_of(t, replication, t->queues + 1, stride));
}

/* A lane for each of up to LANES queues with one law, for runs too short to fill a tile. The
 * recursion itself is scalar here; drawing and tallying, which cost more, are not. */
static void run_across_queues(tandem *w, int64_t replication, int64_t block)
{
    servers *t = &w->servers;
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES] = {0}, now[BLOCK] = {0};
    lanes l;

    for (int64_t stage = saturated(t), used; stage <= t->queues; stage += used) {
        used = stage > 0 ? alike(t, stage) : 1;
        lanes_across(&l, t->replication + replication, stage, true, (int)used, t->first, t->count,
                     block);
        draw_stage(t, stage, &l, w->services);
        for (int lane = 0; lane < used; lane++) {
            const int64_t *services = (const int64_t *)w->services->rows[lane / HALF] + lane % HALF;
            int64_t *arrivals = (int64_t *)w->times->rows[lane / HALF] + lane % HALF;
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
            for (int row = 0; row < l.rows; row++) CELL(w->origins, 0, row) = now[row];
        } else {
            queue_moments m = {0};
            places at = place_of(t, replication, stage, 1);
            serve(t, w->times, w->services, &l, last, at, &m);
            flush_queue(t, &m, (int)used, at);
        }
    }
    lanes_across(&l, 0, 0, true, 1, t->first, t->count, block);
    for (int row = 0; row < l.rows; row++) CELL(w->times, 0, row) = now[row];
    tally_response(t, w->times, origins_of(w, 0), &l, 1,
                   place_of(t, replication, t->queues + 1, 1));
}

/* One step of a slice that shares its run with other ranks: see step(). Call it for every stage
 * from the first to queues + 1, with an exclusive scan from `mine` to `preceding` in between. */
EXPORT void mq_tandem_step(tandem *w, int64_t stage)
{
    servers *t = &w->servers;
    *w->mine = step(w, (slice){0, t->first, t->count}, stage, *w->preceding);
}

/* All the customers of all the replications, on one rank, in whichever layout fills the lanes. */
EXPORT void mq_tandem_alone(tandem *w)
{
    const servers *t = &w->servers;
    const int64_t blocks = blocks_spanned(t->first, t->count);
    const int64_t first = t->first / BLOCK;
    /* The cost of one replication at one queue, in sixteenths of a tile. */
    const double along = 1.1 * LANES * (double)tiles_spanned(t->first, t->count);
    const double across_queues = (double)blocks * (2 + LANES / (double)min64(t->queues, LANES));

    for (int64_t replication = 0; replication < t->replications; replication += LANES) {
        int used = (int)min64(LANES, t->replications - replication);
        if ((double)blocks * LANES / used < fmin(along, across_queues)) {
            for (int64_t i = 0; i < blocks; i++)
                run_across_replications(w, replication, used, first + i);
            continue;
        }
        for (int lane = 0; lane < used; lane++) {
            if (along <= across_queues) run_along(w, replication + lane);
            else
                for (int64_t i = 0; i < blocks; i++)
                    run_across_queues(w, replication + lane, first + i);
        }
    }
}
