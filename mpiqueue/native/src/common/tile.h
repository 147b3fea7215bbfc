/* A tile is the unit of vector work: LANES lanes, each one block of BLOCK customers.
 *
 * The lanes may be consecutive blocks of one run, one block of many replications, or one block
 * at many queues. BLOCK is part of the random streams' definition; LANES and the layout are not.
 */
#ifndef MQ_TILE_H
#define MQ_TILE_H

#include "common/simd.h"

#define BLOCK 128
#define LANES 16
#define GROUPS (LANES / HALF)

/* Unused rows, so that the groups and tiles which one loop walks do not all share a cache set. */
#define STAGGER 11

typedef struct {
    vi64 rows[GROUPS][BLOCK + STAGGER];
} tile;

/* Ask for memory some way ahead. A slice that hides a scan's latency outgrows the near caches. */
INLINE void prefetch(const void *now) { __builtin_prefetch((const void *)((uintptr_t)now + 2048)); }

/* Ask for memory without pushing anything out of the nearest cache. */
INLINE void prefetch_to_second_level(const void *soon) { __builtin_prefetch(soon, 0, 2); }

#define CELL(tile, lane, row) ((tile)->rows[(lane) / HALF][row][(lane) % HALF])

/* Whose numbers each lane holds. Customers count from 0 here.
 *
 * Rows outside [from, to) are padding: dummy customers with no gap and no service. They change no
 * departure, so the recursions treat them like any other, and only the tallies mask them.
 */
typedef struct {
    int64_t block[LANES];
    uint32_t replication[LANES], stream[LANES];
    int64_t from[LANES], to[LANES];
    int rows;    /* the largest `to` */
    bool padded; /* whether any lane has padding in its first `rows` rows */
} lanes;

/* How many of some rising times are at most `now`. */
INLINE int64_t count_until(const int64_t *times, int64_t count, int64_t now)
{
    int64_t low = 0;
    while (low < count) {
        const int64_t middle = (low + count) / 2;
        if (times[middle] <= now) low = middle + 1;
        else count = middle;
    }
    return low;
}

/* How many blocks, or tiles, the customers [first, first + count) touch. */
INLINE int64_t blocks_spanned(int64_t first, int64_t count)
{
    return count ? (first + count - 1) / BLOCK - first / BLOCK + 1 : 0;
}

INLINE int64_t tiles_spanned(int64_t first, int64_t count)
{
    return (blocks_spanned(first, count) + LANES - 1) / LANES;
}

/* A customer's row in a block: 0 if it comes earlier, and BLOCK if later. */
INLINE int64_t row_within(int64_t block, int64_t customer)
{
    return min64(max64(customer - block * BLOCK, 0), BLOCK);
}

/* Tile `index` of the customers [first, first + count) of one stream. */
INLINE void lanes_along(lanes *l, int64_t replication, int64_t stream, int64_t first,
                        int64_t count, int64_t index)
{
    INVARIANT(first >= 0 && index >= 0 && index < tiles_spanned(first, count));
    for (int lane = 0; lane < LANES; lane++) {
        int64_t block = first / BLOCK + index * LANES + lane;
        l->block[lane] = block;
        l->replication[lane] = (uint32_t)replication;
        l->stream[lane] = (uint32_t)stream;
        l->from[lane] = row_within(block, first);
        l->to[lane] = row_within(block, first + count);
    }
    l->rows = (int)l->to[0];
    l->padded = l->from[0] > 0 || l->to[LANES - 1] < l->rows;
}

/* The customers of [first, first + count) in one block, in `used` lanes. From lane to lane the
 * stream counts up if `by_stream`, and otherwise the replication. */
INLINE void lanes_across(lanes *l, int64_t replication, int64_t stream, bool by_stream, int used,
                         int64_t first, int64_t count, int64_t block)
{
    INVARIANT(used >= 1 && used <= LANES);
    int64_t from = row_within(block, first), to = row_within(block, first + count);
    for (int lane = 0; lane < LANES; lane++) {
        l->block[lane] = block;
        l->replication[lane] = (uint32_t)(replication + (by_stream ? 0 : lane));
        l->stream[lane] = (uint32_t)(stream + (by_stream ? lane : 0));
        l->from[lane] = from;
        l->to[lane] = lane < used ? to : 0;
    }
    l->rows = (int)to;
    l->padded = from > 0 || used < LANES;
}

/* All ones in the lanes of a group where this row is a real customer. */
INLINE vi64 real_lanes(const lanes *l, int group, int row)
{
    return (load_i64(l->from + group * HALF) <= row) & (load_i64(l->to + group * HALF) > row);
}

/* The lanes that have customers, which come first. */
INLINE int lanes_in_use(const lanes *l)
{
    int used = 0;
    while (used < LANES && l->to[used]) used++;
    return used;
}

/* Set the first `rows` rows of every lane. */
INLINE void fill_tile(tile *t, int rows, int64_t value)
{
    for (int group = 0; group < GROUPS; group++)
        for (int row = 0; row < rows; row++) t->rows[group][row] = splat_i64(value);
}

/* A lane's cells are HALF apart. */
INLINE int64_t *lane_of(tile *t, int lane) { return (int64_t *)t->rows[lane / HALF] + lane % HALF; }

/* One customer's cell in the tiles that lanes_along() lays out from customer `first`. */
INLINE int64_t cell_of(const tile *tiles, int64_t first, int64_t customer)
{
    uint64_t block = (uint64_t)customer / BLOCK - (uint64_t)first / BLOCK;
    return CELL(tiles + block / LANES, block % LANES, (uint64_t)customer % BLOCK);
}

/* Copy the real cells of a tile that lanes_along() laid out to out[customer - first]. */
INLINE void unpack_tile(const tile *t, const lanes *l, int64_t first, int64_t *out)
{
#ifdef X86
    if (!l->padded && l->rows == BLOCK) {
        out += l->block[0] * BLOCK - first;
        for (int group = 0; group < GROUPS; group++, out += HALF * BLOCK)
            for (int row = 0; row < BLOCK; row += HALF) {
                vi64 x[HALF];
#pragma GCC unroll 8
                for (int i = 0; i < HALF; i++) x[i] = t->rows[group][row + i];
                transpose(x);
#pragma GCC unroll 8
                for (int i = 0; i < HALF; i++) store_i64(out + i * BLOCK + row, x[i]);
            }
        return;
    }
    /* Only the first and the last of the lanes in use can be partly filled. */
    for (int group = 0; group < GROUPS; group++) {
        int whole = 0;
        for (int i = 0, lane = group * HALF; i < HALF; i++, lane++)
            whole |= (l->to[lane] - l->from[lane] == BLOCK) << i;
        const int64_t offset = l->block[group * HALF] * BLOCK - first;
        for (int row = 0; whole && row < BLOCK; row += HALF) {
            vi64 x[HALF];
#pragma GCC unroll 8
            for (int i = 0; i < HALF; i++) x[i] = t->rows[group][row + i];
            transpose(x);
#pragma GCC unroll 8
            for (int i = 0; i < HALF; i++)
                if (whole >> i & 1) store_i64(out + (offset + i * BLOCK + row), x[i]);
        }
    }
#endif
    for (int lane = 0; lane < LANES; lane++) {
#ifdef X86
        if (l->to[lane] - l->from[lane] == BLOCK) continue;
#endif
        const int64_t *cells = (const int64_t *)t->rows[lane / HALF] + lane % HALF;
        int64_t offset = l->block[lane] * BLOCK - first, to = l->to[lane];
        for (int64_t row = l->from[lane]; row < to; row++) out[offset + row] = cells[row * HALF];
    }
}

#endif
