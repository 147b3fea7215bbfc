/* The two sums that control variates need beyond the moments of waits and delays. */
#include "maxplus/servers.h"

/* `padded` is a constant at each call. Two groups at a time hide the recursion's latency. */
INLINE void sum_idle(const tile *arrivals, const tile *services, const tile *origins,
                     const lanes *l, bool padded, const int64_t last[LANES], vf64 sums[GROUPS])
{
    for (int group = 0; group < GROUPS; group += 2) {
        vi64 departure[2];
        vf64 sum[2] = {{0}};
        for (int i = 0; i < 2; i++) departure[i] = load_i64(last + (group + i) * HALF);
        for (int row = 0, rows = l->rows; row < rows; row++)
#pragma GCC unroll 2
            for (int i = 0; i < 2; i++) {
                const vi64 start = max_i64(departure[i], arrivals->rows[group + i][row]);
                vi64 idle = start - departure[i], since = start - origins->rows[group + i][row];
                if (padded) {
                    const vi64 real = real_lanes(l, group + i, row);
                    idle &= real, since &= real;
                }
                const vf64 x = to_f64(idle);
                sum[i] = accumulate_f64(x, to_f64(since + since) - x, sum[i]);
                departure[i] = start + services->rows[group + i][row];
            }
        for (int i = 0; i < 2; i++) sums[group + i] = sum[i];
    }
}

void tally_idle(const servers *t, const tile *arrivals, const tile *services, const tile *origins,
                const lanes *l, const int64_t last[LANES], places at)
{
    vf64 sums[GROUPS];
    if (l->padded) sum_idle(arrivals, services, origins, l, true, last, sums);
    else sum_idle(arrivals, services, origins, l, false, last, sums);
    flush_sums(sums, lanes_in_use(l), t->controls + at.index, at.spacing);
}

void tally_source(const servers *t, const tile *gaps, const lanes *l, places system)
{
    vf64 sums[GROUPS];
    for (int group = 0; group < GROUPS; group++) {
        vf64 sum = {0};
        for (int row = 0, rows = l->rows, padded = l->padded; row < rows; row++) {
            vi64 gap = gaps->rows[group][row];
            if (padded) gap &= real_lanes(l, group, row);
            sum += to_f64(gap) * to_f64(gap);
        }
        sums[group] = sum;
    }
    flush_sums(sums, lanes_in_use(l), t->controls + system.index, system.spacing);
}
