/* Rates and shifts: values that change from period to period, and repeat from time 0 on. */
#include "events/calendar.h"

/* The period that the clock is in, and the ticks that are left of it. */
static int64_t period_now(const simulation *s, const schedule_spec *spec, int64_t *left)
{
    const uint64_t every = (uint64_t)spec->every, cycle = every * (uint64_t)spec->periods;
    const unsigned __int128 time = s->epoch + (uint64_t)s->now;
    const uint64_t into = time >> 64 ? (uint64_t)(time % cycle) : (uint64_t)time % cycle;
    *left = (int64_t)(every - into % every);
    return (int64_t)(into / every);
}

/* The ticks until a source's next customer. The `gap` is on the source's own clock, which runs at
 * each period's speed. So exponential gaps give a Poisson process with a varying rate. A period's
 * end belongs to the next, so nobody arrives at a time whose rate is 0. */
int64_t stretch_gap(simulation *s, const source_spec *spec, int64_t gap)
{
    const schedule_spec *rates = &spec->rates;
    int64_t left, period = period_now(s, rates, &left);
    double owed = (double)gap, delay = 0;
    if (UNLIKELY(owed > 2 * spec->cycle_gaps)) {
        const double cycles = floor(owed / spec->cycle_gaps) - 1;
        owed -= cycles * spec->cycle_gaps, delay = cycles * (double)(rates->every * rates->periods);
    }
    for (;; left = rates->every, period = period + 1 < rates->periods ? period + 1 : 0) {
        const double speed = s->net.schedules[rates->first + period];
        if (!(delay < (double)LONGEST_DRAW)) fail(s, TOO_LONG, 0);
        if (owed < speed * ((double)left - 0.5)) return (int64_t)(delay + owed / speed + 0.5);
        owed -= speed * (double)left, delay += (double)left;
        if (owed < 0) owed = 0;
    }
}

int32_t shift_now(const simulation *s, const place_spec *spec)
{
    int64_t left;
    if (!spec->shifts.periods) return (int32_t)spec->servers;
    return (int32_t)s->net.schedules[spec->shifts.first + period_now(s, &spec->shifts, &left)];
}

/* Add a place's servers on duty to their integral over time. */
void count_duty(simulation *s, int64_t place)
{
    const place_spec *spec = s->net.places + place;
    const double servers = (double)spec->queues * s->queues[spec->first_queue].on_duty;
    s->duty[place] += servers * (double)(s->now - s->shifts[place].since);
    s->shifts[place].since = s->now;
}

/* Bring a place's servers up to date. If they are already, this only schedules the next change.
 * A busy server finishes its customer, and until then `idle` may be negative. */
void change_shift(simulation *s, shift *own)
{
    const int64_t place = own - s->shifts;
    const place_spec *spec = s->net.places + place;
    const int32_t servers = shift_now(s, spec);
    count_duty(s, place);
    for (queue *q = s->queues + spec->first_queue, *end = q + spec->queues; q < end; q++) {
        const bool shared = spec->discipline == SHARING;
        const int32_t before = q->on_duty;
        if (servers == before) break;
        if (shared) share_until_now(s, q);
        q->on_duty = servers, q->idle += servers - before;
        if (spec->failure.law == NONE) q->up = servers;
        else change_crew(q, before);
        if (shared) reschedule_sharing(s, q);
        else serve_waiting(s, q);
    }
    int64_t left;
    period_now(s, &spec->shifts, &left);
    schedule(s, &own->timer, left, SHIFTS, place);
}
