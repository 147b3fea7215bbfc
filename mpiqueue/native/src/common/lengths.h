/* The time that a queue spends at each length, for any model. */
#ifndef MQ_LENGTHS_H
#define MQ_LENGTHS_H

#include "common/tile.h"

/* Add to time[n] the ticks spent with n customers inside.
 *
 * The span runs from `now`, the arrival before these, to the last of them. `departures` holds
 * the `longest` departures before these customers', then theirs. Counts above `longest` are
 * lumped with it, so no earlier departure matters.
 */
EXPORT void mq_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count,
                       int64_t now, int64_t longest, int64_t *time);

#endif
