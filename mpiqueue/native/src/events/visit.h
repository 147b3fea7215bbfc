/* What every visit does, whatever its queue: the tallies, the choice of the way on, and leaving. */
#ifndef MQ_EVENTS_VISIT_H
#define MQ_EVENTS_VISIT_H

#include "common/tally.h"
#include "events/calendar.h"
#include "events/sample.h"

INLINE bool is_counted(const simulation *s, const customer *c)
{
    return (uint64_t)(c->number - s->counted_from) < s->counted_span;
}

/* The row of the whole network for the class in which a customer entered it. */
INLINE int64_t system_row(const simulation *s, const customer *c)
{
    return s->net.n_steps + c->first_class;
}

INLINE int32_t step_at(const simulation *s, const customer *c, int64_t place)
{
    const int32_t step = s->net.step_of[place * s->net.n_classes + c->class];
    INVARIANT(step != NONE);
    return step;
}

/* The part of the time since `then` that falls in this call. */
INLINE double spent(const simulation *s, int64_t then) { return (double)(s->now - max64(then, 0)); }

/* As bin_of(): a double's exponent and top bits number the bin. */
INLINE void add_to_bin(int64_t *bins, int64_t row, double ticks)
{
    const int64_t bin = (int64_t)(bits_of(ticks) >> (FRACTION_BITS - BIN_BITS));
    bins[row * BINS + min64(max64(bin - ((1023 << BIN_BITS) - 1), 0), BINS - 1)]++;
}

INLINE void add_time(double powers[4], int64_t *bins, int64_t row, int64_t ticks)
{
    INVARIANT(ticks >= 0);
    const double x = (double)ticks, square = x * x;
    powers[0] += x, powers[1] += square, powers[2] += square * x, powers[3] += square * square;
    if (UNLIKELY(bins)) add_to_bin(bins, row, x);
}

INLINE void add_to_levels(simulation *s, int64_t row, int64_t ticks)
{
    for (int64_t i = 0; i < s->net.n_targets; i++)
        s->within[row * s->net.n_targets + i] += ticks <= s->net.targets[i];
}

/* A customer who had a place gives it up. */
INLINE void tally_stay(simulation *s, const customer *c, int outcome)
{
    tally *t = s->tallies + c->step;
    t->ended[outcome]++, t->area += spent(s, c->arrived), t->latest = (double)s->now;
    if (UNLIKELY(s->detailed)) note_visit(s, c, c->step, outcome, c->arrived);
    if (UNLIKELY(!is_counted(s, c))) return;
    t->counted[outcome]++;
    if (outcome != SERVED) return;
    add_time(t->wait, s->wait_bins, c->step, c->started - c->arrived);
    add_time(t->delay, s->delay_bins, c->step, s->now - c->arrived);
    add_to_levels(s, c->step, c->started - c->arrived);
}

INLINE void tally_response(simulation *s, const customer *c, int outcome)
{
    if (UNLIKELY(!is_counted(s, c))) return;
    const int64_t row = system_row(s, c);
    s->tallies[row].counted[outcome]++;
    if (UNLIKELY(s->net.window)) add_to_window(s, row, outcome, c->entered, s->now - c->entered);
    if (outcome != SERVED) return;
    add_time(s->tallies[row].delay, s->delay_bins, row, s->now - c->entered);
    add_to_levels(s, row, s->now - c->entered);
}

/* A customer enters the network, or begins a cycle, and takes the next number. */
INLINE void begin_journey(simulation *s, customer *c)
{
    c->number = s->initial + s->customers++, c->entered = s->now;
    s->tallies[system_row(s, c)].arrived++;
    s->awaited += c->number < s->counted_to;
    s->retries_left += RETRIES_EACH, s->stop |= s->customers == s->goal;
}

INLINE void end_journey(simulation *s, const customer *c, int outcome)
{
    tally *t = s->tallies + system_row(s, c);
    t->ended[outcome]++, t->area += spent(s, c->entered), t->latest = (double)s->now;
    s->awaited -= c->number < s->counted_to;
    s->stop |= s->draining && !s->awaited;
}

INLINE customer *new_customer(simulation *s)
{
    if (UNLIKELY(s->inside++ >= s->net.most_inside)) fail(s, TOO_MANY, 0);
    customer *c = s->unused;
    if (UNLIKELY(!c)) return more_customers(s);
    s->unused = c->next;
    return c;
}

INLINE void leave_network(simulation *s, customer *c, int outcome)
{
    INVARIANT(!c->timer.slot);
    tally_response(s, c, outcome);
    end_journey(s, c, outcome);
    c->timer.status = UNUSED, c->next = s->unused;
    s->unused = c, s->inside--;
}

/* Send a customer who has left a queue to its destination, when its turn comes at this instant. */
INLINE void send_on(simulation *s, customer *c, int outcome)
{
    if (c->destination == EXIT) {
        leave_network(s, c, outcome);
        return;
    }
    c->timer.status = ARRIVING;
    if (LIKELY(!s->net.mimics)) c->tiebreak = c->number;
    schedule(s, &c->timer, 0, ARRIVALS, c->tiebreak);
}

/* Choose the way as the feed-forward engine does, for the customer `ordinal` of the `sender`: a
 * source, or the number of sources plus a place. */
static inline void mimic_way(simulation *s, customer *c, int64_t route, int64_t way_feed,
                             int64_t sender, int64_t ordinal)
{
    const route_spec *own = s->net.routes + route;
    const int64_t position = s->feeds[way_feed].position;
    s->feeds[way_feed].position = ordinal;
    if (own->cycle) c->destination = follow(s, c, route, FOR_ROUTE);
    else c->destination = (int32_t)s->net.ways[own->first_way + next_of(s, way_feed)].destination;
    s->feeds[way_feed].position = position;
    /* Places and senders number below 2^14 and 2^15, and far fewer than 2^30 customers can tie. */
    if (c->destination != EXIT)
        c->tiebreak = s->net.places[c->destination].order << 45 | sender << 30 | ordinal % (1 << 30);
}

/* Draw a customer's way on, and the luck of its next service, as soon as it joins a queue. Each
 * takes a long chain of instructions. Done now, no event has to wait for them. */
INLINE void look_ahead(simulation *s, customer *c, const stage *at)
{
    const hop *way = at->hops;
    if (LIKELY(way)) {
        const uint64_t word = word_for(c, FOR_ROUTE);
        for (way += at->guides[word >> at->shift]; UNLIKELY(word > way->last_word);) way++;
    }
    c->hop = way;
    draw_for_visit(s, c, true);
}

/* Settle the destination and the class of a customer whose service has ended. */
INLINE void choose_way_on(simulation *s, customer *c)
{
    if (LIKELY(c->hop)) {
        c->destination = c->hop->destination;
    } else if (UNLIKELY(s->net.mimics)) {
        const queue *q = c->queue;
        mimic_way(s, c, s->net.steps[c->step].route, q->spec->way_feed, s->net.n_sources + q->place,
                  c->joined);
    } else {
        const step_spec *step = s->net.steps + c->step;
        c->destination = follow(s, c, step->route, FOR_ROUTE);
        if (step->become != NONE) c->class = follow(s, c, step->become, FOR_CLASS);
    }
    /* Or else a closed class that goes first could keep a counted customer waiting for ever. */
    if (UNLIKELY(s->customers >= s->last) && s->net.homes[c->first_class] != NONE &&
        !is_counted(s, c))
        c->destination = EXIT;
}

INLINE bool may_block(const simulation *s, int32_t destination)
{
    if (destination == EXIT) return false;
    if (destination < s->net.n_places) return s->net.places[destination].blocks;
    return s->net.dispatchers[destination - s->net.n_places].blocks;
}

#endif
