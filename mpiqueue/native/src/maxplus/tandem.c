/* Queues in series with the lanes along one run, and the choice among the layouts. */
#include "maxplus/tandem.h"

/* Odd stages go through a slice's tiles backwards, so each starts with those still in cache. */
INLINE bool backwards(int64_t stage) { return stage & 1; }

/* The services have one tile more than they need, and an odd stage's lie one further on. So a stage
 * draws into the tile that was last read. */
INLINE tile *services_of(const tandem *w, int64_t stage, int64_t index)
{
    return w->services + index + backwards(stage);
}

/* Replace each tile's pair by that of all the tiles before it, and give that of them all. */
static pair scan_tiles(tile_pairs *pairs, int64_t tiles)
{
    pair so_far = NOBODY;
    for (int64_t i = 0; i < tiles; i++) {
        const pair own = pairs[i].tile;
        pairs[i].tile = so_far;
        so_far = compose(so_far, own);
    }
    return so_far;
}

/* A slice of more tiles than this is taken to have left the core's own cache. */
#define NEAR_TILES 16

/* Step 1 for a tile of the source's gaps. */
static pair reduce_source(const tile *gaps, int rows, int64_t before[2 * LANES])
{
    int64_t spans[LANES], finishes[LANES];
    sum_lanes(gaps, rows, spans);
    for (int lane = 0; lane < LANES; lane++) finishes[lane] = BIAS + spans[lane];
    return scan_lanes(spans, finishes, NOBODY, before);
}

static void empty_bins(tandem *w, places at)
{
    empty_into(&w->bins->waits, w->servers.wait_bins + at.index * BINS);
    empty_into(&w->bins->delays, w->servers.delay_bins + at.index * BINS);
    w->bins->tiles = 0;
}

/* If `replaying`, replay stage - 1 from the pair `preceding`. While each tile is in cache, draw and
 * reduce `stage` to `mine` if `reducing`, or tally the responses if no stage is left. */
static void step(tandem *w, slice s, int64_t stage, pair preceding, bool replaying, bool reducing)
{
    servers *t = &w->servers;
    const int64_t done = stage - 1, tiles = tiles_spanned(s.first, s.count);
    const bool serving = replaying && done > 0;
    /* Without arrivals, a slice starts with every customer at the first queue. */
    const bool filling = stage == 1 && saturated(t);
    const places at = place_of(t, s.replication, done, 0);
    int64_t *clock = clock_of(t, s.replication), last[LANES], start = BIAS;
    queue_moments m = {0};
    lanes l;

    if (w->bins->tiles) memset(w->bins, 0, sizeof *w->bins); /* left by an interruption */
    if (replaying) {
        start += apply(preceding, clock[done]);
        clock[done] = apply(*w->mine, start - BIAS);
    }
    const bool as_doubles = serving && clock[done] < DOUBLE_LIMIT - BIAS;
    for (int64_t turn = 0; turn < tiles; turn++) {
        const int64_t i = backwards(stage) ? tiles - 1 - turn : turn;
        tile *times = w->times + i, *drawn = services_of(w, stage, i);
        const tile *services = services_of(w, done, i);
        int64_t *before = w->pairs[i].lanes;
        pair *own = &w->pairs[i].tile;
        lanes_along(&l, t->replication + s.replication, stage, s.first, s.count, i);
        if (replaying) lane_starts(before, apply(*own, start), last);
        /* In the usual case, the replay itself counts into the histograms. */
        const bool binning = t->wait_bins && as_doubles && !l.padded && l.rows == BLOCK;
        if (serving && detailed(t)) tally_details(t, times, services, &l, last, at, !binning);
        if (serving && t->controls) tally_idle(t, times, services, origins_of(w, i), &l, last, at);
        if (replaying && !serving && t->controls)
            tally_source(t, services, &l, place_of(t, s.replication, t->queues + 1, 0));
        if (replaying && !serving) accumulate_tile(services, times, w->origins + i, l.rows, last);
        if (reducing) draw_stage_fetching(t, stage, &l, drawn, tiles > NEAR_TILES ? times : NULL);
        if (filling) fill_tile(times, BLOCK, BIAS);

        if (binning)
            *own = replay_and_bin(times, services, reducing ? drawn : NULL, &l, last, &m, before,
                                  w->bins);
        else if (serving && reducing)
            *own = replay_and_reduce(times, services, drawn, &l, as_doubles, last, &m, before);
        else if (serving) replay_tile(times, services, times, &l, as_doubles, last, &m);
        else if (reducing && stage) *own = reduce_tile(times, drawn, l.rows, NOBODY, before);
        else if (reducing) *own = reduce_source(drawn, l.rows, before);

        if (w->bins->tiles == MOST_BRIEF_TILES) empty_bins(w, at);
        if (stage > t->queues)
            tally_response(t, times, origins_of(w, i), &l, LANES,
                           place_of(t, s.replication, stage, 0));
    }
    if (w->bins->tiles) empty_bins(w, at);
    if (serving) {
        flush_queue(t, &m, LANES, at);
        if (reducing) t->delays[at.index * 4] += (double)w->mine->work;
        for (int64_t i = records_before(t, s.first);
             i < t->records && t->recorded[i] < s.first + s.count; i++)
            *record_of(t, s.replication, i, done) =
                cell_of(w->times, s.first, t->recorded[i]) - BIAS;
    }
    if (replaying && w->lengths) tally_lengths(w, s, done);
    const pair mine = reducing ? scan_tiles(w->pairs, tiles) : NOBODY;
    *w->mine = (pair){mine.work, mine.finish - BIAS};
}

/* Put every customer at the first queue, for the code that reads them before step() would. */
static void saturate(tandem *w, slice s)
{
    for (int64_t i = 0; i < tiles_spanned(s.first, s.count); i++)
        fill_tile(w->times + i, BLOCK, BIAS);
}

/* Whether this many queues of one law are quicker on the diagonal. It saves about a sixth of each
 * tile's time, but takes LANES - 1 steps to fill and about four to move each tile in and out. */
INLINE bool diagonal_pays(const tandem *w, slice s, int64_t queues)
{
    const servers *t = &w->servers;
    const int64_t tiles = tiles_spanned(s.first, s.count);
    if (detailed(t) || t->controls || w->lengths) return false;
    return queues >= LANES && queues * tiles > 6 * (LANES - 1 + 4 * tiles);
}

/* Take a slice through the stages [from, to), whose clocks are those just ahead of it. */
NOINLINE void run_stages(tandem *w, slice s, int64_t from, int64_t to)
{
    const servers *t = &w->servers;
    const pair none = {0, 0};
    INVARIANT(0 <= from && from <= to && to <= t->queues + 1);
    bool pending = false; /* whether the stage before has been reduced, and awaits its replay */

    if (from == 0) w->by_blocks = false;
    if (from == 0 && saturated(t)) {
        if (w->lengths) saturate(w, s), tally_lengths(w, s, 0);
        from = 1;
    }
    for (int64_t stage = from; stage < to;) {
        const int64_t end = stage + (stage ? alike_before(t, stage, to) : 1);
        if (diagonal_pays(w, s, end - stage)) {
            if (pending) step(w, s, stage, none, true, false);
            if (stage == 1 && saturated(t)) saturate(w, s);
            run_diagonally(w, s, stage, end - stage, end == to && to <= t->queues);
            stage = end, pending = false;
        } else {
            back_to_lanes(w, s);
        }
        for (; stage < end; stage++, pending = true) step(w, s, stage, none, pending, true);
    }
    if (pending || to > t->queues) step(w, s, to, none, pending, false);
}

/* One replication's selected customers through all the stages, a slice at a time. */
static void run_along(tandem *w, int64_t replication)
{
    const servers *t = &w->servers;
    for (int64_t first = t->first, end = t->first + t->count; first < end;) {
        /* Slices end on block boundaries, if they are long enough, so that tiles are full. */
        int64_t room = w->slice < BLOCK ? w->slice : w->slice - first % BLOCK;
        slice s = {replication, first, min64(room, end - first)};
        run_stages(w, s, 0, t->queues + 1);
        first += s.count;
    }
}

/* One step of the selected slice, which shares its run with other ranks. Call it for every stage
 * from the first to queues + 1, with an exclusive scan from `mine` to `preceding` in between. */
EXPORT void mq_tandem_step(tandem *w, int stage)
{
    const servers *t = &w->servers;
    const slice s = {0, t->first, t->count};
    step(w, s, stage, *w->preceding, stage > saturated(t), stage <= t->queues);
}

/* One step of a wavefront: take the selected slice, which has been through the stages before
 * `from`, through [from, to). */
EXPORT void mq_tandem_stages(tandem *w, int64_t from, int64_t to, stop_query query)
{
    INTERRUPTIBLY(query, run_stages(w, (slice){0, w->servers.first, w->servers.count}, from, to));
}

/* All the customers of all the replications, on one rank, in whichever layout fills the lanes. */
NOINLINE void run_alone(tandem *w)
{
    const servers *t = &w->servers;
    const int64_t blocks = blocks_spanned(t->first, t->count);
    const int64_t first = t->first / BLOCK;
    /* The cost of one replication at one queue, in sixteenths of a tile. */
    const double along = 1.1 * LANES * (double)tiles_spanned(t->first, t->count);
    const double across_queues = (double)blocks * (2 + LANES / (double)min64(t->queues, LANES));

    for (int64_t replication = 0; replication < t->replications; replication += LANES) {
        int used = (int)min64(LANES, t->replications - replication);
        if (!w->lengths && (double)blocks * LANES / used < fmin(along, across_queues)) {
            for (int64_t i = 0; i < blocks; i++)
                run_across_replications(w, replication, used, first + i);
            continue;
        }
        for (int lane = 0; lane < used; lane++) {
            if (w->lengths || along <= across_queues) run_along(w, replication + lane);
            else
                for (int64_t i = 0; i < blocks; i++)
                    run_across_queues(w, replication + lane, first + i);
        }
    }
}

EXPORT void mq_tandem_alone(tandem *w, stop_query query) { INTERRUPTIBLY(query, run_alone(w)); }
