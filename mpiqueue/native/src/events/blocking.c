/* Blocking after service, and the deadlocks that it can cause.
 *
 * A customer bound for a station that blocks takes its place there as its service ends, or as soon
 * after as there is room, so that nobody can slip in between. It joins the line with the other
 * arrivals of that instant.
 */
#include "events/lines.h"
#include "events/visit.h"

/* From the customer's own queue to one that has room. */
static void move(simulation *s, customer *c, queue *target)
{
    vacate(s, c, SERVED);
    admit(s, c, target);
    schedule(s, &c->timer, 0, ARRIVALS, c->number);
}

void block(customer *c, queue *target)
{
    c->timer.status = BLOCKED, c->target = target, c->next_blocked = NULL;
    *(target->first_blocked ? &target->last_blocked->next_blocked : &target->first_blocked) = c;
    target->last_blocked = c;
    list_append(&c->queue->held, c);
    c->queue->blocked++;
}

/* A customer whose service has ended looks for room at a destination that may block. */
void seek_room(simulation *s, customer *c)
{
    queue *own = c->queue;
    c->visit++;
    queue *target = dispatch(s, c);
    const bool full = target->present >= target->capacity, lost = full && !target->spec->blocks;
    if (lost || (target->spec->baulks && baulks(s, c, target))) {
        vacate(s, c, SERVED);
        turn_away(s, c, target, lost ? LOST : BAULKED);
    } else if (!full) {
        move(s, c, target);
    } else {
        block(c, target);
        if (own->spec->discipline == SHARING) reschedule_sharing(s, own);
        else serve_waiting(s, own); /* its end may have put off a preemption */
        if (own->watched) note_load(s, own);
        check_deadlock(s, own);
    }
    let_in(s, own);
}

/* Give a place that has come free to the first who was blocked. That frees one upstream in turn. */
void let_in(simulation *s, queue *q)
{
    while (q->first_blocked && q->present < q->capacity) {
        customer *c = q->first_blocked;
        queue *upstream = c->queue;
        q->first_blocked = c->next_blocked;
        list_remove(&upstream->held, c);
        upstream->blocked--;
        s->tallies[c->step].blocked += (double)(service_clock(s, upstream) - c->since);
        move(s, c, q);
        q = upstream;
    }
}

/* Whether nobody can leave a queue until one of its blocked customers does. */
static bool stuck(const queue *q)
{
    if (q->impatient || q->joining) return false;
    return q->blocked == q->present || (q->blocked == q->spec->servers && !q->sharers);
}

/* Fail if a queue is stuck, and so is every queue that it waits for, directly or not. A deadlock
 * can form only as a customer is blocked or joins, and then includes that customer's queue. */
void check_deadlock(simulation *s, queue *q)
{
    if (!s->net.can_deadlock || !q->first_blocked || !stuck(q)) return;
    int64_t count = 0;
    bool deadlock = true;
    s->reached[count++] = q, q->seen = true;
    for (int64_t i = 0; deadlock && i < count; i++)
        for (const customer *c = s->reached[i]->held.first; deadlock && c; c = c->next) {
            if (c->target->seen) continue;
            s->reached[count++] = c->target, c->target->seen = true;
            deadlock = stuck(c->target);
        }
    if (deadlock) fail(s, DEADLOCK, 0);
    while (count--) s->reached[count]->seen = false;
}
