/* The pending events, in a tournament tree. Each change takes one pass from a leaf to the root.
 *
 * tree[leaves + i] holds an event or is empty, each node above holds the earlier of its
 * two children, and so tree[1] is the next. Unlike a heap's, the pass has no branch that depends on
 * the times, which a processor would guess wrongly half of the time.
 *
 * A later event's key is its time. An event of the present instant has a negative key, made of its
 * phase and its number. A node whose children have the same key has no timer. So a tie shows at the
 * root, and costs nothing until it happens: see break_tie() in loop.c.
 */
#ifndef MQ_EVENTS_CALENDAR_H
#define MQ_EVENTS_CALENDAR_H

#include "events/simulation.h"

#define NUMBER_BITS 59

/* A value that the compiler cannot see into. It then makes each choice of a pass with a conditional
 * move, instead of merging them into a branch. GCC 9 needs x to involve no const variable. */
#define OPAQUE(x) ({ __typeof__(x) value_ = (x); __asm__("" : "+r"(value_)); value_; })

/* The order of a source's customers among events that tie. */
INLINE phase entry_phase(const simulation *s) { return s->net.mimics ? BREAKDOWNS : ENTRIES; }

INLINE int64_t instant_key(phase p, int64_t number)
{
    INVARIANT(0 <= number && number < (int64_t)1 << NUMBER_BITS);
    return INT64_MIN + ((int64_t)p << NUMBER_BITS) + number;
}

/* Later than any event. These differ, so that they do not tie. */
INLINE int64_t empty_key(int32_t slot) { return NEVER - slot; }

INLINE void set_leaf(calendar *c, int32_t slot, int64_t key, timer *t)
{
    /* In bytes, which spares a shift for each address. */
    char *const tree = (char *)c->tree;
    size_t node = (size_t)slot * sizeof(event);
    INVARIANT(slot >= c->leaves && slot < 2 * c->leaves);
    *(event *)(tree + node) = (event){key, t};
    do {
        event other = *(event *)(tree + (node ^ sizeof(event)));
        if (UNLIKELY(other.key == key)) t = NULL;
        t = OPAQUE(other.key < key ? other.timer : t);
        key = OPAQUE(min64(key, other.key));
        node = node / 2 & -sizeof(event);
        *(event *)(tree + node) = (event){key, t};
    } while (node > sizeof(event));
}

INLINE int64_t key_after(const simulation *s, int64_t delay, phase p, int64_t number)
{
    INVARIANT(delay >= 0 && delay < LATEST);
    return LIKELY(delay) ? s->now + delay : instant_key(p, number);
}

/* Give `t`, which has no event, one after `delay`. The phase and number settle a tie. */
INLINE void schedule(simulation *s, timer *t, int64_t delay, phase p, int64_t number)
{
    calendar *c = &s->calendar;
    INVARIANT(!t->slot);
    if (UNLIKELY(!c->free)) grow_calendar(s);
    t->slot = c->free_slots[--c->free];
    set_leaf(c, t->slot, key_after(s, delay, p, number), t);
}

/* Cancel the event of `from` and schedule one for `to`, which may be the same, in one pass. */
INLINE void replace(simulation *s, timer *from, timer *to, int64_t delay, phase p, int64_t number)
{
    const int32_t slot = from->slot;
    from->slot = 0, to->slot = slot;
    set_leaf(&s->calendar, slot, key_after(s, delay, p, number), to);
}

INLINE void cancel(simulation *s, timer *t)
{
    calendar *c = &s->calendar;
    set_leaf(c, t->slot, empty_key(t->slot), NULL);
    c->free_slots[c->free++] = t->slot;
    t->slot = 0;
}

/* NEVER if it has no event. */
INLINE int64_t time_until(const simulation *s, const timer *t)
{
    if (!t->slot) return NEVER;
    const int64_t key = s->calendar.tree[t->slot].key;
    return key < 0 ? 0 : key - s->now;
}

INLINE bool more_at_this_instant(const simulation *s) { return s->calendar.tree[1].key < 0; }

#endif
