/* Processor sharing, in whole ticks.
 *
 * With c servers and n > c customers, each tick does c ticks of work. Whenever that adds up to a
 * tick for each customer, `attained` goes up by one, and the rest is carried over. So no work is
 * lost to rounding. All attain service alike, so they end in the order of their `rank`: what had
 * been attained when they joined, plus their service time. Only the first is in the calendar.
 * A blocked customer keeps its share.
 */
#include "events/calendar.h"

/* Call this before the customers or the servers change. Calling it more often changes nothing. */
void share_until_now(simulation *s, queue *q)
{
    int64_t work = s->now - q->updated;
    q->updated = s->now;
    if (q->sharers <= q->up) {
        q->attained += work;
        return;
    }
    if (__builtin_mul_overflow(work, q->up, &work) || work > LATEST) fail(s, TOO_LONG, 0);
    work += q->spare_work;
    q->attained += work / q->sharers, q->spare_work = work % q->sharers;
}

/* Call this after they have changed. */
void reschedule_sharing(simulation *s, queue *q)
{
    INVARIANT(q->updated == s->now);
    if (q->sharers <= q->up || !q->sharers) q->spare_work = 0;
    else if (q->spare_work >= q->sharers) share_until_now(s, q);
    if (q->timed) cancel(s, &q->timed->timer);
    customer *c = q->timed = q->up ? q->serving : NULL;
    if (q->spec->failure.law != NONE && !q->spec->fails_when_idle) {
        server *only = q->servers;
        if (c && !only->timer.slot) start_wear(s, only);
        if (!c) stop_wear(s, only);
    }
    if (!c) return;
    int64_t delay = c->rank - q->attained;
    if (q->sharers > q->up) {
        if (__builtin_mul_overflow(delay, q->sharers, &delay) || delay > LATEST / 2)
            fail(s, TOO_LONG, 0);
        delay -= q->spare_work;
        if (q->up > 1) delay = (delay + q->up - 1) / q->up;
    }
    schedule(s, &c->timer, max64(delay, 0), ENDS, c->number);
}
