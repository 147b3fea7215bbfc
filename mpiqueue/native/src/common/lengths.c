/* Two ways to find the time at each length: by merging, and level by level. */
#include "common/lengths.h"

/* A merge of arrivals with departures, which has reached the time `now` and stops at `end`. */
typedef struct {
    int64_t arrived, left, now, end;
} merge;

/* Take the next event. Which kind it is cannot be predicted, so a 0 or 1 stands in for a branch. */
INLINE void merge_one(merge *m, const int64_t *arrivals, const int64_t *departures, int64_t longest,
                      int64_t *time)
{
    const int64_t inside = longest + m->arrived - m->left, arrival = arrivals[m->arrived];
    const int64_t departure = departures[m->left];
    /* With nobody inside, the next to leave is the next to arrive, who cannot leave earlier. */
    const int64_t leaves = departure < arrival, next = min64(arrival, departure);
    INVARIANT(inside >= 0);
    time[min64(inside, longest)] += next - m->now;
    m->now = next;
    m->left += leaves;
    m->arrived += 1 - leaves;
}

/* mq_lengths() by merging. Each step waits for the one before, so the span is cut into parts that
 * take their steps in turn. */
static void by_merging(const int64_t *arrivals, const int64_t *departures, int64_t count,
                       int64_t now, int64_t longest, int64_t *time)
{
    merge parts[INTERLEAVED];
    for (int i = 0; i < INTERLEAVED; i++) {
        const int64_t first = count * i / INTERLEAVED, start = first ? arrivals[first - 1] : now;
        const int64_t left = count_until(departures, longest + first, start);
        parts[i] = (merge){first, left, start, count * (i + 1) / INTERLEAVED};
    }
    for (;;) {
        int64_t steps = INT64_MAX;
        for (int i = 0; i < INTERLEAVED; i++) steps = min64(steps, parts[i].end - parts[i].arrived);
        if (!steps) break;
        while (steps--)
            EACH_INTERLEAVED(i) merge_one(parts + i, arrivals, departures, longest, time);
    }
    for (int i = 0; i < INTERLEAVED; i++)
        while (parts[i].arrived < parts[i].end)
            merge_one(parts + i, arrivals, departures, longest, time);
}

/* Vectors of consecutive gaps between arrivals that are taken together: what registers allow. */
#define VECTORS 8
#define WINDOW (VECTORS * HALF)
#define EACH_VECTOR(i) _Pragma("GCC unroll 8") for (int i = 0; i < VECTORS; i++)

/* The ticks for which some gaps [from, to) lie before their own `departures`, summed in each lane.
 * `offset` is minus the sum of `from`. */
INLINE vi64 time_before(const int64_t *departures, const vi64 *from, const vi64 *to, vi64 offset)
{
    vi64 sums[2] = {offset};
    EACH_VECTOR(i) sums[i % 2] += max_i64(min_i64(load_i64(departures + i * HALF), to[i]), from[i]);
    return sums[0] + sums[1];
}

/* The times at short lengths stay in their lanes until the end. */
#define SHORT_LENGTHS 256

INLINE void add_time(int64_t length, vi64 ticks, vi64 short_time[SHORT_LENGTHS], int64_t *time)
{
    if (length < SHORT_LENGTHS) short_time[length] += ticks;
    else time[length] += sum_i64(ticks);
}

/* mq_lengths() for WINDOW arrivals, the first of which has one before it in the array.
 *
 * In the gap before customer k arrives, at least n are inside until departure k - n. That needs no
 * merge, and only the few lengths that occur in the window have to be tried. They are sought on
 * either side of `guess`. Returns a guess for the next window. */
INLINE int64_t by_levels(const int64_t *arrivals, const int64_t *departures, int64_t longest,
                         int64_t guess, vi64 short_time[SHORT_LENGTHS], int64_t *time)
{
    const int64_t *own = departures + longest;
    vi64 from[VECTORS], to[VECTORS], offset = {0}, span = {0}, none = {0};
    EACH_VECTOR(i) {
        from[i] = load_i64(arrivals + i * HALF - 1), to[i] = load_i64(arrivals + i * HALF);
        prefetch(arrivals + i * HALF), prefetch(own + i * HALF);
        offset -= from[i], span += to[i] - from[i];
    }
    const vi64 middle = guess ? time_before(own - guess, from, to, offset) : span;
    int64_t high = guess, low = guess;
    for (vi64 at_least = middle; any_differ(at_least, none); high++) {
        const vi64 more = high < longest ? time_before(own - high - 1, from, to, offset) : none;
        add_time(high, at_least - more, short_time, time);
        at_least = more;
    }
    for (vi64 more = middle; any_differ(more, span);) {
        const vi64 at_least = --low ? time_before(own - low, from, to, offset) : span;
        add_time(low, at_least - more, short_time, time);
        more = at_least;
    }
    return low ? (low + high - 1) / 2 : 0;
}

void mq_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count, int64_t now,
                int64_t longest, int64_t *time)
{
    /* Narrower vectors are slower than the merge. */
    const int64_t windows = WIDTH == 16 && count ? (count - 1) / WINDOW : 0;
    int64_t first = count - windows * WINDOW;
    by_merging(arrivals, departures, first, now, longest, time);
    if (!windows) return;
    vi64 short_time[SHORT_LENGTHS] = {{0}};
    for (int64_t guess = 0; first < count; first += WINDOW)
        guess = by_levels(arrivals + first, departures + first, longest, guess, short_time, time);
    for (int64_t length = 0; length <= min64(longest, SHORT_LENGTHS - 1); length++)
        time[length] += sum_i64(short_time[length]);
}
