/* What the kernels of the network model share. Customers are in plain order here, not in tiles. */
#ifndef MQ_NETWORK_H
#define MQ_NETWORK_H

#include "queue.h"

/* The departure time of a customer who was turned away. No other time is negative. */
#define LOST (-1)

/* Each customer's step waits for the last one's, so a processor is kept busy only by walking
 * several stretches of customers abreast. */
#define ABREAST 4
#define EACH_ABREAST(i) _Pragma("GCC unroll 4") for (int i = 0; i < ABREAST; i++)

/* One rank's batches at one station. `mpiqueue.native.network` mirrors the structure.
 *
 * A state is `width` words. Batch b holds the items [cuts[b], cuts[b + 1]) and was last computed
 * from starts[b]. It should start from finals[b], and its own end is finals[b + 1].
 */
typedef struct {
    int64_t count, width;
    const int64_t *cuts;
    int64_t *starts, *finals;
    const int64_t *arrivals;
    int64_t *services, *departures;
    const int8_t *steps;
    int64_t *scratch;
    int64_t servers, capacity, service;
    int64_t opening; /* 1 on the rank that has the very first batch */
} batches;

/* `yes` if `condition`, else `no`, without a branch: whether a customer fits is a coin toss. */
INLINE int64_t choose(bool condition, int64_t yes, int64_t no)
{
    return no ^ ((yes ^ no) & -(int64_t)condition);
}

#endif
