/* The tallies that take a pass of their own over a tile: histograms, gaps, service levels, responses. */
#include "maxplus/servers.h"

/* Rows whose bins are worked out before they are counted, few enough for the nearest cache. */
#define BINNED 16

/* Whether a tile is full, and all its lanes count into one histogram. */
INLINE bool whole(const lanes *l, int64_t spacing)
{
    return !l->padded && !spacing && l->rows == BLOCK;
}

/* bin_of(), but if `spread`, a zero goes to a spare bin chosen by its lane and row. */
INLINE vi64 bin_at(vi64 ticks, int row, bool spread)
{
    vi64 bin = bin_of(ticks), spare = {0};
    for (int i = 0; i < HALF; i++) spare[i] = SPARE + i;
    INVARIANT_FOR(i, HALF, bin[i] < SPARE || bin[i] >= SPARE + SPARES);
    if (spread) bin |= (bin == 0) & (spare + row % 4 * HALF);
    return bin;
}

/* Count the bins of a group's rows from `first` on. */
INLINE void count_bins(const vi64 bins[BINNED], const lanes *l, bool all, int group, int first,
                       int64_t *histogram, int64_t spacing)
{
    const int64_t *cells = (const int64_t *)bins;
    for (int i = 0; all && i < BINNED * HALF; i += 8) {
        int64_t ahead[8];
#pragma GCC unroll 8
        for (int j = 0; j < 8; j++) ahead[j] = cells[i + j];
#pragma GCC unroll 8
        for (int j = 0; j < 8; j++) histogram[ahead[j]]++;
    }
    for (int i = 0, lane = group * HALF; !all && i < HALF; i++, lane++) {
        const int64_t to = min64(l->to[lane] - first, BINNED);
        for (int64_t row = max64(l->from[lane] - first, 0); row < to; row++)
            histogram[lane * spacing + cells[row * HALF + i]]++;
    }
}

void count_spans(const tile *later, const tile *earlier, const lanes *l, int64_t *histogram,
                 int64_t spacing)
{
    const bool all = whole(l, spacing);
    vi64 bins[BINNED];
    for (int group = 0; group < GROUPS; group++)
        for (int first = 0; first < l->rows; first += BINNED) {
            for (int i = 0, rows = (int)min64(BINNED, l->rows - first); i < rows; i++)
                bins[i] = bin_of(span_at(later, earlier, group, first + i));
            count_bins(bins, l, all, group, first, histogram, spacing);
        }
}

/* Count a tile's waits and delays into histograms. `all` is whole(), as a constant. */
INLINE void count_queue(const tile *arrivals, const tile *services, const lanes *l, bool all,
                        const int64_t last[LANES], int64_t *waits, int64_t *delays, int64_t spacing)
{
    vi64 wait_bins[BINNED], delay_bins[BINNED];
    for (int group = 0; group < GROUPS; group++) {
        vi64 departure = load_i64(last + group * HALF);
        for (int first = 0; first < l->rows; first += BINNED) {
            const int rows = all ? BINNED : (int)min64(BINNED, l->rows - first);
            for (int i = 0; i < rows; i++) {
                vi64 arrival = arrivals->rows[group][first + i];
                vi64 start = max_i64(departure, arrival);
                departure = start + services->rows[group][first + i];
                wait_bins[i] = bin_at(start - arrival, i, all);
                delay_bins[i] = bin_of(departure - arrival);
            }
            count_bins(wait_bins, l, all, group, first, waits, spacing);
            count_bins(delay_bins, l, all, group, first, delays, spacing);
        }
    }
    if (all) gather_zeros(waits);
}

/* Add the powers of the gaps between departures to out[lane * spacing + order]. */
static void tally_gaps(const tile *arrivals, const tile *services, const lanes *l,
                       const int64_t last[LANES], double *out, int64_t spacing)
{
    moments m = {0};
    const int used = lanes_in_use(l);
    for (int group = 0; group < GROUPS; group++) {
        vi64 previous = load_i64(last + group * HALF);
        vf64 power[4] = {{0}};
        for (int row = 0, rows = l->rows, padded = l->padded; row < rows; row++) {
            vi64 departure =
                max_i64(previous, arrivals->rows[group][row]) + services->rows[group][row];
            vi64 gap = departure - previous;
            if (padded) gap &= real_lanes(l, group, row);
            add_powers(power, to_f64(gap));
            previous = departure;
        }
        add_group(&m, group, power);
    }
    flush_moments(&m, used, out, spacing);
}

void count_within(const servers *t, const tile *later, const tile *earlier, const lanes *l,
                  places at)
{
    const int rows = l->rows;
    const bool padded = l->padded;
    for (int64_t target = 0; target < t->target_count; target++) {
        const int64_t longest = t->targets[target];
        double *out = t->levels + at.index * t->target_count + target;
        int64_t counts[LANES], pooled = 0;
        for (int group = 0; group < GROUPS; group++) {
            vi64 count = {0};
            for (int row = 0; row < rows; row++) {
                vi64 within = span_at(later, earlier, group, row) <= longest;
                if (padded) within &= real_lanes(l, group, row);
                count -= within; /* a true comparison is -1 */
            }
            store_i64(counts + group * HALF, count);
        }
        /* A lane that is not in use has no place, and has counted nothing. */
        for (int lane = 0; lane < LANES; lane++) {
            if (!at.spacing) pooled += counts[lane];
            else if (counts[lane]) out[lane * at.spacing * t->target_count] += (double)counts[lane];
        }
        *out += (double)pooled;
    }
}

/* Count a tile's waits that are no longer than each of the targets. */
static void tally_levels(const servers *t, const tile *arrivals, const tile *services,
                         const lanes *l, const int64_t last[LANES], places at)
{
    tile starts;
    for (int group = 0; group < GROUPS; group++) {
        vi64 departure = load_i64(last + group * HALF);
        for (int row = 0, rows = l->rows; row < rows; row++) {
            const vi64 start = max_i64(departure, arrivals->rows[group][row]);
            starts.rows[group][row] = start;
            departure = start + services->rows[group][row];
        }
    }
    count_within(t, &starts, arrivals, l, at);
}

/* These walk the recursion again, so that they cost nothing when off. */
void tally_details(const servers *t, const tile *arrivals, const tile *services, const lanes *l,
                   const int64_t last[LANES], places at, bool with_bins)
{
    if (t->wait_bins && with_bins) {
        int64_t *waits = t->wait_bins + at.index * BINS, *delays = t->delay_bins + at.index * BINS;
        if (whole(l, at.spacing)) count_queue(arrivals, services, l, true, last, waits, delays, 0);
        else count_queue(arrivals, services, l, false, last, waits, delays, at.spacing * BINS);
    }
    if (t->gaps) tally_gaps(arrivals, services, l, last, t->gaps + at.index * 4, at.spacing * 4);
    if (t->levels) tally_levels(t, arrivals, services, l, last, at);
}

double tally_response(const servers *t, const tile *times, const tile *origins, const lanes *l,
                      int used, places at)
{
    moments m = {0};
    tally_spans(times, origins, l, &m);
    flush_moments(&m, used, t->delays + at.index * 4, at.spacing * 4);
    if (t->delay_bins)
        count_spans(times, origins, l, t->delay_bins + at.index * BINS, at.spacing * BINS);
    if (t->levels) count_within(t, times, origins, l, at);
    double sums[4] = {0};
    flush_moments(&m, used, sums, 0);
    return sums[0];
}
