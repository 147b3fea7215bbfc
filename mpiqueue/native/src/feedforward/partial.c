/* Partial state matching: Wang and Abrams (1992), PSM-D (section 4.1) and PSM-S (section 5). */
#include "feedforward/network.h"

INLINE int64_t clamp(int64_t length, int64_t capacity) { return min64(max64(length, 0), capacity); }

/* Merge arrivals with phase one's departures: positions[i] is the number of events before arrival
 * i. Its own departure is number `own` + i, and at a tie all before that one go first. Returns the
 * greatest length of phase one's queue. */
EXPORT int64_t mq_network_merge(const int64_t *restrict arrivals, int64_t count,
                                const int64_t *restrict departures, int64_t known, int64_t own,
                                int64_t *restrict positions)
{
    int64_t next[INTERLEAVED], end[INTERLEAVED], left[INTERLEAVED], longest = 0;
    if (!count) return 0;
    EACH_INTERLEAVED(j) {
        next[j] = count * j / INTERLEAVED, end[j] = count * (j + 1) / INTERLEAVED, left[j] = 0;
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
        EACH_INTERLEAVED(j) safe = min64(safe, end[j] - next[j]);
        if (!safe) break;
        while (safe--) EACH_INTERLEAVED(j) MERGE_STEP(j);
    }
    EACH_INTERLEAVED(j) while (next[j] < end[j]) MERGE_STEP(j);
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

/* The length after some events, usually without walking them all. If the last few take an empty
 * queue and a full one to the same length, they take any queue there. Ever longer endings are
 * tried. */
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

/* PSM-D's first pass: each segment starts from the length that `finals` holds for it. */
EXPORT void mq_network_psm_d_guess(const segments *s)
{
    memcpy(s->starts, s->finals, s->count * sizeof *s->starts);
    for (int64_t segment = 0; segment < s->count; segment++) {
        const int64_t from = s->cuts[segment], count = s->cuts[segment + 1] - from;
        s->finals[segment + 1] =
            final_length(s->steps + from, count, s->capacity, s->starts[segment]);
    }
}

/* One more iteration of PSM-D. It goes backwards, so that each segment sees what the pass before
 * left. Returns how many had a new start. */
EXPORT int64_t mq_network_psm_d_correct(const segments *s)
{
    int64_t corrected = 0;
    for (int64_t segment = s->count - 1; segment >= 0; segment--) {
        int64_t earlier = s->starts[segment], length = s->starts[segment] = s->finals[segment];
        corrected += length != earlier;
        for (int64_t i = s->cuts[segment]; i < s->cuts[segment + 1] && length != earlier; i++) {
            length = clamp(length + s->steps[i], s->capacity);
            earlier = clamp(earlier + s->steps[i], s->capacity);
        }
        if (length != earlier) s->finals[segment + 1] = length;
    }
    return corrected;
}

/* The events up to the last arrival take a length x to min(high, max(low, x + shift)). Returns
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
 * departures in turn, which also settles how long each was served. Returns the final length. */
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
        /* `unused` is own + 1 if the customer fits, and own if not: the mask is 0 or LOST. */
        INVARIANT(unused == own + 1 || unused == own);
        departures[i] = departure | (unused - own - 1);
    }
    return count ? unused - (positions[count - 1] - (count - 1)) : length;
}

/* PSM-S. With one fixed service time, the last departure tells all about a queue, and is a
 * segment's final state. The next segment keeps only the length, and lets the first leave at once.
 * Only the very first segment starts from the truth. Returns whether the segment had a new
 * start. */
INLINE bool run_psm_s(const segments *s, int64_t segment, bool correcting)
{
    const int64_t service = s->service, to = s->cuts[segment + 1];
    const int64_t now = s->arrivals[s->cuts[segment]];
    const int64_t room = min64(s->capacity - 1, INT64_MAX / service) * service;
    int64_t last = s->finals[segment], length = (max64(last - now, 0) + service - 1) / service;
    if (correcting && length == s->starts[segment]) return false;
    s->starts[segment] = length;
    if (s->before + segment) last = now + (length - 1) * service;
    for (int64_t i = s->cuts[segment]; i < to; i++) {
        int64_t arrival = s->arrivals[i];
        int64_t departure = depart(last, arrival, service) | -(int64_t)(last - arrival > room);
        if (correcting && (departure == s->departures[i]) & (departure != LOST)) return true;
        s->departures[i] = departure;
        last = max64(last, departure);
    }
    s->finals[segment + 1] = last;
    return true;
}

/* PSM-S's first pass: each segment starts from the departure that `finals` holds for it. */
EXPORT void mq_network_psm_s_guess(const segments *s)
{
    const segments own = *s;
    for (int64_t segment = own.count - 1; segment >= 0; segment--) run_psm_s(&own, segment, false);
}

/* One more iteration of PSM-S. Returns how many segments had a new start. */
EXPORT int64_t mq_network_psm_s_correct(const segments *s)
{
    const segments own = *s;
    int64_t corrected = 0;
    for (int64_t segment = own.count - 1; segment >= 0; segment--)
        corrected += run_psm_s(&own, segment, true);
    return corrected;
}

/* PSM-S ends the service in progress at each segment's first arrival, `openings`, and so takes
 * `cut_short` off it. Bring forward by that much the departure of each customer who is still
 * inside then. The lists run from this rank's first segment to the last of any rank. */
EXPORT void mq_network_shorten_services(const segments *s, const int64_t *openings,
                                        const int64_t *cut_short, int64_t listed)
{
    for (int64_t segment = 0; segment < s->count && segment + 1 < listed; segment++)
        for (int64_t i = s->cuts[segment + 1] - 1; i >= s->cuts[segment]; i--) {
            int64_t *departure = s->departures + i;
            if (*departure == LOST) continue;
            if (*departure <= openings[segment + 1]) break;
            for (int64_t next = segment + 1; next < listed && *departure > openings[next]; next++) {
                *departure -= cut_short[next];
                if (*departure == openings[next]) s->services[i] -= cut_short[next];
            }
        }
}
