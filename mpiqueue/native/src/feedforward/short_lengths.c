/* The time at each length in a short run, as `RoundTallies.lengths` counts it. */
#include "common/lengths.h"
#include "feedforward/pool.h"
#include "feedforward/short.h"

/* Add to `times` what mq_lengths() counts. */
static void add_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count,
                        int64_t now, int64_t longest, double *times, int64_t *ticks)
{
    memset(ticks, 0, (longest + 1) * sizeof *ticks);
    mq_lengths(arrivals, departures, count, now, longest, ticks);
    for (int64_t length = 0; length <= longest; length++) times[length] += (double)ticks[length];
}

int64_t short_lengths_words(int64_t count, int64_t longest)
{
    return 3 * (count + longest + HALF) + 1;
}

void count_lengths(const outlet *o, const int64_t *departures, bool ordered, int64_t longest,
                   int64_t *recent, double *times, int64_t *workspace)
{
    const int64_t room = o->items + longest + HALF, whole = o->offsets[o->stretches];
    int64_t *inside = workspace, *const arrivals = workspace + room, *const spare = arrivals + room;
    memcpy(inside, recent + 1, longest * sizeof *inside);
    for (int64_t stretch = 0, from = 0, to; stretch < o->stretches; stretch++, from = to) {
        to = o->offsets[stretch + 1] * o->items / whole;
        const int64_t kept = mq_network_keep(departures + from, o->arrivals + from, to - from,
                                             inside + longest, arrivals);
        if (!kept) continue;
        if (!ordered) {
            /* None of these leaves before the first of them comes. */
            const int64_t past = count_until(inside, longest, arrivals[0]);
            memcpy(spare, inside + past, (longest + kept - past) * sizeof *spare);
            sort_times(spare, longest + kept - past, inside + past);
        }
        add_lengths(arrivals, inside, kept, recent[0], longest, times + stretch * (longest + 1),
                    spare);
        recent[0] = arrivals[kept - 1], inside += kept;
    }
    memcpy(recent + 1, inside, longest * sizeof *inside);
}

void close_lengths(int64_t now, int64_t longest, int64_t *recent, double *times, int64_t *workspace)
{
    /* A station's last arrival may be later than the last from outside. */
    const int64_t until = max64(now, recent[0]);
    memcpy(workspace, recent + 1, longest * sizeof *workspace);
    workspace[longest] = INT64_MAX;
    add_lengths(&until, workspace, 1, recent[0], longest, times, workspace + longest + 1);
    for (int64_t k = 0; k <= longest; k++) recent[k] = max64(recent[k] - now, 0);
}
