/* Queues in series with blocking after service. `mpiqueue.native.line` mirrors the structure.
 *
 * Customer k leaves queue q once it has been served, and queue q + 1, of capacity K, has room:
 *
 *     D(k, q) = max(max(D(k - 1, q), D(k, q - 1)) + V(k, q), D(k - K, q + 1)).
 *
 * A queue depends on the one behind it, so a block is drawn for every stage before it is served.
 * Without arrivals, a customer is taken to arrive when the one before it leaves the first queue.
 *
 * A state is each stage's last departure, and then the last K departures of each queue that has a
 * capacity, the earliest first. Those can hold nobody up once the queue ahead has moved past them,
 * so they are raised to its last departure. States with the same future then have the same bits.
 */
#ifndef MQ_LINE_H
#define MQ_LINE_H

#include "maxplus/servers.h"

/* What the kernel keeps for one stage. */
typedef struct {
    int64_t last[LANES];   /* each lane's latest departure */
    int64_t before[LANES]; /* its departure ahead of the tile */
    int64_t work[LANES];   /* the sum of its services in the tile */
    int64_t capacity;      /* or 0 for no limit */
    int64_t *ring;         /* [capacity][lanes in use]: the latest departures */
    int64_t oldest;        /* the ring's slot with the earliest of them */
    int64_t unused[5];     /* so that each stage starts on a cache line */
} line_stage;

typedef struct {
    servers servers;
    const int64_t *capacities; /* [stage], with 0 for no limit */
    int64_t width;             /* words in a state */
    tile *times;               /* [stage]: draws, which become departures */
    line_stage *stages;        /* [stage], and one more without a capacity */
    int64_t *rings;            /* room for LANES times the sum of the capacities */
    double *blockeds;          /* [replication][place]: the time that servers were blocked */
    int64_t *paths;            /* [stage][selected customer]: every departure, or NULL */
} line;

/* Tally a tile that has been served, as tallies of the first `used` lanes at the places `at` of
 * queue 1. A queue's first power of `delays` holds the service and the time blocked. */
void tally_line(const line *w, const lanes *l, int used, places at);

/* Store the departures that are wanted. Lane i is of the replication `replication + i * step`. */
void record_line(const line *w, const lanes *l, int64_t replication, int step);

#endif
