/* The loops that take most of a run: step 3 of the scan, with the moments of wait and delay. */
#include "maxplus/queue.h"

/* As doubles, biased times are negative and fall as time goes on: the later one is the smaller. */
INLINE vi64 later_of(vi64 a, vi64 b, bool as_doubles)
{
    return as_doubles ? (vi64)min_f64((vf64)a, (vf64)b) : max_i64(a, b);
}

/* The time from `earlier` to `later`. If `as_doubles`, it is below 2^52, so the subtraction is
 * exact. */
INLINE vf64 between(vi64 earlier, vi64 later, bool as_doubles)
{
    INVARIANT_FOR(i, HALF, !as_doubles || (BIAS <= earlier[i] && later[i] < DOUBLE_LIMIT));
    if (as_doubles) return (vf64)earlier - (vf64)later;
    return to_f64(later - earlier);
}

/* The next queue's services, and where its lanes' pairs go. */
typedef struct {
    const tile *services;
    int64_t works[LANES], finishes[LANES];
} next_queue;

/* Groups that are replayed side by side, to hide the recursion's latency: what registers allow. */
#define TOGETHER (WIDTH == 16 ? 2 : 1)
#define SIDE_BY_SIDE(i) _Pragma("GCC unroll 2") for (int i = 0; i < TOGETHER; i++)

/* A processor counts into about one bin in a cycle, with units that the recursion leaves idle. So
 * delays are counted during a replay, LAG vectors after their bins were stored. Waits are listed
 * and counted afterwards, which lets many that are zero be left out. */
#define LAG 8

typedef struct {
    bin_word delays[2 * LAG * WIDTH];
    bin_word waits[TOGETHER * HALF * BLOCK + WIDTH];
} pending_bins;

/* Store the vector of delays' bins with this `number`, and count the one that is due. */
INLINE void count_later(pending_bins *pending, unsigned number, vi32 delays, queue_bins *bins)
{
    const bin_word *due = pending->delays + (number - LAG) % (2 * LAG) * WIDTH;
    store_bins(pending->delays + number % (2 * LAG) * WIDTH, spread_zeros(delays));
    if (number >= LAG) count_listed(due, WIDTH, bins->delays.counts);
}

/* The body of the replays. The flags, and whether there are `next` and `bins`, are constants at
 * each call, so that the compiler makes a loop without branches for each. */
INLINE void replay_rows(const tile *arrivals, const tile *services, tile *departures,
                        const lanes *l, bool padded, bool as_doubles, int64_t last[LANES],
                        queue_moments *m, next_queue *next, queue_bins *bins)
{
    const int rows = l->rows;
    pending_bins pending;
    const tile *later = next ? next->services : NULL;
    /* The units that compare doubles would be the busiest if they had both comparisons. */
    const bool by_doubles = as_doubles && !(next && WIDTH == 16);
    for (int group = 0; group < GROUPS; group += TOGETHER) {
        vi64 departure[TOGETHER], finish[TOGETHER], work[TOGETHER] = {{0}};
        vf64 waits[TOGETHER][4] = {{{0}}}, delays[TOGETHER][4] = {{{0}}};
        vf64 last_wait = {0}, last_delay = {0};
        int listed = 0;
        SIDE_BY_SIDE(i) {
            departure[i] = load_i64(last + (group + i) * HALF);
            finish[i] = arrivals->rows[group + i][0];
        }
        for (int row = 0; row < rows; row++) {
            SIDE_BY_SIDE(i) {
                vi64 arrival = loaded(arrivals->rows[group + i][row]);
                vi64 service = services->rows[group + i][row];
                if (!next) service = loaded(service);
                vi64 start = later_of(departure[i], arrival, by_doubles);
                vf64 wait = between(arrival, start, as_doubles);
                departure[i] = start + service;
                vf64 delay = between(arrival, departure[i], as_doubles);
                if (padded) {
                    vi64 real = real_lanes(l, group + i, row);
                    wait = (vf64)((vi64)wait & real), delay = (vf64)((vi64)delay & real);
                }
                /* Two vectors of times make one of bins. */
                const unsigned step = (unsigned)(row * TOGETHER + i);
                if (bins && step % 2) {
                    listed += list_bins(pending.waits + listed, bins_of(last_wait, wait));
                    count_later(&pending, step / 2, bins_of(last_delay, delay), bins);
                }
                last_wait = wait, last_delay = delay;
                add_powers(waits[i], wait);
                add_higher_powers(delays[i], delay);
                if (next && !bins) {
                    prefetch(&arrivals->rows[group + i][row]);
                    prefetch(&services->rows[group + i][row]);
                }
                if (next) {
                    service = loaded(later->rows[group + i][row]);
                    finish[i] = later_of(finish[i], departure[i], as_doubles) + service;
                }
                work[i] += service;
            }
            /* A load would wait behind a store to the same place in another page. */
            SIDE_BY_SIDE(i) departures->rows[group + i][row] = departure[i];
        }
        if (bins) {
            count_listed(pending.delays + LAG * WIDTH, LAG * WIDTH, bins->delays.counts);
            count_with_zeros(pending.waits, listed, TOGETHER * HALF * BLOCK, bins->waits.counts);
        }
        SIDE_BY_SIDE(i) {
            if (next) {
                store_i64(next->works + (group + i) * HALF, work[i]);
                store_i64(next->finishes + (group + i) * HALF, finish[i]);
            } else {
                delays[i][0] = to_f64(work[i]);
            }
            add_group(&m->wait, group + i, waits[i]);
            add_group(&m->delay, group + i, delays[i]);
            store_i64(last + (group + i) * HALF, departure[i]);
        }
    }
}

void replay_tile(const tile *arrivals, const tile *services, tile *departures, const lanes *l,
                 bool as_doubles, int64_t last[LANES], queue_moments *m)
{
    if (l->padded) replay_rows(arrivals, services, departures, l, true, false, last, m, NULL, NULL);
    else if (as_doubles)
        replay_rows(arrivals, services, departures, l, false, true, last, m, NULL, NULL);
    else replay_rows(arrivals, services, departures, l, false, false, last, m, NULL, NULL);
}

pair replay_and_reduce(tile *times, const tile *services, const tile *next_services, const lanes *l,
                       bool as_doubles, int64_t last[LANES], queue_moments *m,
                       int64_t before[2 * LANES])
{
    next_queue next;
    next.services = next_services;
    if (l->padded) replay_rows(times, services, times, l, true, false, last, m, &next, NULL);
    else if (as_doubles) replay_rows(times, services, times, l, false, true, last, m, &next, NULL);
    else replay_rows(times, services, times, l, false, false, last, m, &next, NULL);
    return scan_lanes(next.works, next.finishes, NOBODY, before);
}

pair replay_and_bin(tile *times, const tile *services, const tile *next_services, const lanes *l,
                    int64_t last[LANES], queue_moments *m, int64_t before[2 * LANES],
                    queue_bins *bins)
{
    next_queue next;
    next.services = next_services;
    INVARIANT(!l->padded && l->rows == BLOCK && bins->tiles < MOST_BRIEF_TILES);
    if (next_services) replay_rows(times, services, times, l, false, true, last, m, &next, bins);
    else replay_rows(times, services, times, l, false, true, last, m, NULL, bins);
    bins->tiles++;
    return next_services ? scan_lanes(next.works, next.finishes, NOBODY, before) : NOBODY;
}

/* A delay is its wait w, or w + s for a head. So the delays' moments follow from the waits' and
 * from the first three powers of the heads' waits, by a binomial sum with no negative term. */
void replay_coins(tile *times, const coins *c, int64_t last[LANES], queue_moments *m)
{
    const vi64 ticks = splat_i64(c->ticks);
    const double s = (double)c->ticks;
    INVARIANT(c->ticks >= 0 && c->ticks <= INT32_MAX);
    for (int group = 0; group < GROUPS; group += TOGETHER) {
        vi64 departure[TOGETHER];
        vf64 waits[TOGETHER][4] = {{{0}}}, heads[TOGETHER][4] = {{{0}}};
        SIDE_BY_SIDE(i) departure[i] = load_i64(last + (group + i) * HALF);
        for (int word = 0; word < BLOCK / 64; word++) {
            vi64 bit = splat_i64(1), *rows[TOGETHER], tosses[TOGETHER];
            SIDE_BY_SIDE(i) {
                rows[i] = times->rows[group + i] + 64 * word;
                tosses[i] = c->tosses[word][group + i];
                heads[i][0] += to_f64(count_bits(tosses[i]));
            }
            for (int row = 0; row < 64; row++, bit += bit) {
                SIDE_BY_SIDE(i) {
                    const choice head = with_bit(tosses[i], bit);
                    vi64 arrival = loaded(rows[i][row]), start = max_i64(departure[i], arrival);
                    vf64 wait = between(arrival, start, true);
                    departure[i] = add_chosen(head, start, ticks);
                    add_powers(waits[i], wait);
                    heads[i][1] = add_chosen_f64(head, heads[i][1], wait);
                    heads[i][2] = accumulate_chosen(head, wait, wait, heads[i][2]);
                    heads[i][3] = accumulate_chosen(head, wait * wait, wait, heads[i][3]);
                }
                SIDE_BY_SIDE(i) rows[i][row] = departure[i];
            }
        }
        SIDE_BY_SIDE(i) {
            const vf64 *w = waits[i], *h = heads[i], work = s * h[0];
            vf64 delays[4]; /* GCC 9 rejects these as an initialiser */
            delays[0] = work;
            delays[1] = w[1] + s * (2 * h[1] + work);
            delays[2] = w[2] + s * (3 * h[2] + s * (3 * h[1] + work));
            delays[3] = w[3] + s * (4 * h[3] + s * (6 * h[2] + s * (4 * h[1] + work)));
            add_group(&m->wait, group + i, w);
            add_group(&m->delay, group + i, delays);
            store_i64(last + (group + i) * HALF, departure[i]);
        }
    }
}
