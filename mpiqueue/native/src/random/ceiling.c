/* The sampler on its own, which no model can outrun. The benchmarks time it. */
#include "random/draw.h"

/* Draw `count` customers of one stream into a single tile, which stays in cache. Returns the sum of
 * one cell of each tile, so that the work cannot be optimised away. */
EXPORT int64_t mq_draw_in_cache(const sampler *law, uint64_t seed, int64_t count)
{
    uint64_t sum = 0;
    tile drawn;
    lanes l;
    for (int64_t index = 0; index < tiles_spanned(0, count); index++) {
        lanes_along(&l, 0, 1, 0, count, index);
        draw(law, seed, &l, &drawn);
        sum += (uint64_t)CELL(&drawn, 0, 0);
    }
    return (int64_t)(sum & INT64_MAX);
}
