/* The tallies of a line with blocking, from a tile of departures for each stage. */
#include "maxplus/line.h"

/* `yes` where the mask is -1, and `no` where it is 0. */
INLINE vi64 select_i64(vi64 mask, vi64 yes, vi64 no) { return (mask & yes) | (~mask & no); }

/* Sum the powers of a queue's waits and delays, and the ticks for which each lane held the server.
 * `padded` is a constant at each call. */
INLINE void sum_queue(const tile *arrivals, const tile *departures, const int64_t before[LANES],
                      const lanes *l, bool padded, queue_moments *m, int64_t held[LANES])
{
    const int rows = l->rows;
    for (int group = 0; group < GROUPS; group++) {
        vi64 last = load_i64(before + group * HALF), sum = {0};
        vf64 waits[4] = {{0}}, delays[4] = {{0}};
        for (int row = 0; row < rows; row++) {
            const vi64 arrival = loaded(arrivals->rows[group][row]);
            const vi64 departure = loaded(departures->rows[group][row]);
            vi64 wait = max_i64(last, arrival) - arrival, delay = departure - arrival;
            if (padded) {
                const vi64 real = real_lanes(l, group, row);
                wait &= real, delay &= real, last = select_i64(real, departure, last);
            } else {
                last = departure;
            }
            sum += delay - wait;
            add_powers(waits, to_f64(wait));
            add_higher_powers(delays, to_f64(delay));
        }
        delays[0] = to_f64(sum);
        add_group(&m->wait, group, waits);
        add_group(&m->delay, group, delays);
        store_i64(held + group * HALF, sum);
    }
}

/* Histograms, gaps and service levels. */
static void tally_costly(const servers *t, const tile *arrivals, const tile *departures,
                         const int64_t before[LANES], const lanes *l, int used, places at)
{
    tile previous, starts;
    for (int group = 0; group < GROUPS; group++) {
        vi64 last = load_i64(before + group * HALF);
        for (int row = 0, rows = l->rows; row < rows; row++) {
            previous.rows[group][row] = last;
            starts.rows[group][row] = max_i64(last, arrivals->rows[group][row]);
            last = select_i64(real_lanes(l, group, row), departures->rows[group][row], last);
        }
    }
    if (t->wait_bins) {
        count_spans(&starts, arrivals, l, t->wait_bins + at.index * BINS, at.spacing * BINS);
        count_spans(departures, arrivals, l, t->delay_bins + at.index * BINS, at.spacing * BINS);
    }
    if (t->gaps) {
        moments m = {0};
        tally_spans(departures, &previous, l, &m);
        flush_moments(&m, used, t->gaps + at.index * 4, at.spacing * 4);
    }
    if (t->levels) count_within(t, &starts, arrivals, l, at);
}

void tally_line(const line *w, const lanes *l, int used, places at)
{
    const servers *t = &w->servers;
    for (int64_t stage = 1; stage <= t->queues; stage++, at.index++) {
        const line_stage *s = w->stages + stage;
        const tile *departures = w->times + stage, *arrivals = departures - 1;
        queue_moments m = {0};
        int64_t held[LANES];
        if (l->padded) sum_queue(arrivals, departures, s->before, l, true, &m, held);
        else sum_queue(arrivals, departures, s->before, l, false, &m, held);
        flush_queue(t, &m, used, at);
        /* In whole ticks, so that a server which was never blocked gets exactly 0. */
        double pooled = 0;
        for (int lane = 0; lane < used; lane++) {
            const double blocked = (double)(held[lane] - s->work[lane]);
            if (at.spacing) w->blockeds[at.index + lane * at.spacing] += blocked;
            else pooled += blocked;
        }
        w->blockeds[at.index] += pooled;
        if (detailed(t)) tally_costly(t, arrivals, departures, s->before, l, used, at);
    }
    tally_response(t, w->times + t->queues, w->times, l, used, at);
}

void record_line(const line *w, const lanes *l, int64_t replication, int step)
{
    const servers *t = &w->servers;
    for (int lane = 0; lane < LANES && l->to[lane] && (t->records || w->paths); lane++) {
        const int64_t start = l->block[lane] * BLOCK, from = l->from[lane], to = l->to[lane];
        for (int64_t i = records_before(t, start + from);
             i < t->records && t->recorded[i] < start + to; i++)
            for (int64_t stage = 1; stage <= t->queues; stage++)
                *record_of(t, replication + lane * step, i, stage) =
                    CELL(w->times + stage, lane, t->recorded[i] - start);
        for (int64_t stage = 0; w->paths && stage <= t->queues; stage++) {
            const int64_t *cells = lane_of(w->times + stage, lane);
            int64_t *path = w->paths + stage * t->count;
            for (int64_t row = from; row < to; row++)
                path[start - t->first + row] = cells[row * HALF];
        }
    }
}
