/* Drawing times, in ticks. `mpiqueue.native.draw` mirrors the structure. */
#ifndef MQ_DRAW_H
#define MQ_DRAW_H

#include "common/tile.h"

/* A draw of this many ticks or more is cut to it and reported, before it can wrap the clock. */
#define LONGEST_DRAW ((int64_t)1 << 57)

/* The kinds of sampler. A COIN is zero or `scale`, with even chances. */
enum { CONSTANT, COIN, EXPONENTIAL, MIXTURE, TABLE, DISCRETE, RESAMPLE, REPLAY };

/* The range of a sampler's usual draws: below 2^31 ticks, below 2^52, or anything. */
enum { SMALL_RANGE, WIDE_RANGE, HUGE_RANGE };

typedef struct {
    int64_t kind;
    double scale;       /* ticks for a value of 1 */
    int64_t size;       /* how many values; for a TABLE, log2 of its pieces in an octave */
    const void *values; /* double; float[4] for a TABLE; int64_t ticks for REPLAY */
    const uint64_t *thresholds; /* MIXTURE, DISCRETE: value i + 1 starts at 64-bit word [i] */
    int64_t first;              /* REPLAY: the customer that values[0] belongs to */
    int64_t range;              /* of all but the rare draws */
    double shift;               /* ticks added to every draw */
} sampler;

/* Flags that hold for all of some draws. FITS: below LONGEST_DRAW. SHORT: at most 2^32 ticks. */
enum { FITS = 1, SHORT = 2 };

/* Fill the first l->rows rows of `out`, with zero for padding, and return the flags that hold.
 * A draw depends only on the law, the seed, and its replication, stream and customer.
 *
 * Drawing leaves the memory idle, so it can meanwhile fetch a tile that is needed `soon`. */
int draw_fetching(const sampler *law, uint64_t seed, const lanes *l, tile *out, const tile *soon);

INLINE int draw(const sampler *law, uint64_t seed, const lanes *l, tile *out)
{
    return draw_fetching(law, seed, l, out, NULL);
}

/* A tile of a COIN's draws, packed as one bit for each row: 1 for `ticks` and 0 for zero. */
typedef struct {
    vi64 tosses[BLOCK / 64][GROUPS];
    int64_t ticks;
} coins;

/* Draw a tile as bits, and return true, if the law is a COIN of a whole and SHORT number of ticks.
 * For any other law return false, and leave `out` alone. */
bool toss(const sampler *law, uint64_t seed, const lanes *l, coins *out);

/* Draw for the customers [first, first + count) of one stream, in plain order. Returns their
 * sum modulo 2^63, or -1 if a draw reached LONGEST_DRAW. `out` may be NULL. */
EXPORT int64_t mq_draw(const sampler *law, uint64_t seed, int64_t replication, int64_t stream,
                       int64_t first, int64_t count, int64_t *out);

#endif
