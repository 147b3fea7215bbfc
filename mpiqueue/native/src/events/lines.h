/* Lists and heaps of customers, linked through the customers themselves.
 *
 * The heaps are pairing heaps (Fredman, Sedgewick, Sleator and Tarjan, 1986), least `rank` first
 * and then least `tiebreak`. No two in a heap have both alike, so its shape never shows in a sample
 * path. `next` is the next sibling, and `previous` the one before or else the parent.
 */
#ifndef MQ_EVENTS_LINES_H
#define MQ_EVENTS_LINES_H

#include "events/simulation.h"

INLINE void list_append(list *l, customer *c)
{
    c->next = NULL, c->previous = l->last;
    *(l->last ? &l->last->next : &l->first) = c;
    l->last = c;
}

INLINE void list_remove(list *l, customer *c)
{
    *(c->previous ? &c->previous->next : &l->first) = c->next;
    *(c->next ? &c->next->previous : &l->last) = c->previous;
}

/* One heap from two, neither empty. */
INLINE customer *meld(customer *a, customer *b)
{
    INVARIANT(a->rank != b->rank || a->tiebreak != b->tiebreak);
    const bool swap = (b->rank < a->rank) | ((b->rank == a->rank) & (b->tiebreak < a->tiebreak));
    customer *root = swap ? b : a, *other = swap ? a : b;
    other->next = root->child, other->previous = root;
    if (root->child) root->child->previous = other;
    root->child = other;
    return root;
}

INLINE void heap_insert(customer **root, customer *c)
{
    c->child = NULL;
    *root = *root ? meld(*root, c) : c;
}

/* One heap from some siblings: meld them in pairs, and then the pairs from the last to the first. */
static inline customer *meld_siblings(customer *first)
{
    customer *pairs = NULL;
    while (first) {
        customer *pair = first, *second = first->next;
        first = second ? second->next : NULL;
        if (second) pair = meld(pair, second);
        pair->next = pairs, pairs = pair;
    }
    customer *root = pairs;
    for (customer *pair = root ? root->next : NULL, *later; pair; pair = later) {
        later = pair->next;
        root = meld(root, pair);
    }
    return root;
}

INLINE void heap_remove(customer **root, customer *c)
{
    customer *below = c->child ? meld_siblings(c->child) : NULL;
    if (c == *root) {
        *root = below;
        return;
    }
    *(c->previous->child == c ? &c->previous->child : &c->previous->next) = c->next;
    if (c->next) c->next->previous = c->previous;
    if (below) *root = meld(*root, below);
}

/* Whether a queue's waiting customers form a list. Otherwise they form a heap. */
INLINE bool in_order_of_arrival(const queue *q) { return q->spec->discipline <= LIFO; }

#endif
