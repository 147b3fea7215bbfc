/* Sums of powers of times in ticks, kept lane by lane, and the bins of their histograms. */
#ifndef MQ_TALLY_H
#define MQ_TALLY_H

#include "common/tile.h"

/* Sums of the powers 1 to 4, for each lane. */
typedef struct {
    vf64 power[GROUPS][4];
} moments;

/* Add the powers 2 to 4 of x. */
INLINE void add_higher_powers(vf64 power[4], vf64 x)
{
    vf64 square = x * x;
    power[1] += square;
    power[2] = accumulate_f64(square, x, power[2]);
    power[3] = accumulate_f64(square, square, power[3]);
}

INLINE void add_powers(vf64 power[4], vf64 x)
{
    power[0] += x;
    add_higher_powers(power, x);
}

/* Kernels sum one tile in registers and then add it here, which also keeps rounding small. */
INLINE void add_group(moments *m, int group, const vf64 power[4])
{
    for (int order = 0; order < 4; order++) m->power[group][order] += power[order];
}

/* Add the first `used` lanes to out[lane * spacing + order]; a spacing of 0 pools them. */
INLINE void flush_moments(const moments *m, int used, double *out, int64_t spacing)
{
    if (spacing == 0) {
        for (int order = 0; order < 4; order++) {
            vf64 groups = {0};
            double sum = 0;
            for (int group = 0; group < GROUPS; group++) groups += m->power[group][order];
            for (int i = 0; i < HALF; i++) sum += groups[i];
            out[order] += sum;
        }
        return;
    }
    for (int lane = 0; lane < used; lane++)
        for (int order = 0; order < 4; order++)
            out[lane * spacing + order] += m->power[lane / HALF][order][lane % HALF];
}

/* Add the first `used` lanes to out[lane * spacing]; a spacing of 0 pools them all. */
INLINE void flush_sums(const vf64 sums[GROUPS], int used, double *out, int64_t spacing)
{
    if (spacing) {
        for (int lane = 0; lane < used; lane++)
            out[lane * spacing] += sums[lane / HALF][lane % HALF];
        return;
    }
    vf64 groups = {0};
    double pooled = 0;
    for (int group = 0; group < GROUPS; group++) groups += sums[group];
    for (int i = 0; i < HALF; i++) pooled += groups[i];
    *out += pooled;
}

/* Bin 0 is a time of zero. The others split each power of two into 2^BIN_BITS equal parts.
 * `mpiqueue.stats.histogram` reads the same bins. */
#define BIN_BITS 7
#define BINS (1 + (63 << BIN_BITS))

/* A positive double's bits rise with its value, and its exponent and first BIN_BITS fraction bits
 * number the bins. Taking away those of 1.0, less one, puts one tick in bin 1 and zero below bin
 * 0. */
INLINE vi64 bin_of(vi64 ticks)
{
    vi64 bin = (vi64)((vu64)to_f64(ticks) >> (52 - BIN_BITS)) - ((1023 << BIN_BITS) - 1);
    /* The second test keeps a time that has wrapped from writing out of bounds. */
    return bin & (bin > 0) & (bin < BINS);
}

/* The time from one tile's cells to another's, in one row of a group. */
INLINE vi64 span_at(const tile *later, const tile *earlier, int group, int row)
{
    return later->rows[group][row] - earlier->rows[group][row];
}

/* Add the powers of the spans from `earlier` to `later`, cell by cell. */
static inline void tally_spans(const tile *later, const tile *earlier, const lanes *l, moments *m)
{
    const int rows = l->rows;
    const bool padded = l->padded;
    for (int group = 0; group < GROUPS; group++) {
        vf64 power[4] = {{0}};
        for (int row = 0; row < rows; row++) {
            vi64 span = span_at(later, earlier, group, row);
            if (padded) span &= real_lanes(l, group, row);
            add_powers(power, to_f64(span));
        }
        add_group(m, group, power);
    }
}

#endif
