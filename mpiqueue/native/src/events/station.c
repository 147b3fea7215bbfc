/* A queue with any discipline, preemption, patience or baulking.
 *
 * A customer is admitted (it takes a place), joins (it enters the line, or starts), runs and halts
 * once for each spell of service, and vacates its place and its server.
 */
#include "events/lines.h"
#include "events/visit.h"

/* Random order ranks the line by exponential times, in units of 2^-32. */
#define RANK_SHIFT (UNIT_BITS - 32)

INLINE bool shares(const queue *q) { return q->spec->discipline == SHARING; }

/* Count the time at the present length of a step or a place, and then change that length. */
void change_level(simulation *s, int64_t row, int change)
{
    level *l = s->levels + row;
    const int64_t longest = s->net.longest;
    s->lengths[row * (longest + 1) + min64(l->count, longest)] += (double)(s->now - l->since);
    l->count += change, l->since = s->now;
}

INLINE void change_present(simulation *s, const customer *c, int change)
{
    queue *q = c->queue;
    q->present += change, s->present[q->place] += change;
    INVARIANT(q->present >= 0 && q->present <= q->capacity);
    if (s->controls) control_presence(s, c, change);
    if (s->lengths) {
        change_level(s, c->step, change);
        change_level(s, s->net.n_steps + q->place, change);
    }
}

bool baulks(const simulation *s, const customer *c, const queue *q)
{
    const int64_t index = q->spec->first_baulk + min64(q->present, q->spec->baulks - 1);
    return word_for(c, FOR_BAULK) >> 1 < s->net.baulk_words[index];
}

/* Send on a customer who was not served, and holds no server. */
static void divert(simulation *s, customer *c, int64_t route, int outcome)
{
    c->destination = follow(s, c, route, FOR_ROUTE);
    draw_for_visit(s, c, true);
    if (c->destination != EXIT && --s->retries_left < 0 && s->inside > STORM_CUSTOMERS)
        fail(s, RETRY_STORM, 0);
    send_on(s, c, outcome);
}

void turn_away(simulation *s, customer *c, const queue *q, int outcome)
{
    const int32_t index = step_at(s, c, q->place);
    const step_spec *step = s->net.steps + index;
    tally *t = s->tallies + index;
    t->arrived++, t->ended[outcome]++, t->counted[outcome] += is_counted(s, c);
    if (s->detailed) note_visit(s, c, index, outcome, s->now);
    if (s->net.mimics) s->feeds[q->spec->way_feed].position++;
    /* Every arrival has its row of a trace, whether it needs it or not. */
    if (step->service.feed != NONE) s->feeds[step->service.feed].position++;
    if (step->patience.feed != NONE) s->feeds[step->patience.feed].position++;
    divert(s, c, q->spec->lost_to, outcome);
}

/* Give a customer a place in a queue that has room. It must then join(), at this instant. */
void admit(simulation *s, customer *c, queue *q)
{
    c->timer.status = JOINING, c->queue = q, c->step = step_at(s, c, q->place);
    c->arrived = s->now, c->started = NEVER, c->server = NULL;
    s->tallies[c->step].arrived++, q->joining++;
    change_present(s, c, 1);
    if (s->net.homes[c->first_class] == q->place && c->visit > 1) tally_response(s, c, SERVED);
    if (q->watched) note_load(s, q);
}

/* Put a customer in its queue's line, where its rank and tiebreak say. */
void enter_line(customer *c)
{
    queue *q = c->queue;
    c->timer.status = WAITING;
    if (in_order_of_arrival(q)) list_append(&q->line, c);
    else heap_insert(&q->line.first, c);
}

static void line_up(simulation *s, customer *c)
{
    const queue *q = c->queue;
    c->tiebreak = c->joined;
    if (q->spec->discipline == PRIORITY) {
        c->rank = s->net.steps[c->step].priority;
    } else if (q->spec->discipline == RANDOM_ORDER) {
        /* An exponential has no memory, so whenever a server looks, each is as likely to be least. */
        c->rank = q->attained + (int64_t)(unit_exponential(s, word_for(c, FOR_ORDER)) >> RANK_SHIFT);
    } else {
        c->rank = c->remaining;
    }
    enter_line(c);
}

static void leave_line(customer *c)
{
    queue *q = c->queue;
    if (in_order_of_arrival(q)) list_remove(&q->line, c);
    else heap_remove(&q->line.first, c);
}

/* Record that a customer is being served since `c->since`, and when that will end. */
void enter_service(simulation *s, customer *c)
{
    queue *q = c->queue;
    const int64_t end = c->since + c->remaining;
    c->timer.status = IN_SERVICE, q->running++, q->work += c->since;
    if (shares(q)) {
        c->rank = end, c->tiebreak = c->number;
        heap_insert(&q->serving, c);
        return;
    }
    schedule(s, &c->timer, c->remaining, ENDS, c->number);
    if (q->spec->preemption) {
        c->rank = q->spec->discipline == PRIORITY ? -s->net.steps[c->step].priority : -end;
        heap_insert(&q->serving, c);
    }
}

/* Begin a spell of service, for a customer who has a server. */
void run(simulation *s, customer *c)
{
    c->since = service_clock(s, c->queue);
    c->tiebreak = -s->sequence++; /* the latest start is the first to be preempted */
    enter_service(s, c);
    if (c->server) start_wear(s, c->server);
}

/* End a spell of service. The customer keeps its server. */
void halt(simulation *s, customer *c)
{
    queue *q = c->queue;
    const int64_t clock = service_clock(s, q), done = clock - c->since;
    INVARIANT(c->timer.status == IN_SERVICE && done >= 0);
    if (c->timer.slot) cancel(s, &c->timer);
    if (shares(q) || q->spec->preemption) heap_remove(&q->serving, c);
    s->tallies[c->step].busy += (double)done;
    q->running--, q->work -= clock;
    c->remaining -= done, c->since = clock;
    if (c->server) stop_wear(s, c->server);
}

INLINE bool has_free_server(const queue *q) { return q->idle > 0 && (!q->servers || q->first_idle); }

/* On a free server, or on that of a `victim` who has been halted. */
INLINE void start(simulation *s, customer *c, customer *victim)
{
    queue *q = c->queue;
    q->idle -= !victim;
    if (q->servers) (c->server = victim ? victim->server : take_server(q))->customer = c;
    if (victim) victim->server = NULL;
    c->started = min64(c->started, s->now);
    run(s, c);
}

INLINE void release_server(customer *c)
{
    server *v = c->server;
    c->queue->idle++;
    if (!v) return;
    v->customer = NULL, c->server = NULL;
    if (v->up && is_on_duty(v)) return_server(v);
}

/* Whom the first in line may preempt. Nobody is preempted while servers work beyond their shift, or
 * at the very instant that its service ends. */
static customer *victim_at(const simulation *s, const queue *q)
{
    customer *victim = q->serving;
    if (!victim || q->idle < 0 || victim->since + victim->remaining == s->now) return NULL;
    const int64_t worst = -victim->rank - (q->spec->discipline == PRIORITY ? 0 : s->now);
    return q->line.first->rank < worst ? victim : NULL;
}

/* Start all in the line who can. */
void serve_waiting(simulation *s, queue *q)
{
    for (customer *victim = NULL; q->line.first; victim = NULL) {
        if (!has_free_server(q) && !(victim = victim_at(s, q))) return;
        customer *c = q->spec->discipline == LIFO ? q->line.last : q->line.first;
        leave_line(c);
        if (c->timer.slot) cancel(s, &c->timer), q->impatient--;
        if (q->spec->discipline == RANDOM_ORDER) q->attained = c->rank;
        if (victim) {
            halt(s, victim);
            if (q->spec->preemption == RESTART) {
                q->work += victim->service - victim->remaining;
                victim->remaining = victim->service;
            }
            line_up(s, victim);
        }
        start(s, c, victim);
    }
}

void join(simulation *s, customer *c)
{
    queue *q = c->queue;
    const step_spec *step = s->net.steps + c->step;
    const bool impatient = step->patience.law != NONE;
    c->service = c->remaining = service_time(s, c, s->stages + c->step);
    look_ahead(s, c, s->stages + c->step);
    if (s->controls) control_service(s, c);
    c->joined = UNLIKELY(s->net.mimics) ? s->feeds[q->spec->way_feed].position++ : s->sequence++;
    q->joining--, q->work += c->service;
    if (shares(q)) {
        share_until_now(s, q);
        q->sharers++, c->started = s->now;
        run(s, c);
        reschedule_sharing(s, q);
    } else if (has_free_server(q)) {
        INVARIANT(!q->line.first);
        start(s, c, NULL);
    } else {
        line_up(s, c);
        if (q->serving) serve_waiting(s, q);
    }
    if (impatient && c->timer.status == WAITING) {
        const int64_t patience = time_from(s, step->patience, word_for(c, FOR_PATIENCE));
        schedule(s, &c->timer, patience, ABANDONMENTS, c->number);
        q->impatient++;
    } else if (step->patience.feed != NONE) {
        s->feeds[step->patience.feed].position++;
    }
    if (q->watched) note_load(s, q);
    if (q->blocked) check_deadlock(s, q);
}

/* The customer must next vacate() or be blocked. */
void end_service(simulation *s, customer *c)
{
    queue *q = c->queue;
    halt(s, c);
    /* Shared servers can overshoot the end by less than a tick each. */
    INVARIANT(c->remaining == 0 || (c->remaining < 0 && shares(q)));
    q->work -= c->remaining, c->remaining = 0, q->timed = NULL;
}

/* A customer gives up its place, and its server if it was served. The caller then sends it on, and
 * calls let_in() for the queue. */
void vacate(simulation *s, customer *c, int outcome)
{
    queue *q = c->queue;
    tally_stay(s, c, outcome);
    change_present(s, c, -1);
    if (shares(q)) {
        share_until_now(s, q);
        q->sharers--;
        reschedule_sharing(s, q);
    } else if (outcome == SERVED) {
        release_server(c);
        serve_waiting(s, q);
    }
    if (q->watched) note_load(s, q);
    if (s->net.homes[c->first_class] == q->place) {
        end_journey(s, c, SERVED);
        begin_journey(s, c);
    }
}

void abandon(simulation *s, customer *c)
{
    queue *q = c->queue;
    INVARIANT(c->started == NEVER);
    leave_line(c);
    q->impatient--, q->work -= c->remaining;
    vacate(s, c, ABANDONED);
    let_in(s, q);
    divert(s, c, q->spec->abandoned_to, ABANDONED);
}
