/* The tallies that do not ride along with a replay. */
#include "servers.h"

void tally_details(const servers *t, const tile *arrivals, const tile *services, const lanes *l,
                   const int64_t last[LANES], places at)
{
    tile one, other;
    if (t->wait_bins) {
        trace_tile(arrivals, services, l->rows, last, &one, &other, NULL);
        count_spans(&one, NULL, l, t->wait_bins + at.index * BINS, at.stride * BINS);
        count_spans(&other, NULL, l, t->delay_bins + at.index * BINS, at.stride * BINS);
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

void tally_response(const servers *t, const tile *times, const tile *origins, const lanes *l,
                    int used, places at)
{
    moments m = {0};
    tally_spans(times, origins, l, &m);
    flush_moments(&m, used, t->delays + at.index * 4, at.stride * 4);
    if (t->delay_bins)
        count_spans(times, origins, l, t->delay_bins + at.index * BINS, at.stride * BINS);
}
