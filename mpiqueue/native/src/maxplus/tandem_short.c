/* Queues in series with too few customers to fill a tile along one run. */
#include "maxplus/tandem.h"

/* A tile without its first rows. */
INLINE tile *from_row(tile *whole, int64_t row) { return (tile *)&whole->rows[0][row]; }

/* Turn a tile of arrivals into departures, and tally each lane apart. The lanes share their rows,
 * so the replay can pass over the padding. `as_doubles` is as in replay_tile(). */
INLINE void serve(tandem *w, const lanes *l, bool as_doubles, int64_t last[LANES], int used,
                  places at)
{
    const servers *t = &w->servers;
    tile *times = from_row(w->times, l->from[0]);
    lanes real;
    real.rows = l->rows - (int)l->from[0], real.padded = false;
    queue_moments m = {0};
    if (detailed(t)) tally_details(t, w->times, w->services, l, last, at, true);
    if (t->controls) tally_idle(t, w->times, w->services, w->origins, l, last, at);
    replay_tile(times, from_row(w->services, l->from[0]), times, &real, as_doubles, last, &m);
    flush_queue(t, &m, used, at);
}

/* A lane for each of `used` replications. Each lane knows its true start, so nothing is scanned. */
void run_across_replications(tandem *w, int64_t replication, int used, int64_t block)
{
    servers *t = &w->servers;
    const int64_t spacing = t->queues + 1;
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES];
    lanes l;

    for (int lane = 0; lane < LANES; lane++) last[lane] = BIAS;
    lanes_across(&l, t->replication + replication, 0, false, used, t->first, t->count, block);
    if (saturated(t)) fill_tile(w->times, l.rows, BIAS);
    for (int64_t stage = saturated(t); stage <= t->queues; stage++) {
        for (int lane = 0; lane < LANES; lane++) l.stream[lane] = (uint32_t)stage;
        /* No arrival is later than the last departure from the stage before. */
        int64_t latest = BIAS;
        for (int lane = 0; lane < used; lane++) {
            latest = max64(latest, last[lane]);
            latest = max64(latest, last[lane] = BIAS + clock[lane * spacing + stage]);
        }
        const bool as_doubles = draw_stage(t, stage, &l, w->services) && stays_double(latest);
        if (stage == 0 && t->controls)
            tally_source(t, w->services, &l, place_of(t, replication, spacing, spacing));
        if (stage == 0) accumulate_tile(w->services, w->times, w->origins, l.rows, last);
        else serve(w, &l, as_doubles, last, used, place_of(t, replication, stage, spacing));
        for (int64_t i = from; stage > 0 && i < to; i++)
            for (int lane = 0; lane < used; lane++)
                *record_of(t, replication + lane, i, stage) =
                    CELL(w->times, lane, t->recorded[i] % BLOCK) - BIAS;
        for (int lane = 0; lane < used; lane++) clock[lane * spacing + stage] = last[lane] - BIAS;
    }
    tally_response(t, w->times, w->origins, &l, used,
                   place_of(t, replication, t->queues + 1, spacing));
}

/* A lane for each of up to LANES queues with one law. The recursion itself is scalar here; drawing
 * and tallying, which cost more, are not. */
void run_across_queues(tandem *w, int64_t replication, int64_t block)
{
    servers *t = &w->servers;
    const int64_t from = records_before(t, block * BLOCK);
    const int64_t to = records_before(t, (block + 1) * BLOCK);
    int64_t *clock = clock_of(t, replication), last[LANES] = {0}, now[BLOCK];
    lanes l;

    for (int row = 0; row < BLOCK; row++) now[row] = BIAS;
    for (int64_t stage = saturated(t), used; stage <= t->queues; stage += used) {
        used = stage > 0 ? alike(t, stage) : 1;
        lanes_across(&l, t->replication + replication, stage, true, (int)used, t->first, t->count,
                     block);
        draw_stage(t, stage, &l, w->services);
        if (stage == 0 && t->controls)
            tally_source(t, w->services, &l, place_of(t, replication, t->queues + 1, 0));
        for (int lane = 0; lane < used; lane++) {
            const int64_t *services = lane_of(w->services, lane);
            int64_t *arrivals = lane_of(w->times, lane);
            int64_t departure = last[lane] = BIAS + clock[stage + lane];
            for (int row = 0, rows = l.rows; row < rows; row++) {
                arrivals[row * HALF] = now[row];
                now[row] = departure = depart(departure, now[row], services[row * HALF]);
            }
            clock[stage + lane] = departure - BIAS;
            for (int64_t i = from; stage > 0 && i < to; i++)
                *record_of(t, replication, i, stage + lane) = now[t->recorded[i] % BLOCK] - BIAS;
        }
        if (stage > 0) serve(w, &l, false, last, (int)used, place_of(t, replication, stage, 1));
        else
            for (int group = 0; group < GROUPS; group++)
                for (int row = 0; row < l.rows; row++)
                    w->origins->rows[group][row] = splat_i64(now[row]);
    }
    lanes_across(&l, 0, 0, true, 1, t->first, t->count, block);
    for (int row = 0; row < l.rows; row++) CELL(w->times, 0, row) = now[row];
    tally_response(t, w->times, w->origins, &l, 1, place_of(t, replication, t->queues + 1, 1));
}
