/* Passes over whole histograms. */
#include "common/bins.h"

void empty_into(brief_histogram *brief, int64_t *histogram)
{
    const vi64 none = {0};
    uint16_t *counts = brief->counts;
    for (int first = 0; first < BINS - 1; first += 4 * HALF) {
        vi64 *some = (vi64 *)(counts + first);
        if (!any_differ(*some, none)) continue;
        for (int bin = first; bin < first + 4 * HALF; bin++) histogram[bin] += counts[bin];
        *some = none;
    }
    histogram[BINS - 1] += counts[BINS - 1], counts[BINS - 1] = 0;
    gather_zeros(histogram);
}

/* Bins that are passed over in one step. */
#define STEP 64

/* For each row of `histograms` and each of its `ranks` [row][column], find the first bin whose
 * running sum reaches the rank, and that sum. Every batch needs that for its percentiles,
 * and NumPy's running sum is slow. */
EXPORT void mq_find_ranks(const int64_t *histograms, int64_t rows, const int64_t *ranks,
                          int64_t columns, int64_t *bins, int64_t *sums)
{
    for (int64_t row = 0; row < rows; row++) {
        const int64_t *counts = histograms + row * BINS;
        int64_t steps[BINS / STEP] = {0};
        for (int step = 0; step < BINS / STEP; step++)
            for (int i = 0; i < STEP; i++) steps[step] += counts[step * STEP + i];
        for (int64_t at = row * columns; at < (row + 1) * columns; at++) {
            int64_t bin = 0, sum = 0;
            for (; bin + STEP < BINS && sum + steps[bin / STEP] < ranks[at]; bin += STEP)
                sum += steps[bin / STEP];
            while ((sum += counts[bin]) < ranks[at] && bin + 1 < BINS) bin++;
            bins[at] = bin, sums[at] = sum;
        }
    }
}
