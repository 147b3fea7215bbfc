/* Merges runs of customers, each in order of time, into one flow.
 *
 * A heap of runs would mispredict a branch for every customer. Instead, time is cut into windows of
 * a few thousand customers, and each window is copied out and radix-sorted while it is in cache.
 */
#include "feedforward/network.h"

/* A window holds at least this many customers, and more if there are many runs to visit. An index
 * in it has 16 bits. */
#define LEAST_ROOM 3072
#define MOST_ROOM 65535
#define ROOM_FOR_A_RUN 64
#define DIGITS 256

/* The customers of a window, in the order of their runs. `order` has their indexes in its low
 * halves, and the keys that are being sorted in its high halves. */
typedef struct {
    int64_t count, room;
    int64_t *times, *entries, *sizes, *tags; /* `entries` and `sizes` are NULL if not wanted */
    uint32_t *order, *spare;
} window;

static int64_t room_for(int64_t runs)
{
    return min64(max64(LEAST_ROOM, ROOM_FOR_A_RUN * runs), MOST_ROOM);
}

/* Each row has room for a vector more, and starts at another place in the cache. */
static int64_t pitch_for(int64_t runs) { return room_for(runs) + 88; }

int64_t mq_network_merge_words(int64_t runs) { return 5 * pitch_for(runs) + runs; }

/* Copy the times of a run that are before `end`, and count them, stopping at `most` + 1. It may
 * write seven more. */
INLINE int64_t copy_times(const run *r, int64_t end, int64_t most, int64_t *restrict out)
{
    const int64_t *restrict times = r->times, count = min64(r->count, most + 1);
    int64_t i = 0;
    for (; i + 8 <= count; i += 8) {
        memcpy(out + i, times + i, 8 * sizeof *out);
        prefetch(times + i), __builtin_prefetch(r->entries + i);
        if (times[i + 7] < end) continue;
        int64_t early = 0;
        for (int j = 0; j < 8; j++) early += times[i + j] < end;
        return i + early;
    }
    for (; i < count && times[i] < end; i++) out[i] = times[i];
    return i;
}

/* Take the first `count` customers off a run. */
INLINE void shorten(run *r, int64_t count)
{
    r->times += count, r->entries += count, r->count -= count;
    if (r->sizes) r->sizes += count;
    if (r->tags) r->tags += count;
}

/* Fill the window with the customers before `end`, and take them off their runs. If they do not
 * fit, leave the runs alone and return 0. Otherwise return how many runs had any. */
static int64_t fill(window *w, run *runs, int64_t count, int64_t end, int64_t *taken)
{
    int64_t filled = 0, used = 0;
    for (int64_t k = 0; k < count; k++)
        if ((filled += taken[k] = copy_times(runs + k, end, w->room - filled, w->times + filled)) >
            w->room)
            return 0;
    w->count = filled, filled = 0;
    for (run *r = runs; r < runs + count; r++, taken++) {
        if (!*taken) continue;
        if (w->entries) memcpy(w->entries + filled, r->entries, *taken * sizeof *w->entries);
        if (w->sizes) memcpy(w->sizes + filled, r->sizes, *taken * sizeof *w->sizes);
        if (r->tags) memcpy(w->tags + filled, r->tags, *taken * sizeof *w->tags);
        else
            for (int64_t i = 0, tag = r->tag, own = *taken; i < own; i += HALF)
                store_i64(w->tags + filled + i, splat_i64(tag));
        shorten(r, *taken);
        filled += *taken, used++;
    }
    return used;
}

/* Sort `order` by its high halves, keeping equals in order. */
static void radix_sort(uint32_t *restrict order, uint32_t *restrict spare, int64_t count)
{
    uint32_t low[DIGITS] = {0}, high[DIGITS] = {0};
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) low[(uint8_t)(order[i] >> 16)]++, high[order[i] >> 24]++;
    for (uint32_t digit = 0, lows = 0, highs = 0; digit < DIGITS; digit++) {
        const uint32_t own_low = low[digit], own_high = high[digit];
        low[digit] = lows, high[digit] = highs;
        lows += own_low, highs += own_high;
    }
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) spare[low[(uint8_t)(order[i] >> 16)]++] = order[i];
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) order[high[spare[i] >> 24]++] = spare[i];
}

/* Sort `order` by all the bits of values[index] - least, which are at most `span`. */
static void sort_fully(window *w, const int64_t *values, int64_t least, int64_t span)
{
    for (int shift = 0; shift < 64 && span >> shift; shift += 16) {
        for (int64_t i = 0; i < w->count; i++) {
            const uint16_t index = (uint16_t)w->order[i];
            w->order[i] = (uint32_t)((values[index] - least) >> shift) << 16 | index;
        }
        radix_sort(w->order, w->spare, w->count);
    }
}

/* Write the window's times to `out` in the order of `order`, and mend that where it is wrong, by
 * insertion. Returns false if it gives up, as the customers were too bunched. */
static bool insert_all(const window *w, int64_t *restrict out)
{
    const int64_t *restrict times = w->times, *restrict tags = w->tags;
    uint32_t *restrict order = w->order;
    int64_t latest = -1, moves = 8 * w->count;
    for (int64_t i = 0, count = w->count; i < count; i++) {
        const uint16_t index = (uint16_t)order[i];
        const int64_t time = out[i] = times[index];
        if (__builtin_expect(time > latest, 1)) {
            latest = time;
            continue;
        }
        int64_t to = i;
        for (; to && (out[to - 1] > time ||
                      (out[to - 1] == time && tags[(uint16_t)order[to - 1]] > tags[index])); to--)
            out[to] = out[to - 1], order[to] = order[to - 1];
        out[to] = time, order[to] = index;
        if ((moves -= i - to) < 0) return false;
    }
    return true;
}

/* Put a window of the times [start, end) in order. Its first 16 bits of time nearly do that. */
static void sort_window(window *w, int64_t start, int64_t end, int64_t *out)
{
    const int64_t *restrict times = w->times, count = w->count;
    uint32_t *restrict order = w->order;
    int shift = 0;
    while ((end - 1 - start) >> shift > UINT16_MAX) shift++;
    for (int64_t i = 0; i < count; i++)
        order[i] = (uint32_t)((uint64_t)(times[i] - start) >> shift) << 16 | (uint32_t)i;
    radix_sort(order, w->spare, count);
    if (insert_all(w, out)) return;
    for (int64_t i = 0; i < count; i++) w->order[i] = (uint32_t)i;
    sort_fully(w, w->tags, 0, INT32_MAX);
    sort_fully(w, w->times, start, end - 1 - start);
    insert_all(w, out);
}

static void take(const window *w, bool sorted, const int64_t *restrict values,
                 int64_t *restrict out)
{
    const uint32_t *restrict order = w->order;
    if (!sorted) memcpy(out, values, w->count * sizeof *out);
#pragma GCC unroll 4
    for (int64_t i = 0, count = sorted ? w->count : 0; i < count; i++)
        out[i] = values[(uint16_t)order[i]];
}

static int64_t first_tag(const run *r) { return r->tags ? *r->tags : r->tag; }

/* Move to `out`, from index `at`, those of the earliest customers who have the lowest tag and are
 * in one run. This is for more ties than a window holds. Returns how many there were. */
static int64_t move_ties(run *runs, int64_t count, int64_t time, const table *out, int64_t at)
{
    run *first = NULL;
    for (run *r = runs; r < runs + count; r++)
        if (r->count && *r->times == time && (!first || first_tag(r) < first_tag(first))) first = r;
    const int64_t tag = first_tag(first), start = at;
    for (; first->count && *first->times == time && first_tag(first) == tag; at++) {
        out->times[at] = time;
        if (out->entries) out->entries[at] = *first->entries;
        if (out->sizes) out->sizes[at] = *first->sizes;
        if (out->tags) out->tags[at] = tag;
        shorten(first, 1);
    }
    return at - start;
}

int64_t mq_network_merge_runs(run *runs, int64_t count, int64_t end, const table *out,
                              int64_t *workspace)
{
    const int64_t pitch = pitch_for(count);
    window w = {.room = room_for(count), .times = workspace, .tags = workspace + pitch,
                .entries = out->entries ? workspace + 2 * pitch : NULL,
                .sizes = out->sizes ? workspace + 3 * pitch : NULL,
                .order = (uint32_t *)(workspace + 4 * pitch)};
    w.spare = w.order + pitch;
    int64_t at = 0, left = 0, last = 0;
    for (run *r = runs; r < runs + count; r++) {
        INVARIANT_FOR(i, r->count - 1, r->times[i] <= r->times[i + 1]);
        const int64_t own = count_until(r->times, r->count, end - 1);
        if (own) left += own, last = max64(last, r->times[own - 1]);
    }
    /* Windows aim to be three quarters full, at the rate of the window before. */
    const double aim = 0.75 * (double)w.room;
    for (double span = 0; at < left;) {
        int64_t start = INT64_MAX;
        for (run *r = runs; r < runs + count; r++)
            if (r->count) start = min64(start, *r->times);
        if (start > last) break; /* only if the clock has wrapped, which is reported later */
        if (!span) span = (double)(last - start) * aim / (double)left;
        const int64_t stop = span < (double)(last - start) ? start + (int64_t)span + 1 : last + 1;
        const int64_t used = fill(&w, runs, count, stop, workspace + 5 * pitch);
        if (!used) {
            if (stop - start == 1) at += move_ties(runs, count, start, out, at);
            span = 0.25 * (double)(stop - start);
            continue;
        }
        if (used > 1) sort_window(&w, start, stop, out->times + at);
        else take(&w, false, w.times, out->times + at);
        if (out->entries) take(&w, used > 1, w.entries, out->entries + at);
        if (out->sizes) take(&w, used > 1, w.sizes, out->sizes + at);
        if (out->tags) take(&w, used > 1, w.tags, out->tags + at);
        at += w.count;
        span = (double)(stop - start) * fmin(aim / (double)w.count, 4);
    }
    return at;
}

/* counts[edge][run]: how many of the run's customers come before that time. The searches for all
 * the edges go in step and without a branch, so that their reads of memory overlap. */
EXPORT void mq_network_count_before(const run *runs, int64_t count, const int64_t *edges,
                                    int64_t edge_count, int64_t *restrict counts)
{
    for (const run *r = runs; r < runs + count; r++, counts++) {
        for (int64_t edge = 0; edge < edge_count; edge++) counts[edge * count] = 0;
        for (int64_t left = r->count + 1; left > 1; left -= left / 2)
            for (int64_t edge = 0; edge < edge_count; edge++) {
                int64_t *before = counts + edge * count;
                *before += choose(r->times[*before + left / 2 - 1] < edges[edge], left / 2, 0);
            }
    }
}
