/* A long series of like queues, with each lane one block later and one queue behind the lane
 * before.
 *
 * A lane then starts from the departure that its neighbour ended on a step ago, so nothing has to
 * be reduced or scanned, and a tile stays in the nearest cache for the whole series. Lane 0 takes
 * the positions 0, 1, 2 and so on, where position p is queue p % queues of tile p / queues.
 */
#include "maxplus/tandem.h"

typedef struct {
    tile times, services;
    lanes l;
    /* A queue's last departure and its sums move from lane to lane with it. */
    int64_t last[LANES];
    queue_moments sums;
    int64_t latest;                        /* no time in the tile is later */
    int64_t record[LANES], records[LANES]; /* each lane's recorded customers: the first, how many */
    int64_t recording;                     /* how many in all */
} diagonal;

/* Where a block's cells start in a tile, and how far apart they are. */
typedef struct {
    int64_t *first, spacing;
} block_cells;

INLINE block_cells cells_of(tile *t, int lane, bool by_blocks)
{
    if (by_blocks) return (block_cells){(int64_t *)t + lane * BLOCK, 1};
    return (block_cells){lane_of(t, lane), HALF};
}

INLINE void copy_cells(block_cells from, block_cells to, int64_t rows)
{
#pragma GCC unroll 8
    for (int64_t row = 0; row < rows; row++)
        to.first[row * to.spacing] = from.first[row * from.spacing];
}

void back_to_lanes(tandem *w, slice s)
{
    for (int64_t i = 0; w->by_blocks && i < tiles_spanned(s.first, s.count); i++) {
        tile blocks = w->times[i];
        for (int lane = 0; lane < LANES; lane++)
            copy_cells(cells_of(&blocks, lane, true), cells_of(w->times + i, lane, false), BLOCK);
    }
    w->by_blocks = false;
}

/* Put one block of the slice in a lane. Padding arrives with the customer before it. */
static void load_lane(const tandem *w, slice s, diagonal *d, int lane, int64_t index)
{
    const servers *t = &w->servers;
    const int64_t block = s.first / BLOCK + index * LANES + lane;
    const int64_t from = row_within(block, s.first), to = row_within(block, s.first + s.count);
    const block_cells own = cells_of(&d->times, lane, false);
    copy_cells(cells_of(w->times + index, lane, w->by_blocks), own, to);
    const int64_t time = to ? own.first[(to - 1) * HALF] : BIAS;
    for (int64_t row = to; row < BLOCK; row++) own.first[row * HALF] = time;
    d->latest = max64(d->latest, time);
    d->l.block[lane] = block, d->l.from[lane] = from, d->l.to[lane] = to;
    d->l.padded = false;
    for (int i = 0; i < LANES; i++) d->l.padded |= d->l.from[i] > 0 || d->l.to[i] < BLOCK;
    d->record[lane] = records_before(t, block * BLOCK + from);
    d->records[lane] = records_before(t, block * BLOCK + to) - d->record[lane];
    d->recording += d->records[lane];
}

/* Copy a lane's departures back to its block of the slice. */
static void store_lane(tandem *w, diagonal *d, int lane, int64_t index, bool by_blocks)
{
    copy_cells(cells_of(&d->times, lane, false), cells_of(w->times + index, lane, by_blocks), BLOCK);
    d->recording -= d->records[lane];
    d->records[lane] = 0;
}

/* Move each lane's sums on to the next lane, and start lane 0's at zero. */
INLINE void slide_moments(moments *m)
{
#pragma GCC unroll 4
    for (int order = 0; order < 4; order++)
#pragma GCC unroll 8
        for (int group = GROUPS - 1; group >= 0; group--) {
            vi64 before = {0};
            if (group) before = (vi64)m->power[group - 1][order];
            m->power[group][order] = (vf64)slide(before, (vi64)m->power[group][order]);
        }
}

/* Move each lane's queue on to the next lane, and give lane 0 this one. */
INLINE void enter(diagonal *d, int64_t stage, int64_t queues, int64_t queue, int64_t clock)
{
    vi64 before = splat_i64(BIAS + clock), latest = before;
    for (int lane = 0; lane < LANES; lane += HALF) {
        const vi64 last = load_i64(d->last + lane);
        store_i64(d->last + lane, slide(before, last));
        latest = max_i64(latest, before = last);
    }
    for (int i = 0; i < HALF; i++) d->latest = max64(d->latest, latest[i]);
    const int32_t lead = (int32_t)(stage + queue);
    for (int32_t lane = 0; lane < LANES; lane++)
        d->l.stream[lane] = (uint32_t)(lead - lane + (lane > (int32_t)queue ? (int32_t)queues : 0));
    slide_moments(&d->sums.wait);
    slide_moments(&d->sums.delay);
}

/* Each lane's queue serves that lane's block. */
INLINE void serve(servers *t, slice s, int64_t stage, diagonal *d)
{
    const bool as_doubles = stays_double(d->latest);
    coins c;
    if (as_doubles && !d->l.padded && toss(t->samplers + t->law_of[stage], t->seed, &d->l, &c)) {
        replay_coins(&d->times, &c, d->last, &d->sums);
        count_tile(t);
    } else {
        const bool all_short = draw_stage(t, stage, &d->l, &d->services);
        replay_tile(&d->times, &d->services, &d->times, &d->l, as_doubles && all_short, d->last,
                    &d->sums);
    }
    for (int lane = 0; d->recording && lane < LANES; lane++)
        for (int64_t i = d->record[lane]; i < d->record[lane] + d->records[lane]; i++)
            *record_of(t, s.replication, i, d->l.stream[lane]) =
                CELL(&d->times, lane, t->recorded[i] % BLOCK) - BIAS;
}

/* The last lane's queue has now served the whole tile: store its clock and its sums. */
INLINE void leave(const servers *t, slice s, const diagonal *d)
{
    const int64_t stage = d->l.stream[LANES - 1];
    const int64_t at = place_of(t, s.replication, stage, 0).index * 4;
    clock_of(t, s.replication)[stage] = d->last[LANES - 1] - BIAS;
    for (int order = 0; order < 4; order++) {
        t->waits[at + order] += d->sums.wait.power[GROUPS - 1][order][HALF - 1];
        t->delays[at + order] += d->sums.delay.power[GROUPS - 1][order][HALF - 1];
    }
}

void run_diagonally(tandem *w, slice s, int64_t stage, int64_t queues, bool by_blocks)
{
    servers *t = &w->servers;
    const int64_t tiles = tiles_spanned(s.first, s.count), *clock = clock_of(t, s.replication);
    diagonal d;
    INVARIANT(queues >= LANES && stage >= 1 && !detailed(t));

    /* Lanes before their first position and after their last do work that is thrown away. */
    lanes_along(&d.l, t->replication + s.replication, stage, s.first, s.count, 0);
    fill_tile(&d.times, d.l.rows = BLOCK, BIAS);
    d.sums = (queue_moments){0}, d.latest = BIAS, d.recording = 0;
    for (int lane = 0; lane < LANES; lane++)
        d.last[lane] = BIAS, d.record[lane] = d.records[lane] = 0;

    for (int64_t index = 0; index <= tiles; index++)
        for (int64_t queue = 0; queue < queues; queue++) {
            if (queue < LANES && index > 0) store_lane(w, &d, (int)queue, index - 1, by_blocks);
            if (queue < LANES && index < tiles) load_lane(w, s, &d, (int)queue, index);
            if (queue == LANES - 1 && index == tiles) break;
            enter(&d, stage, queues, queue, clock[stage + queue]);
            serve(t, s, stage, &d);
            if (queue >= LANES - 1 || index > 0) leave(t, s, &d);
        }
    w->by_blocks = by_blocks;
}
