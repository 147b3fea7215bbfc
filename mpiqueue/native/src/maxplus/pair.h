/* The max-plus algebra of one FIFO server, which every engine's scan is made of.
 *
 * Greenberg, Schlunk and Whitt (1992), (5.2): D(k) = max(A(k), D(k - 1)) + V(k). The scan has three
 * steps. 1: reduce each part of the customers to a pair. 2: compose the pairs of the earlier parts,
 * which gives the departure before each part. 3: replay each part from that departure.
 */
#ifndef MQ_PAIR_H
#define MQ_PAIR_H

#include "common/simd.h"

/* Consecutive customers map the departure d before them to their own last: max(d + work, finish).
 * No time is negative, so a finish of 0 serves as minus infinity and (0, 0) is the identity. */
typedef struct {
    int64_t work, finish;
} pair;

/* A customer's departure, given the departure `last` of the one before. */
INLINE int64_t depart(int64_t last, int64_t arrival, int64_t service)
{
    return max64(last, arrival) + service;
}

/* The pair of `run` followed by one more customer. */
INLINE pair extend(pair run, int64_t arrival, int64_t service)
{
    return (pair){run.work + service, depart(run.finish, arrival, service)};
}

/* The last departure of `run`, given the departure `before` it. */
INLINE int64_t apply(pair run, int64_t before) { return max64(before + run.work, run.finish); }

/* The pair of `first` followed by `second`. Ticks are integers, so this is exactly associative. */
INLINE pair compose(pair first, pair second)
{
    return (pair){first.work + second.work, apply(second, first.finish)};
}

#endif
