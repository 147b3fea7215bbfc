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

void mq_lengths(const int64_t *arrivals, const int64_t *departures, int64_t count,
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
