/* Queues in series. `mpiqueue.native.tandem` mirrors the structure. Tiles hold biased times. */
#ifndef MQ_TANDEM_H
#define MQ_TANDEM_H

#include "maxplus/servers.h"

/* What step 1 of the scan leaves for a tile. */
typedef struct {
    int64_t lanes[2 * LANES]; /* the pair of the tile's lanes before each: see scan_lanes() */
    pair tile;                /* its own pair, and later that of the slice's tiles before it */
} tile_pairs;

typedef struct {
    servers servers;
    int64_t slice;                    /* customers that the working tiles hold */
    tile *times, *services, *origins; /* origins: the arrivals at the first queue */
    tile_pairs *pairs;                /* [tile] */
    pair *mine, *preceding;           /* this slice's pair, and that of all slices before it */
    int64_t by_blocks;                /* whether `times` is laid out so: see run_diagonally() */
    queue_bins *bins;                 /* of the stage being replayed */

    double *lengths; /* [replication][place][longest + 1], or NULL: the time at each length */
    int64_t longest;
    int64_t *recent; /* [replication][stage][longest]: the latest departures */
    int64_t *plain;  /* three rows of longest + slice words, and then longest + 1 zeros */
} tandem;

/* The customers of one replication that a rank is working on. */
typedef struct {
    int64_t replication, first, count;
} slice;

/* Whether there are no arrivals, and all customers wait at the first queue from time 0. */
INLINE bool saturated(const servers *t) { return t->law_of[0] < 0; }

/* Without arrivals, one tile of BIAS serves for all. */
INLINE const tile *origins_of(const tandem *w, int64_t index)
{
    return w->origins + (saturated(&w->servers) ? 0 : index);
}

/* Whether a block of SHORT services leaves biased times up to `latest` below DOUBLE_LIMIT. */
INLINE bool stays_double(int64_t latest) { return latest < DOUBLE_LIMIT - ((int64_t)BLOCK << 33); }

/* Take a slice's `times` through `queues` queues of one law, from `stage` on.
 *
 * It moves one block at a time, and a lane's cells are spread over a whole group's cache lines. So
 * for a next call's sake it can leave each tile `by_blocks`, with one block after the other. */
void run_diagonally(tandem *w, slice s, int64_t stage, int64_t queues, bool by_blocks);

/* Give `times` the usual layout again, if run_diagonally() left it by blocks. */
void back_to_lanes(tandem *w, slice s);

/* Add to `lengths` for a stage whose departures are in `times`. Call it for every stage in turn. */
void tally_lengths(const tandem *w, slice s, int64_t stage);

/* One block of the selected customers through all the stages. */
void run_across_replications(tandem *w, int64_t replication, int used, int64_t block);
void run_across_queues(tandem *w, int64_t replication, int64_t block);

#endif
