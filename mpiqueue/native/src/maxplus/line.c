/* The recursion of a line with blocking, with the lanes side by side or one after the other. */
#include "maxplus/line.h"

#define EACH_GROUP(group) _Pragma("GCC unroll 8") for (int group = 0; group < GROUPS; group++)

INLINE bool has_source(const line *w) { return w->servers.law_of[0] >= 0; }

/* Take in the states of `used` lanes. The rings have `across` lanes, and the spare ones copy. */
static void load_states(line *w, const int64_t *states, int used, int across)
{
    int64_t *ring = w->rings, column = w->servers.queues + 1;
    for (int64_t stage = 0; stage <= w->servers.queues; stage++) {
        line_stage *s = w->stages + stage;
        s->capacity = w->capacities[stage], s->ring = ring, s->oldest = 0;
        for (int lane = 0; lane < across; lane++) {
            const int64_t *state = states + (lane < used ? lane : 0) * w->width;
            s->last[lane] = state[stage];
            for (int64_t i = 0; i < s->capacity; i++) ring[i * across + lane] = state[column + i];
        }
        ring += s->capacity * across, column += s->capacity;
    }
    INVARIANT(column == w->width && !w->capacities[0] && !w->capacities[1]);
}

/* The slot so many after the ring's oldest, where `ahead` is at most the capacity. */
INLINE int64_t slot_of(const line_stage *s, int64_t ahead)
{
    const int64_t slot = s->oldest + ahead;
    return slot < s->capacity ? slot : slot - s->capacity;
}

static void store_states(const line *w, int64_t *states, int used, int across)
{
    for (int lane = 0; lane < used; lane++) {
        int64_t *state = states + lane * w->width, *recent = state + w->servers.queues + 1;
        for (int64_t stage = 0; stage <= w->servers.queues; stage++) {
            const line_stage *s = w->stages + stage;
            state[stage] = s->last[lane];
            for (int64_t i = 0; i < s->capacity; i++)
                *recent++ = max64(s->ring[slot_of(s, i) * across + lane], state[stage - 1]);
        }
    }
}

static void draw_stages(line *w, lanes *l)
{
    for (int64_t stage = !has_source(w); stage <= w->servers.queues; stage++) {
        for (int lane = 0; lane < LANES; lane++) l->stream[lane] = (uint32_t)stage;
        draw_stage(&w->servers, stage, l, w->times + stage);
        if (stage && w->blockeds) sum_lanes(w->times + stage, l->rows, w->stages[stage].work);
    }
}

/* One customer of each lane through all the stages. `served` rows of the tile came before it. */
INLINE void serve_row(line *w, int row, int served, bool is_first)
{
    const int64_t queues = w->servers.queues, ahead = has_source(w) ? 0 : 1;
    const line_stage *s = w->stages;
    tile *own = w->times;
    vi64 time[GROUPS];
    EACH_GROUP(group) {
        time[group] = is_first ? load_i64(s[ahead].last + group * HALF)
                               : own[ahead].rows[group][row - 1];
        if (!ahead) time[group] += own->rows[group][row];
        own->rows[group][row] = time[group];
    }
    for (int64_t stage = 1; stage <= queues; stage++) {
        s++, own++;
        EACH_GROUP(group) {
            vi64 last = is_first ? load_i64(s->last + group * HALF) : own->rows[group][row - 1];
            time[group] = max_i64(time[group], last) + own->rows[group][row];
            __builtin_prefetch(&own->rows[group][row + 2]);
        }
        const int64_t capacity = s[1].capacity;
        if (capacity > served) {
            const int64_t *room = s[1].ring + slot_of(s + 1, served) * LANES;
            EACH_GROUP(group) time[group] = max_i64(time[group], load_i64(room + group * HALF));
        } else if (capacity) {
            const int64_t earlier = row - capacity;
            EACH_GROUP(group) time[group] = max_i64(time[group], own[1].rows[group][earlier]);
        }
        EACH_GROUP(group) own->rows[group][row] = time[group];
    }
}

/* Serve the rows [from, to) of every lane, each from its own state. */
static void serve_side_by_side(line *w, int from, int to)
{
    serve_row(w, from, 0, true);
    for (int row = from + 1; row < to; row++) serve_row(w, row, row - from, false);
    for (int64_t stage = 0; stage <= w->servers.queues; stage++) {
        line_stage *s = w->stages + stage;
        const tile *own = w->times + stage;
        memcpy(s->before, s->last, sizeof s->last);
        EACH_GROUP(group) store_i64(s->last + group * HALF, own->rows[group][to - 1]);
        for (int64_t row = max64(from, to - s->capacity); row < to; row++) {
            int64_t *slot = s->ring + s->oldest * LANES;
            EACH_GROUP(group) store_i64(slot + group * HALF, own->rows[group][row]);
            s->oldest = slot_of(s, 1);
        }
    }
}

/* serve_row() for the customer of one lane whose first `cell` this is, and the state in lane 0. */
INLINE void serve_one(const line *w, int64_t *cell, int64_t served, bool is_first)
{
    const int64_t queues = w->servers.queues, apart = sizeof(tile) / sizeof *cell;
    const line_stage *s = w->stages;
    int64_t time = has_source(w) ? (is_first ? s[0].last[0] : cell[-HALF]) + *cell
                                 : (is_first ? s[1].last[0] : cell[apart - HALF]);
    *cell = time;
    for (int64_t stage = 1; stage <= queues; stage++) {
        s++, cell += apart;
        const int64_t capacity = s[1].capacity;
        int64_t earliest = (is_first ? s->last[0] : cell[-HALF]) + *cell;
        if (capacity > served) earliest = max64(earliest, s[1].ring[slot_of(s + 1, served)]);
        else if (capacity) earliest = max64(earliest, cell[apart - capacity * HALF]);
        __builtin_prefetch(cell + 2 * HALF);
        /* Only this step has to wait for the stage before. */
        *cell = time = max64(time + *cell, earliest);
    }
}

/* Serve a tile whose lanes are consecutive blocks of one run, from the state in lane 0. */
static void serve_in_turn(line *w, const lanes *l)
{
    for (int lane = 0; lane < LANES && l->to[lane]; lane++) {
        const int64_t from = l->from[lane], to = l->to[lane];
        int64_t *cells = lane_of(w->times, lane);
        serve_one(w, cells + from * HALF, 0, true);
        for (int64_t row = from + 1; row < to; row++)
            serve_one(w, cells + row * HALF, row - from, false);
        for (int64_t stage = 0; stage <= w->servers.queues; stage++) {
            line_stage *s = w->stages + stage;
            cells = lane_of(w->times + stage, lane);
            s->before[lane] = s->last[0], s->last[0] = cells[(to - 1) * HALF];
            for (int64_t row = max64(from, to - s->capacity); row < to; row++)
                s->ring[s->oldest] = cells[row * HALF], s->oldest = slot_of(s, 1);
        }
    }
}

/* Customers [first, first + count) of one replication, with no guess. */
static void run_in_turn(line *w, int64_t *state, int64_t replication, int64_t first, int64_t count)
{
    const servers *t = &w->servers;
    lanes l;
    load_states(w, state, 1, 1);
    for (int64_t index = 0; index < tiles_spanned(first, count); index++) {
        lanes_along(&l, t->replication + replication, 0, first, count, index);
        draw_stages(w, &l);
        serve_in_turn(w, &l);
        if (!w->blockeds) continue;
        tally_line(w, &l, LANES, place_of(t, replication, 1, 0));
        record_line(w, &l, replication, 0);
    }
    store_states(w, state, 1, 1);
}

/* The same customers of `used` replications, with a lane for each. */
static void run_side_by_side(line *w, int64_t *states, int64_t replication, int used,
                             int64_t first, int64_t count)
{
    const servers *t = &w->servers;
    lanes l;
    load_states(w, states, used, LANES);
    for (int64_t i = 0; i < blocks_spanned(first, count); i++) {
        lanes_across(&l, t->replication + replication, 0, false, used, first, count,
                     first / BLOCK + i);
        draw_stages(w, &l);
        serve_side_by_side(w, (int)l.from[0], l.rows);
        if (!w->blockeds) continue;
        tally_line(w, &l, used, place_of(t, replication, 1, t->queues + 1));
        record_line(w, &l, replication, 1);
    }
    store_states(w, states, used, LANES);
}

/* A customer takes about this many times as long in turn as in one of 16 full lanes. */
#define IN_TURN 4

NOINLINE void run_replications(line *w, int64_t *states, int64_t first, int64_t count)
{
    const int64_t replications = w->servers.replications;
    for (int64_t replication = 0; replication < replications; replication += LANES) {
        const int used = (int)min64(LANES, replications - replication);
        int64_t *own = states + replication * w->width;
        if (used * IN_TURN * tiles_spanned(first, count) > blocks_spanned(first, count) && used > 1)
            run_side_by_side(w, own, replication, used, first, count);
        else
            for (int i = 0; i < used; i++)
                run_in_turn(w, own + i * w->width, replication + i, first, count);
    }
}

/* Move states [replication] on by some customers. Nothing is tallied if `blockeds` is NULL. */
EXPORT void mq_line_run(line *w, int64_t *states, int64_t first, int64_t count, stop_query query)
{
    INTERRUPTIBLY(query, run_replications(w, states, first, count));
}

NOINLINE void run_segments(line *w, int64_t *states, const int64_t *blocks, int64_t count)
{
    const servers *t = &w->servers;
    lanes l;
    lanes_along(&l, t->replication, 0, 0, LANES * BLOCK, 0);
    load_states(w, states, LANES, LANES);
    for (int64_t i = 0; i < count; i++) {
        for (int lane = 0; lane < LANES; lane++) l.block[lane] = blocks[lane] + i;
        draw_stages(w, &l);
        serve_side_by_side(w, 0, BLOCK);
        if (!w->blockeds) continue;
        tally_line(w, &l, LANES, place_of(t, 0, 1, 0));
        record_line(w, &l, 0, 0);
    }
    store_states(w, states, LANES, LANES);
}

/* Move states [lane] of one replication on by `count` blocks each, from the rising `blocks`. */
EXPORT void mq_line_segments(line *w, int64_t *states, const int64_t *blocks, int64_t count,
                             stop_query query)
{
    INTERRUPTIBLY(query, run_segments(w, states, blocks, count));
}
