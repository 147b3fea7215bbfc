/* Servers that break down. A customer stays with its server through the repair, and then resumes.
 *
 * A server's time to failure runs always, or only while it serves: while it *wears*. Of those that
 * are idle, the one that has been so for longest takes the next customer.
 */
#include "common/interrupt.h"
#include "events/calendar.h"
#include "events/sample.h"

enum { FOR_FAILURE, FOR_REPAIR };

static void remove_idle(server *v)
{
    queue *q = v->queue;
    *(v->previous_idle ? &v->previous_idle->next_idle : &q->first_idle) = v->next_idle;
    *(v->next_idle ? &v->next_idle->previous_idle : &q->last_idle) = v->previous_idle;
    v->previous_idle = v->next_idle = NULL;
}

server *take_server(queue *q)
{
    server *v = q->first_idle;
    remove_idle(v);
    return v;
}

void return_server(server *v)
{
    queue *q = v->queue;
    INVARIANT(v->up && !v->customer);
    v->previous_idle = q->last_idle;
    *(q->last_idle ? &q->last_idle->next_idle : &q->first_idle) = v;
    q->last_idle = v;
}

/* Call this when the servers on duty have changed from so many. */
void change_crew(queue *q, int32_t before)
{
    const bool more = q->on_duty > before;
    for (int64_t i = min64(before, q->on_duty); i < max64(before, q->on_duty); i++) {
        server *v = q->servers + i;
        if (!v->up) continue;
        q->up += more ? 1 : -1;
        if (!v->customer && q->spec->discipline != SHARING) (more ? return_server : remove_idle)(v);
    }
}

/* Addressed by the server's number in its place, and by how often it has failed. */
static int64_t time_for(simulation *s, const server *v, timing t, int purpose)
{
    const place_spec *spec = v->queue->spec;
    const uint64_t number = (uint64_t)(v - s->servers - spec->first_server);
    const uint64_t key = derive(derive(s->key, (uint64_t)spec->origin), number);
    return time_from(s, t, derive(key, 2 * (uint64_t)v->failures + (uint64_t)purpose));
}

static void set_timer(simulation *s, server *v, int64_t delay)
{
    if (delay != NEVER) schedule(s, &v->timer, delay, BREAKDOWNS, v - s->servers);
}

/* A server is as good as new. Once a trace of failures has run out, it never fails again. */
void renew(simulation *s, server *v)
{
    const place_spec *spec = v->queue->spec;
    const bool ended = spec->failure.feed != NONE && !has_more(s, spec->failure.feed);
    v->up = true, v->remaining = ended ? NEVER : time_for(s, v, spec->failure, FOR_FAILURE);
    if (spec->fails_when_idle) set_timer(s, v, v->remaining);
}

/* Take a server with no customer and no timer through the breakdowns that are over within so many
 * ticks. The calendar would do the same, but several times more slowly. */
void pass_breakdowns(simulation *s, server *v, int64_t ticks)
{
    const place_spec *spec = v->queue->spec;
    if (!spec->fails_when_idle || (!v->up && v->remaining >= ticks)) return;
    if (!v->up) v->up = true, v->remaining += time_for(s, v, spec->failure, FOR_FAILURE);
    while (v->remaining < ticks) {
        const int64_t repaired = v->remaining + time_for(s, v, spec->repair, FOR_REPAIR);
        if (repaired >= ticks) return;
        if (++v->failures % (1 << 16) == 0) poll_stop();
        v->remaining = repaired + time_for(s, v, spec->failure, FOR_FAILURE);
    }
}

void start_wear(simulation *s, server *v)
{
    INVARIANT(v->up);
    if (!v->queue->spec->fails_when_idle) set_timer(s, v, v->remaining);
}

void stop_wear(simulation *s, server *v)
{
    if (v->queue->spec->fails_when_idle || !v->up || !v->timer.slot) return;
    v->remaining = time_until(s, &v->timer);
    cancel(s, &v->timer);
}

void fail_or_repair(simulation *s, server *v)
{
    queue *q = v->queue;
    customer *c = v->customer;
    const bool shared = q->spec->discipline == SHARING;
    const bool listed = !c && !shared && is_on_duty(v); /* among the idle, while it is up */
    if (shared) share_until_now(s, q);
    if (v->up) {
        v->up = false, v->since = s->now, q->up -= is_on_duty(v);
        set_timer(s, v, time_for(s, v, q->spec->repair, FOR_REPAIR));
        v->failures++;
        if (listed) remove_idle(v);
        if (c && c->timer.status == IN_SERVICE) halt(s, c), c->timer.status = INTERRUPTED;
    } else {
        s->downtime[q->place] += (double)(s->now - v->since), q->up += is_on_duty(v);
        renew(s, v);
        if (listed) return_server(v);
        if (c && c->timer.status == INTERRUPTED) run(s, c);
        serve_waiting(s, q);
    }
    if (shared) reschedule_sharing(s, q);
}
