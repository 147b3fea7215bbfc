/* One FIFO server on a tile: the steps of the max-plus scan (pair.h), with a part in each lane. */
#ifndef MQ_QUEUE_H
#define MQ_QUEUE_H

#include "common/bins.h"
#include "maxplus/pair.h"
#include "random/draw.h"

/* A biased time is a time plus BIAS. Biased times compare and subtract as times do, so most of this
 * file takes either kind. But BIAS has the bits of the double -2^52, whose last bit is worth 1. So
 * below DOUBLE_LIMIT a biased time has the bits of the double -(2^52 + time). The difference of two
 * is then a double without any conversion, which saves a sixth of a queue's work. */
#define BIAS ((int64_t)0xc330000000000000)
#define DOUBLE_LIMIT (BIAS + ((int64_t)1 << 52))

/* The pair of no customers, for biased times. */
#define NOBODY ((pair){0, BIAS})

/* Reduce each lane's first `rows` customers to a pair. The first arrival serves as minus infinity,
 * as 0 would not for biased times. */
INLINE void reduce_lanes(const tile *arrivals, const tile *services, int rows,
                         int64_t works[LANES], int64_t finishes[LANES])
{
    /* Two groups at a time hide the latency of max and add. */
    for (int group = 0; group < GROUPS; group += 2) {
        vi64 work[2] = {{0}}, finish[2] = {arrivals->rows[group][0], arrivals->rows[group + 1][0]};
        for (int row = 0; row < rows; row++)
#pragma GCC unroll 2
            for (int i = 0; i < 2; i++) {
                vi64 service = loaded(services->rows[group + i][row]);
                work[i] += service;
                finish[i] = max_i64(finish[i], arrivals->rows[group + i][row]) + service;
            }
        for (int i = 0; i < 2; i++) {
            store_i64(works + (group + i) * HALF, work[i]);
            store_i64(finishes + (group + i) * HALF, finish[i]);
        }
    }
}

/* Sum each lane's gaps. That is step 1 for a source, a server whose customers are all there. */
INLINE void sum_lanes(const tile *gaps, int rows, int64_t spans[LANES])
{
    vi64 sums[GROUPS] = {{0}};
    for (int row = 0; row < rows; row++)
#pragma GCC unroll 8
        for (int group = 0; group < GROUPS; group++) sums[group] += gaps->rows[group][row];
    memcpy(spans, sums, sizeof sums);
}

/* Extend `so_far` by the lanes' pairs in order. `before` gets what `so_far` was ahead of each lane,
 * as LANES works and then LANES finishes. */
INLINE pair scan_lanes(const int64_t works[LANES], const int64_t finishes[LANES], pair so_far,
                       int64_t before[2 * LANES])
{
    for (int lane = 0; lane < LANES; lane++) {
        before[lane] = so_far.work;
        before[LANES + lane] = so_far.finish;
        so_far = compose(so_far, (pair){works[lane], finishes[lane]});
    }
    return so_far;
}

/* Step 1. Reduce each lane to a pair, and scan them. */
static inline pair reduce_tile(const tile *arrivals, const tile *services, int rows, pair so_far,
                               int64_t before[2 * LANES])
{
    int64_t works[LANES], finishes[LANES];
    reduce_lanes(arrivals, services, rows, works, finishes);
    return scan_lanes(works, finishes, so_far, before);
}

/* The departure ahead of each lane, given the departure `start` ahead of the whole slice. */
INLINE void lane_starts(const int64_t before[2 * LANES], int64_t start, int64_t last[LANES])
{
    for (int lane = 0; lane < LANES; lane += HALF)
        store_i64(last + lane,
                  max_i64(start + load_i64(before + lane), load_i64(before + LANES + lane)));
}

/* The first power of `delay` holds the service alone. Adding the wait later is as cheap, and
 * the server's busy time then has no cancellation in it. */
typedef struct {
    moments wait, delay;
} queue_moments;

/* Step 3. Run each lane on from last[lane], and tally. `departures` may be `arrivals`. `as_doubles`
 * promises that all the times are biased and below DOUBLE_LIMIT. `last` gets each lane's last
 * departure. */
void replay_tile(const tile *arrivals, const tile *services, tile *departures, const lanes *l,
                 bool as_doubles, int64_t last[LANES], queue_moments *m);

/* Step 3 in place, and step 1 for the next queue in the same pass, where it costs little. The
 * services are not added up, as the caller has their sum from step 1. Gives the tile's pair. */
pair replay_and_reduce(tile *times, const tile *services, const tile *next_services, const lanes *l,
                       bool as_doubles, int64_t last[LANES], queue_moments *m,
                       int64_t before[2 * LANES]);

/* One queue's histograms, and how many tiles they have counted. */
typedef struct {
    brief_histogram waits, delays;
    int64_t tiles;
} queue_bins;

/* For a full tile below DOUBLE_LIMIT: replay_and_reduce(), or replay_tile() if `next_services` is
 * NULL, which also counts the waits and the delays into their histograms. */
pair replay_and_bin(tile *times, const tile *services, const tile *next_services, const lanes *l,
                    int64_t last[LANES], queue_moments *m, int64_t before[2 * LANES],
                    queue_bins *bins);

/* Step 3 in place for a full tile below DOUBLE_LIMIT, whose services are `c`. */
void replay_coins(tile *times, const coins *c, int64_t last[LANES], queue_moments *m);

/* Step 3 for a source: add up each lane's gaps from last[lane], which moves on. `copy` may be
 * NULL. */
INLINE void accumulate_tile(const tile *gaps, tile *arrivals, tile *copy, int rows,
                            int64_t last[LANES])
{
    for (int group = 0; group < GROUPS; group++) {
        vi64 arrival = load_i64(last + group * HALF);
        for (int row = 0; row < rows; row++) {
            arrivals->rows[group][row] = arrival += gaps->rows[group][row];
            if (copy) copy->rows[group][row] = arrival;
        }
        store_i64(last + group * HALF, arrival);
    }
}

/* Customers [0, initial) are there from the start: zero their gaps. */
static inline void start_waiting(tile *gaps, const lanes *l, int64_t initial)
{
    for (int lane = 0; lane < LANES && l->block[lane] * BLOCK < initial; lane++)
        for (int64_t row = 0; row < row_within(l->block[lane], initial); row++)
            CELL(gaps, lane, row) = 0;
}

#endif
