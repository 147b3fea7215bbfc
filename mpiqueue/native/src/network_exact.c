/* Stations simulated exactly: by the max-plus scan, or by full state matching. */
#include "network.h"

/* One server with unlimited room. Reduce the customers to a pair. */
EXPORT void mq_network_reduce(const int64_t *arrivals, const int64_t *services, int64_t count,
                              pair *out)
{
    const int64_t part = count / ABREAST;
    pair runs[ABREAST] = {{0}}, all = {0};
    for (int64_t i = 0; i < part; i++)
        EACH_ABREAST(j) {
            int64_t service = services[j * part + i];
            runs[j].work += service;
            runs[j].finish = max64(runs[j].finish, arrivals[j * part + i]) + service;
        }
    EACH_ABREAST(j) all = compose(all, runs[j]);
    for (int64_t i = part * ABREAST; i < count; i++)
        all = compose(all, (pair){services[i], arrivals[i] + services[i]});
    *out = all;
}

/* Replay them after the departure `last`, and give the last of theirs. */
EXPORT int64_t mq_network_replay(const int64_t *arrivals, const int64_t *services, int64_t count,
                                 int64_t last, int64_t *departures)
{
    for (int64_t i = 0; i < count; i++)
        departures[i] = last = max64(last, arrivals[i]) + services[i];
    return last;
}

/* Full state matching. A state is the latest `width` departure times of the customers let in, in
 * rising order, with 0 for those that are past. `width` is the capacity, or else the servers: a
 * customer fits if the oldest is past, and starts when all but servers - 1 are. While a batch
 * runs, its state is the end of a growing list, and `top` points just beyond it. */

INLINE int64_t admit_single(int64_t **top, int64_t *last, int64_t width, int64_t arrival,
                            int64_t service)
{
    int64_t departure = max64(*last, arrival) + service;
    int64_t full = (arrival - (*top)[-width]) >> 63;
    **top = departure;
    *top += 1 + full;
    departure |= full;
    *last = max64(*last, departure);
    return departure;
}

INLINE int64_t admit_several(int64_t **top, const batches *s, int64_t arrival, int64_t service)
{
    int64_t *end = *top, *busy = end - s->servers + 1;
    if (s->capacity && end[-s->width] > arrival) return LOST;
    const int64_t departure = max64(busy[-1], arrival) + service;
    int64_t later = departure;
    if (s->servers <= 24) {
        for (; busy < end; busy++) {
            int64_t other = *busy;
            *busy = min64(other, later);
            later = max64(other, later);
        }
    } else {
        for (int64_t left = s->servers; left > 1; left -= left / 2)
            busy += choose(busy[left / 2 - 1] <= departure, left / 2, 0);
        memmove(busy + 1, busy, (end - busy) * sizeof *busy);
    }
    *busy = later;
    ++*top;
    return departure;
}

/* Set a batch's start from the final state before it, and say whether that changed it. */
static bool restart(const batches *s, int64_t batch)
{
    const int64_t width = s->width, now = s->arrivals[s->cuts[batch]];
    const int64_t *handed = s->finals + batch * width;
    int64_t *start = s->starts + batch * width, changes = 0;
    for (int64_t i = 0; i < width; i++) {
        int64_t time = handed[i] > now ? handed[i] : 0;
        changes |= time ^ start[i];
        start[i] = time;
    }
    return changes;
}

INLINE int64_t *begin(const batches *s, int64_t batch, int64_t *list)
{
    memcpy(list, s->starts + batch * s->width, s->width * sizeof *list);
    return list + s->width;
}

/* Run a batch on from customer `from`. When `correcting`, stop once it joins its earlier path,
 * which is when all who fared differently on the two have left: `until` is that time so far. */
INLINE void finish(const batches *s, int64_t batch, int64_t from, int64_t *top, bool single,
                   bool correcting, int64_t until)
{
    const batches own = *s;
    const int64_t to = own.cuts[batch + 1];
    int64_t last = top[-1];
    for (int64_t i = from; i < to; i++) {
        int64_t arrival = own.arrivals[i], service = own.services[i];
        if (correcting && arrival >= until) return;
        int64_t departure = single ? admit_single(&top, &last, own.width, arrival, service)
                                   : admit_several(&top, &own, arrival, service);
        if (correcting) {
            int64_t earlier = own.departures[i];
            until = max64(until, choose(departure != earlier, max64(departure, earlier), 0));
        }
        own.departures[i] = departure;
    }
    memcpy(own.finals + (batch + 1) * own.width, top - own.width, own.width * sizeof *top);
}

/* Batches differ in length by at most one. */
static void run_abreast(const batches *s, int64_t batch)
{
    const int64_t width = s->width, *cuts = s->cuts + batch, length = cuts[1] - cuts[0] - 1;
    const int64_t *restrict arrivals = s->arrivals, *restrict services = s->services;
    int64_t *restrict departures = s->departures;
    int64_t *top[ABREAST], last[ABREAST], from[ABREAST];
    EACH_ABREAST(j) {
        top[j] = begin(s, batch + j, s->scratch + j * (width + length + 3));
        last[j] = top[j][-1];
        from[j] = cuts[j];
    }
    for (int64_t i = 0; i < length; i++)
        EACH_ABREAST(j) {
            int64_t at = from[j] + i;
            departures[at] = admit_single(top + j, last + j, width, arrivals[at], services[at]);
        }
    EACH_ABREAST(j) finish(s, batch + j, from[j] + length, top[j], true, false, 0);
}

/* The first pass, from whatever `finals` holds as guesses. */
EXPORT void mq_network_exact_guess(const batches *s)
{
    int64_t batch = 0;
    for (int64_t i = 0; i < s->count; i++) restart(s, i);
    for (; s->servers == 1 && batch + ABREAST <= s->count; batch += ABREAST) run_abreast(s, batch);
    for (; batch < s->count; batch++) {
        int64_t *top = begin(s, batch, s->scratch);
        if (s->servers == 1) finish(s, batch, s->cuts[batch], top, true, false, 0);
        else finish(s, batch, s->cuts[batch], top, false, false, 0);
    }
}

/* Correct the batches whose start has changed, and count them. Going backwards, each sees what
 * the pass before left, as on P processors. A `sweep` goes forwards, and so settles them all. */
static int64_t correct(const batches *s, bool sweep)
{
    int64_t corrected = 0;
    for (int64_t i = 0; i < s->count; i++) {
        const int64_t batch = sweep ? i : s->count - 1 - i;
        const int64_t *latest = s->starts + (batch + 1) * s->width - 1, before = *latest;
        if (!restart(s, batch)) continue;
        int64_t *top = begin(s, batch, s->scratch), until = max64(before, *latest);
        if (s->servers == 1) finish(s, batch, s->cuts[batch], top, true, true, until);
        else finish(s, batch, s->cuts[batch], top, false, true, until);
        corrected++;
    }
    return corrected;
}

EXPORT int64_t mq_network_exact_correct(const batches *s) { return correct(s, false); }
EXPORT int64_t mq_network_exact_sweep(const batches *s) { return correct(s, true); }

/* Mark the settled batches whose start is not what the first pass handed them as `guesses`, and
 * copy who is inside after the last customer to `final`. Gives whether any began with someone. */
EXPORT int64_t mq_network_exact_review(const batches *s, const int64_t *guesses, int64_t *missed,
                                       int64_t *final)
{
    const int64_t width = s->width, *last = s->finals + s->count * width;
    bool occupied = false;
    for (int64_t batch = s->opening; batch < s->count; batch++) {
        const int64_t now = s->arrivals[s->cuts[batch]];
        int64_t changes = 0;
        for (int64_t i = batch * width; i < (batch + 1) * width; i++)
            changes |= (guesses[i] > now ? guesses[i] : 0) ^ s->starts[i];
        missed[batch] = changes != 0;
        occupied |= s->starts[(batch + 1) * width - 1] != 0;
    }
    for (int64_t i = 0; final && i < width; i++)
        final[i] = last[i] > s->arrivals[s->cuts[s->count] - 1] ? last[i] : 0;
    return occupied;
}
