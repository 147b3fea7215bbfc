/* Partial state matching: Wang and Abrams (1992), PSM-D (section 4.1) and PSM-S (section 5). */
#include "network.h"

INLINE int64_t clamp(int64_t length, int64_t capacity) { return min64(max64(length, 0), capacity); }

/* Merge arrivals with phase one's departures: positions[i] is the number of events before arrival
 * i. Its own departure is number `own` + i, and at a tie all before that one go first. Gives the
 * greatest length of phase one's queue. */
EXPORT int64_t mq_network_merge(const int64_t *restrict arrivals, int64_t count,
                                const int64_t *restrict departures, int64_t known, int64_t own,
                                int64_t *restrict positions)
{
    int64_t next[ABREAST], end[ABREAST], left[ABREAST], longest = 0;
    if (!count) return 0;
    EACH_ABREAST(j) {
        next[j] = count * j / ABREAST, end[j] = count * (j + 1) / ABREAST, left[j] = 0;
        for (int64_t high = min64(own + next[j], known - 1); left[j] < high;) {
            int64_t middle = (left[j] + high) / 2;
            if (departures[middle] <= arrivals[next[j]]) left[j] = middle + 1;
            else high = middle;
        }
    }
#define MERGE_STEP(j)                                                                            \
    do {                                                                                         \
        int64_t leaves = (departures[left[j]] <= arrivals[next[j]]) & (left[j] - own < next[j]); \
        positions[next[j]] = next[j] + left[j];                                                  \
        left[j] += leaves, next[j] += 1 - leaves;                                                \
    } while (0)
    for (;;) {
        int64_t safe = count;
        EACH_ABREAST(j) safe = min64(safe, end[j] - next[j]);
        if (!safe) break;
        while (safe--) EACH_ABREAST(j) MERGE_STEP(j);
    }
    EACH_ABREAST(j) while (next[j] < end[j]) MERGE_STEP(j);
    for (int64_t i = 0; i < count; i++) longest = max64(longest, own + 2 * i + 1 - positions[i]);
    return longest;
}

/* The events as steps of the length: 1 at an arrival, -1 at a departure. */
EXPORT void mq_network_steps(const int64_t *restrict positions, int64_t count, int64_t events,
                             int8_t *restrict steps)
{
    memset(steps, -1, events);
    for (int64_t i = 0; i < count; i++) steps[positions[i]] = 1;
}

/* PSM-D's step 4: the length after some events. */
EXPORT int64_t mq_network_walk(const int8_t *steps, int64_t count, int64_t capacity, int64_t length)
{
    for (int64_t i = 0; i < count; i++) length = clamp(length + steps[i], capacity);
    return length;
}

/* The same, but if the last few events take an empty and a full queue to one length, so they do
 * any. That is usual: try ever longer endings. */
static int64_t final_length(const int8_t *steps, int64_t count, int64_t capacity, int64_t length)
{
    for (int64_t ending = 8 * min64(capacity, count + 1); ending <= count / 2; ending *= 4) {
        int64_t low = 0, high = capacity;
        for (int64_t i = count - ending; i < count; i++)
            low = clamp(low + steps[i], capacity), high = clamp(high + steps[i], capacity);
        if (low == high) return low;
    }
    return mq_network_walk(steps, count, capacity, length);
}

EXPORT void mq_network_lengths_guess(const batches *s)
{
    memcpy(s->starts, s->finals, s->count * sizeof *s->starts);
    for (int64_t batch = 0; batch < s->count; batch++) {
        const int64_t from = s->cuts[batch], count = s->cuts[batch + 1] - from;
        s->finals[batch + 1] = final_length(s->steps + from, count, s->capacity, s->starts[batch]);
    }
}

/* One more iteration. It goes backwards, so that each batch sees what the one before left. */
EXPORT int64_t mq_network_lengths_correct(const batches *s)
{
    int64_t corrected = 0;
    for (int64_t batch = s->count - 1; batch >= 0; batch--) {
        int64_t earlier = s->starts[batch], length = s->starts[batch] = s->finals[batch];
        corrected += length != earlier;
        for (int64_t i = s->cuts[batch]; i < s->cuts[batch + 1] && length != earlier; i++) {
            length = clamp(length + s->steps[i], s->capacity);
            earlier = clamp(earlier + s->steps[i], s->capacity);
        }
        if (length != earlier) s->finals[batch + 1] = length;
    }
    return corrected;
}

/* The events up to the last arrival take a length x to min(high, max(low, x + shift)). Gives
 * those three. Departures in a row only fall, so one step covers them. If the map of the last few
 * events is a constant, so is the whole, and that is usual: try ever longer endings. */
EXPORT void mq_network_length_map(const int64_t *positions, int64_t count, int64_t capacity,
                                  int64_t map[3])
{
    for (int64_t ending = 16;; ending *= 8) {
        const int64_t from = max64(count - ending, 0);
        int64_t low = 0, high = capacity, before = from ? positions[from - 1] : -1;
        for (int64_t i = from; i < count; before = positions[i++]) {
            int64_t step = 2 - (positions[i] - before);
            low = min64(max64(low + step, 1), capacity);
            high = min64(max64(high + step, 1), capacity);
        }
        map[0] = 2 * count - (before + 1), map[1] = low, map[2] = high;
        if (low == high || !from) return;
    }
}

/* Step 7, from the true length before the first event. Those inside take phase one's next
 * departures in turn, which also settles how long each was served. Gives the final length. */
EXPORT int64_t mq_network_match(const int64_t *restrict arrivals, const int64_t *restrict positions,
                                int64_t count, const int64_t *restrict offered, int64_t capacity,
                                int64_t length, int64_t *restrict services,
                                int64_t *restrict departures)
{
    /* Departure number `unused` is the first that nobody inside has a claim to. */
    int64_t unused = length;
    for (int64_t i = 0; i < count; i++) {
        const int64_t past = positions[i] - i, own = max64(unused, past);
        prefetch(offered + past);
        unused = min64(own + 1, past + capacity);
        const int64_t departure = offered[unused - 1];
        services[i] = departure - max64(arrivals[i], own ? offered[own - 1] : 0);
        departures[i] = departure | (unused - own - 1);
    }
    return count ? unused - (positions[count - 1] - (count - 1)) : length;
}

/* PSM-S. With one fixed service time, the last departure tells all about a queue, and is a
 * batch's final state. The next batch keeps only the length, and lets the first leave at once.
 * Only the very first batch starts from the truth. */
INLINE bool run_regular(const batches *s, int64_t batch, bool correcting)
{
    const int64_t service = s->service, to = s->cuts[batch + 1], now = s->arrivals[s->cuts[batch]];
    const int64_t room = min64(s->capacity - 1, INT64_MAX / service) * service;
    int64_t last = s->finals[batch], length = (max64(last - now, 0) + service - 1) / service;
    if (correcting && length == s->starts[batch]) return false;
    s->starts[batch] = length;
    if (s->before + batch) last = now + (length - 1) * service;
    for (int64_t i = s->cuts[batch]; i < to; i++) {
        int64_t arrival = s->arrivals[i];
        int64_t departure = (max64(last, arrival) + service) | -(int64_t)(last - arrival > room);
        if (correcting && (departure == s->departures[i]) & (departure != LOST)) return true;
        s->departures[i] = departure;
        last = max64(last, departure);
    }
    s->finals[batch + 1] = last;
    return true;
}

EXPORT void mq_network_regular_guess(const batches *s)
{
    const batches own = *s;
    for (int64_t batch = own.count - 1; batch >= 0; batch--) run_regular(&own, batch, false);
}

EXPORT int64_t mq_network_regular_correct(const batches *s)
{
    const batches own = *s;
    int64_t corrected = 0;
    for (int64_t batch = own.count - 1; batch >= 0; batch--)
        corrected += run_regular(&own, batch, true);
    return corrected;
}

/* Each later batch that opens while a customer is inside brings its departure forward, by the
 * service that it cut short. The lists run from this rank's first batch to the last of all. */
EXPORT void mq_network_hasten(const batches *s, const int64_t *openings, const int64_t *cut_short,
                              int64_t listed)
{
    for (int64_t batch = 0; batch < s->count && batch + 1 < listed; batch++)
        for (int64_t i = s->cuts[batch + 1] - 1; i >= s->cuts[batch]; i--) {
            int64_t *departure = s->departures + i;
            if (*departure == LOST) continue;
            if (*departure <= openings[batch + 1]) break;
            for (int64_t next = batch + 1; next < listed && *departure > openings[next]; next++) {
                *departure -= cut_short[next];
                if (*departure == openings[next]) s->services[i] -= cut_short[next];
            }
        }
}
