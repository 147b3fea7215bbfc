/* The times at which many servers fall free, from which the earliest is taken again and again.
 *
 * A heap would order them all, at a dozen dependent steps for each customer. Here only the next few
 * are in order, and the rest lie in no order at all. When those few run out, one pass over the rest
 * picks the next ones. Servers that are already idle are all alike, so they are not even sorted.
 */
#ifndef MQ_POOL_H
#define MQ_POOL_H

#include "feedforward/network.h"

typedef struct {
    int64_t *next, *end;   /* the times before `limit`, in rising order */
    int64_t *later, *top;  /* the others */
    int64_t limit, servers;
    int64_t *soon, *spare; /* room for `next`, and for sorting */
    double spacing;        /* about how many ticks apart the next times are */
    int64_t idle;          /* how many were idle at the last pass */
} pool;

/* The words of `space` that a pool needs. */
INLINE int64_t pool_words(int64_t servers) { return 3 * (servers + HALF); }

/* A pool of `servers` rising times, which are copied. `gap` is about the time between arrivals. */
pool pool_of(const int64_t *times, int64_t servers, double gap, int64_t *space);

/* Put the next times in order, once there are none. Any up to `now` become `now`. */
void pool_refill(pool *p, int64_t now);

/* Write all the times in rising order, with any up to `now` as `now`. It uses up the pool. */
void pool_list(pool *p, int64_t now, int64_t *out);

/* Sort `times` into `out`, and spoil them. */
void sort_times(int64_t *times, int64_t count, int64_t *out);

/* Drop the time at `next`, and insert one that is before `limit` among those after it. */
void pool_insert(int64_t *next, const int64_t *end, int64_t time);

#endif
