/* The parts of the max-plus scan that Python calls directly. */
#include "maxplus/queue.h"

/* The scan's step 2, as MPI's operator: later[i] becomes earlier[i] followed by later[i]. */
EXPORT void mq_compose(const pair *earlier, pair *later, int64_t count)
{
    for (int64_t i = 0; i < count; i++) later[i] = compose(earlier[i], later[i]);
}

/* Put the customers [first, first + count) of a slice's tiles in plain order, less their bias. */
EXPORT void mq_unpack(const tile *tiles, int64_t first, int64_t count, int64_t *out)
{
    lanes l;
    for (int64_t index = 0; index < tiles_spanned(first, count); index++) {
        lanes_along(&l, 0, 0, first, count, index);
        unpack_tile(tiles + index, &l, first, out);
    }
    for (int64_t i = 0; i < count; i++) out[i] -= BIAS;
}

/* The plain recursion on a user's own numbers, service[customer][queue]. Floating-point addition
 * is not associative, so this one runs in order, and equals the obvious loop to the bit. */
#define RECURSION(name, type)                                                               \
    EXPORT void name(const type *arrival, const type *service, int64_t customers,           \
                     int64_t queues, type *departure)                                       \
    {                                                                                       \
        for (int64_t k = 0; k < customers; k++) {                                           \
            type time = arrival[k];                                                         \
            for (int64_t i = k * queues; i < (k + 1) * queues; i++) {                       \
                if (k > 0 && departure[i - queues] > time) time = departure[i - queues];    \
                departure[i] = time += service[i];                                          \
            }                                                                               \
        }                                                                                   \
    }

RECURSION(mq_recursion_float64, double)
RECURSION(mq_recursion_int64, int64_t)
