/* The event loop, with the short path of a plain FIFO queue, which pays for no other feature. */
#include <stddef.h>

#include "common/interrupt.h"
#include "events/lines.h"
#include "events/visit.h"

#define EVENTS_PER_POLL (1 << 16)

INLINE void start_plain(simulation *s, customer *c)
{
    c->timer.status = IN_SERVICE, c->started = c->since = s->now;
}

/* A plain queue's line is linked only forwards, and `last` is stale once it is empty. */
INLINE void join_plain(simulation *s, customer *c, queue *q, stage *at)
{
    c->step = at->step, c->queue = q, c->arrived = s->now;
    c->remaining = service_time(s, c, at);
    look_ahead(s, c, at);
    at->arrived++, q->present++;
    if (q->idle) {
        q->idle--;
        start_plain(s, c);
        schedule(s, &c->timer, c->remaining, ENDS, c->number);
    } else {
        c->timer.status = WAITING, c->next = NULL;
        customer **behind = OPAQUE((customer **)((uintptr_t)q->line.last + offsetof(customer, next)));
        *OPAQUE(q->line.first ? behind : &q->line.first) = c;
        q->line.last = c;
    }
}

INLINE void leave_plain(simulation *s, customer *c, queue *q)
{
    if (LIKELY(c->number >= s->first_new)) {
        /* Its whole stay is in this call, so close_tallies() can tell the rest from these. */
        stage *at = s->stages + c->step;
        const pair x = {(double)(c->started - c->arrived), (double)(s->now - c->arrived)};
        const pair square = x * x;
        at->powers[0] += x, at->powers[1] += square;
        at->powers[2] += square * x, at->powers[3] += square * square;
        at->served++;
        if (UNLIKELY(s->within)) add_to_levels(s, c->step, c->started - c->arrived);
        if (UNLIKELY(s->wait_bins))
            add_to_bin(s->wait_bins, c->step, x[0]), add_to_bin(s->delay_bins, c->step, x[1]);
    } else {
        s->tallies[c->step].busy += (double)(s->now - c->since);
        tally_stay(s, c, SERVED);
    }
    q->present--;
    customer *next = q->line.first;
    if (next) {
        q->line.first = next->next;
        start_plain(s, next);
        replace(s, &c->timer, &next->timer, next->remaining, ENDS, next->number);
    } else {
        q->idle++;
        cancel(s, &c->timer);
    }
}

/* A customer who holds no server reaches its destination. */
static void arrive(simulation *s, customer *c)
{
    c->visit++;
    queue *q = s->entrances[c->destination];
    if (!q) q = dispatch(s, c);
    if (q->present >= q->capacity) {
        turn_away(s, c, q, LOST);
    } else if (q->plain) {
        join_plain(s, c, q, s->stages + step_at(s, c, q->place));
    } else if (q->spec->baulks && baulks(s, c, q)) {
        turn_away(s, c, q, BAULKED);
    } else {
        admit(s, c, q);
        join(s, c);
    }
}

INLINE void finish(simulation *s, customer *c)
{
    queue *q = c->queue;
    choose_way_on(s, c);
    if (LIKELY(q->plain)) {
        leave_plain(s, c, q);
    } else {
        if (s->controls) control_route(s, c);
        end_service(s, c);
        if (may_block(s, c->destination)) {
            seek_room(s, c);
            return;
        }
        vacate(s, c, SERVED);
        if (q->first_blocked) let_in(s, q);
    }
    if (c->destination == EXIT || UNLIKELY(more_at_this_instant(s) || s->stop)) {
        send_on(s, c, SERVED);
        return;
    }
    /* With nothing else at this instant, its turn to arrive would come next anyway. */
    queue *next = LIKELY(c->hop) ? c->hop->queue : NULL;
    if (LIKELY(next && next->present < next->capacity)) c->visit++, join_plain(s, c, next, c->hop->stage);
    else arrive(s, c);
}

/* A customer takes its number and its place in the source's streams, but does not enter. */
static void pass_by(simulation *s, source *from)
{
    const source_spec *spec = from->spec;
    s->stop |= ++s->customers == s->goal;
    if (spec->sizes != NONE) s->feeds[spec->sizes].position++;
    replace(s, &from->timer, &from->timer, next_gap(s, spec), entry_phase(s), from - s->sources);
}

/* A source's next customer comes, unless the sources have fallen silent. */
INLINE void enter(simulation *s, source *from)
{
    /* Arrivals past the run's end only keep the counted customers company. They must not fail it. */
    if (UNLIKELY(s->draining) && s->inside >= s->net.most_inside) s->last = s->customers;
    if (UNLIKELY(s->customers >= s->last || s->silent)) {
        if (s->skipping) pass_by(s, from);
        else cancel(s, &from->timer);
        return;
    }
    const source_spec *spec = from->spec;
    customer *c = new_customer(s);
    const int64_t ordinal = s->feeds[spec->gaps].position - 1;
    c->key = derive(from->key, (uint64_t)ordinal), c->visit = 0;
    c->class = c->first_class = (int32_t)spec->class;
    draw_for_visit(s, c, true);
    c->size = spec->sizes == NONE ? 0 : next_of(s, spec->sizes);
    c->destination = follow(s, c, spec->route, FOR_ROUTE);
    begin_journey(s, c);
    if (UNLIKELY(!has_more(s, spec->gaps))) {
        cancel(s, &from->timer);
    } else {
        const int64_t gap = next_gap(s, spec);
        replace(s, &from->timer, &from->timer, gap, entry_phase(s), from - s->sources);
        if (UNLIKELY(s->controls)) control_entry(s, c, from - s->sources, gap);
    }
    if (LIKELY(!s->net.mimics)) {
        arrive(s, c);
        return;
    }
    mimic_way(s, c, spec->route, spec->way_feed, from - s->sources, ordinal);
    send_on(s, c, SERVED);
}

static int64_t key_at_tie(const simulation *s, const timer *t)
{
    if (t->status == A_SOURCE) return instant_key(entry_phase(s), (const source *)t - s->sources);
    if (t->status == A_SHIFT) return instant_key(SHIFTS, (const shift *)t - s->shifts);
    if (t->status == A_SERVER) return instant_key(BREAKDOWNS, (const server *)t - s->servers);
    INVARIANT(t->status == IN_SERVICE || t->status == WAITING);
    return instant_key(t->status == WAITING ? ABANDONMENTS : ENDS, ((const customer *)t)->number);
}

/* The clock has reached several events at once. Give those below a node the keys of the present
 * instant, which all differ. */
static void break_tie(simulation *s, int32_t node)
{
    event *tree = s->calendar.tree;
    if (tree[node].key != s->now) return;
    if (node >= s->calendar.leaves) {
        tree[node].key = key_at_tie(s, tree[node].timer);
        return;
    }
    break_tie(s, 2 * node), break_tie(s, 2 * node + 1);
    tree[node] = tree[2 * node + (tree[2 * node + 1].key < tree[2 * node].key)];
}

/* Move the clock to the next event. That stays in the calendar, for the caller to cancel or replace.
 * At the horizon, stop there instead and give NULL. */
INLINE timer *next_event(simulation *s)
{
    const event next = s->calendar.tree[1];
    if (UNLIKELY(next.key >= s->horizon)) {
        if (s->horizon > LATEST) fail(s, next.key > NEVER - INT32_MAX ? NO_EVENTS : TOO_LONG, 0);
        s->now = s->horizon;
        return NULL;
    }
    INVARIANT(next.key < 0 ? next.timer != NULL : next.key >= s->now);
    s->now = max64(s->now, next.key);
    if (LIKELY(next.timer)) return next.timer;
    break_tie(s, 1);
    return s->calendar.tree[1].timer;
}

void run_events(simulation *s)
{
    for (uint32_t events = 1; !s->stop; events++) {
        if (UNLIKELY(events % EVENTS_PER_POLL == 0)) poll_stop();
        timer *t = next_event(s);
        if (UNLIKELY(!t)) return;
        customer *c = (customer *)t;
        if (LIKELY(t->status == IN_SERVICE)) {
            finish(s, c);
        } else if (t->status == A_SOURCE) {
            enter(s, (source *)t);
        } else {
            cancel(s, t);
            if (t->status == ARRIVING) arrive(s, c);
            else if (t->status == JOINING) join(s, c);
            else if (t->status == WAITING) abandon(s, c);
            else if (t->status == A_SHIFT) change_shift(s, (shift *)t);
            else fail_or_repair(s, (server *)t);
        }
    }
}
