/* Random words addressed by (seed, replication, origin, customer, visit, purpose), and the times
 * and routes that they give. Any change to these needs a new STREAM_VERSION.
 *
 * The order of events never decides which word a customer gets. So variants of a model share their
 * random numbers, and so would two runs that began from different states. The streams of mq_draw()
 * come a block at a time, which does not suit customers who overtake each other; only sources,
 * whose customers are in order, use those.
 */
#ifndef MQ_EVENTS_SAMPLE_H
#define MQ_EVENTS_SAMPLE_H

#include "events/simulation.h"

enum {
    FOR_SERVICE, FOR_PATIENCE, FOR_ROUTE, FOR_CLASS, FOR_BALANCE, FOR_DISPATCH, FOR_BAULK, FOR_ORDER,
    PURPOSES
};

/* Output `index` of SplitMix64 (Steele, Lea and Flood, 2014) seeded with `key`. The last step keeps
 * two keys that happen to lie near each other in its cycle from giving the same words. */
INLINE uint64_t derive(uint64_t key, uint64_t index)
{
    uint64_t z = key + (index + 1) * 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31) ^ key;
}

/* Visits count from 1, and include those that are turned away. A source's route is of visit 0. */
INLINE uint64_t word_for(const customer *c, int purpose)
{
    return derive(c->key, (uint64_t)c->visit * PURPOSES + (uint64_t)purpose);
}

/* One of 0 ... count - 1, equally likely. */
INLINE int64_t below(uint64_t word, int64_t count)
{
    return (int64_t)(((unsigned __int128)word * (uint64_t)count) >> 64);
}

INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

#define FRACTION_BITS 52

/* A unit exponential is a whole number of 2^-UNIT_BITS, and a mean one of 2^-MEAN_BITS ticks. */
#define UNIT_BITS 57
#define MEAN_BITS 11
#define LN_2 0x1.62e42fefa39efp-1

/* -log(1 - word / 2^64), to within 3e-9. The C library's log differs between machines, and is
 * slower. Leading zeros count the halvings, the next bits pick a piece, and a parabola covers that. */
INLINE uint64_t unit_exponential(const simulation *s, uint64_t word)
{
    const int halvings = __builtin_clzll(~word | 1);
    const uint64_t fraction = (~word | 1) << halvings << 1;
    const __typeof__(*s->logs) piece = s->logs[fraction >> (64 - LOG_BITS)];
    /* From the middle of the piece, in 2^-32 of its width. */
    const int64_t x = (int64_t)(fraction << LOG_BITS >> 32) - ((int64_t)1 << 31);
    const int64_t rest = x * (piece.slope * (int64_t)4 + (x * piece.curve >> 32)) >> 15;
    return (uint64_t)max64(halvings * (int64_t)(LN_2 * 0x1p57) + piece.value + rest, 0);
}

/* The clock keeps every mean below 2^50 ticks, so this cannot reach LONGEST_DRAW. */
INLINE uint64_t fixed_mean(double ticks) { return (uint64_t)(ticks * (1 << MEAN_BITS)); }

INLINE int64_t exponential_ticks(uint64_t unit, uint64_t mean)
{
    const int spare = UNIT_BITS + MEAN_BITS - 64;
    return (int64_t)(((unsigned __int128)unit * mean >> 64) + (1 << spare >> 1)) >> spare;
}

INLINE int64_t to_ticks(simulation *s, double x)
{
    if (UNLIKELY(!(x < (double)LONGEST_DRAW))) fail(s, TOO_LONG, 0);
    return max64((int64_t)(x + 0.5), 0);
}

INLINE bool has_more(const simulation *s, int64_t index)
{
    return s->feeds[index].position < s->net.feeds[index].length;
}

INLINE int64_t next_of(simulation *s, int64_t index)
{
    feed *f = s->feeds + index;
    if (UNLIKELY((uint64_t)(f->position - f->first) >= (uint64_t)f->count)) refill(s, index);
    return f->buffer[f->position++ - f->first];
}

/* A source's next gap, in ticks of the clock. */
INLINE int64_t next_gap(simulation *s, const source_spec *spec)
{
    const int64_t gap = next_of(s, spec->gaps);
    return spec->rates.periods ? stretch_gap(s, spec, gap) : gap;
}

INLINE int64_t time_from(simulation *s, timing t, uint64_t word)
{
    return t.feed == NONE ? sample(s, s->net.laws + t.law, word) : next_of(s, t.feed);
}

/* Draw what the service of a customer's present visit, or of its next, will need. */
INLINE void draw_for_visit(const simulation *s, customer *c, bool next)
{
    c->word = word_for(c, next * PURPOSES + FOR_SERVICE);
    c->exponential = unit_exponential(s, c->word);
}

INLINE int64_t service_time(simulation *s, const customer *c, const stage *at)
{
    INVARIANT(c->word == word_for(c, FOR_SERVICE));
    if (LIKELY(at->mean)) return exponential_ticks(c->exponential, at->mean);
    const step_spec *step = s->net.steps + at->step;
    if (step->service.law != NONE) return time_from(s, step->service, c->word);
    return step->scale == 1 ? c->size : to_ticks(s, rint((double)c->size * step->scale));
}

INLINE int32_t follow(const simulation *s, const customer *c, int64_t index, int purpose)
{
    const route_spec *route = s->net.routes + index;
    const way_spec *way = s->net.ways + route->first_way;
    if (UNLIKELY(route->cycle)) {
        const int64_t into = (int64_t)((s->epoch + (uint64_t)s->now) % (uint64_t)route->cycle);
        return (int32_t)way[into * route->ways / route->cycle].destination;
    }
    const uint64_t word = word_for(c, purpose);
    way += s->net.guides[route->first_guide + (int64_t)(word >> route->shift)];
    while (UNLIKELY(word > way->last_word)) way++;
    return (int32_t)way->destination;
}

#endif
