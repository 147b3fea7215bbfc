/* The time that each queue of a series spends at each length, on a rank that runs alone. */
#include "common/lengths.h"
#include "maxplus/tandem.h"

/* A stage's biased times in plain order, after the `longest` that came before the slice. The
 * source has a row to itself, and the queues take turns in the other two. */
INLINE int64_t *row_of(const tandem *w, int64_t stage)
{
    return w->plain + (stage ? 1 + stage % 2 : 0) * (w->longest + w->slice);
}

/* Add to a place the time from the arrival before the slice to its last. */
static void add_lengths(const tandem *w, slice s, int64_t from, int64_t to, int64_t place)
{
    const int64_t longest = w->longest, *arrivals = row_of(w, from) + longest;
    int64_t *ticks = w->plain + 3 * (longest + w->slice);
    double *out = w->lengths + place_of(&w->servers, s.replication, place, 0).index * (longest + 1);
    mq_lengths(arrivals, row_of(w, to), s.count, arrivals[-1], longest, ticks);
    for (int64_t length = 0; length <= longest; length++)
        out[length] += (double)ticks[length], ticks[length] = 0;
}

void tally_lengths(const tandem *w, slice s, int64_t stage)
{
    const int64_t longest = w->longest, queues = w->servers.queues;
    int64_t *recent = w->recent + (s.replication * (queues + 1) + stage) * longest;
    int64_t *row = row_of(w, stage);
    lanes l;
    INVARIANT(s.count <= w->slice);
    for (int64_t i = 0; i < longest; i++) row[i] = BIAS + recent[i];
    for (int64_t index = 0; index < tiles_spanned(s.first, s.count); index++) {
        lanes_along(&l, 0, 0, s.first, s.count, index);
        unpack_tile(w->times + index, &l, s.first, row + longest);
    }
    for (int64_t i = 0, count = s.count; i < longest; i++) recent[i] = row[count + i] - BIAS;
    if (stage) add_lengths(w, s, stage - 1, stage, stage);
    if (stage == queues) add_lengths(w, s, 0, stage, queues + 1);
}
