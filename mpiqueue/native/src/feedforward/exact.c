/* Segments at a station, simulated exactly by full state matching. */
#include "feedforward/pool.h"

/* More servers than this are kept in a pool, and not in the list. */
#define MOST_LISTED 18

/* A state is the latest `width` departure times of the customers let in, in
 * rising order, with 0 for those that are past. `width` is the capacity, or else the servers: a
 * customer fits if the oldest is past, and starts when all but servers - 1 are. While a segment
 * runs, its state is the end of a growing list, and `top` points just beyond it. */

/* Offer a customer to a single server, whose latest departure is `last`. Returns the customer's
 * departure, or LOST. It has no branch, as whether a customer fits cannot be predicted. */
INLINE int64_t admit_single(int64_t **top, int64_t *last, int64_t width, int64_t arrival,
                            int64_t service)
{
    int64_t departure = depart(*last, arrival, service);
    /* -1 if the oldest customer is still inside, and otherwise 0: the sign, spread over the
     * word. */
    int64_t full = (arrival - (*top)[-width]) >> 63;
    INVARIANT(arrival < 0 || (*top)[-width] < 0 || full == -((*top)[-width] > arrival));
    **top = departure;
    *top += 1 + full;  /* the list grows only if the customer fits */
    departure |= full; /* LOST if not */
    *last = max64(*last, departure);
    return departure;
}

/* Offer a customer to a few servers. Returns its departure, which is inserted in order among the
 * busy servers', or LOST. */
INLINE int64_t admit_few(int64_t **top, const segments *s, int64_t arrival, int64_t service)
{
    int64_t *end = *top, *busy = end - s->servers + 1;
    if (s->capacity && end[-s->width] > arrival) return LOST;
    const int64_t departure = depart(busy[-1], arrival, service);
    int64_t later = departure;
    for (; busy < end; busy++) {
        int64_t other = *busy;
        *busy = min64(other, later);
        later = max64(other, later);
    }
    *busy = later;
    INVARIANT(departure < 0 || busy[-1] <= later);
    ++*top;
    return departure;
}

/* Offer a customer to many servers. Their times are in the pool, and the list has earlier ones.
 * The pool's first stands at its top, since that is the oldest if there is no room to wait. */
INLINE int64_t admit_many(int64_t **top, pool *p, const segments *s, int64_t arrival,
                          int64_t service)
{
    if (p->next == p->end) {
        pool copy = *p; /* so that the pool itself can stay in registers */
        pool_refill(&copy, arrival);
        *p = copy;
    }
    const int64_t free = **top = *p->next;
    if (s->capacity && (*top)[s->servers - s->width] > arrival) return LOST;
    const int64_t departure = depart(free, arrival, service);
    if (departure < p->limit) pool_insert(p->next, p->end, departure);
    else *p->top++ = departure, p->next++;
    ++*top;
    return departure;
}

/* Set a segment's start from the final state before it, and say whether that changed it. */
static bool restart(const segments *s, int64_t segment)
{
    const int64_t width = s->width, now = s->arrivals[s->cuts[segment]];
    const int64_t *received = s->finals + segment * width;
    int64_t *start = s->starts + segment * width, changes = 0;
    for (int64_t i = 0; i < width; i++) {
        int64_t time = received[i] > now ? received[i] : 0;
        changes |= time ^ start[i];
        start[i] = time;
    }
    return changes;
}

/* Copy a segment's start to the front of `list`, and return the list's top. */
INLINE int64_t *begin(const segments *s, int64_t segment, int64_t *list)
{
    memcpy(list, s->starts + segment * s->width, s->width * sizeof *list);
    return list + s->width;
}

enum { SINGLE, FEW, MANY };

/* Run a segment on from customer `from`. When `correcting`, stop once it couples with its earlier
 * path, which is when all who fared differently on the two have left: `until` is that time so far.
 * Returns whether it ran to the end. */
INLINE bool finish(const segments *s, int64_t segment, int64_t from, int64_t *top, int kind,
                   bool correcting, int64_t until)
{
    const segments own = *s;
    const int64_t to = own.cuts[segment + 1];
    int64_t last = top[-1];
    pool servers = {0};
    if (kind == MANY) {
        const int64_t gap = (own.arrivals[to - 1] - own.arrivals[from]) / (to - from);
        servers = pool_of(top - own.servers, own.servers, (double)gap, top + (to - from));
        top -= own.servers;
    }
    for (int64_t i = from; i < to;) {
        /* Many servers can take long. A call in the inner loop would slow it. */
        if (kind == MANY) poll_stop();
        for (const int64_t end = kind == MANY ? min64(i + 4096, to) : to; i < end; i++) {
            int64_t arrival = own.arrivals[i], service = own.services[i];
            if (correcting && arrival >= until) return false;
            int64_t departure =
                kind == MANY  ? admit_many(&top, &servers, &own, arrival, service)
                : kind == FEW ? admit_few(&top, &own, arrival, service)
                              : admit_single(&top, &last, own.width, arrival, service);
            if (correcting) {
                int64_t earlier = own.departures[i];
                until = max64(until, choose(departure != earlier, max64(departure, earlier), 0));
            }
            own.departures[i] = departure;
        }
    }
    if (kind == MANY) {
        pool copy = servers;
        pool_list(&copy, own.arrivals[to - 1], top);
        top += own.servers;
    }
    memcpy(own.finals + (segment + 1) * own.width, top - own.width, own.width * sizeof *top);
    return true;
}

/* Run a segment from its start, as finish() does. */
INLINE bool run_segment(const segments *s, int64_t segment, bool correcting, int64_t until)
{
    int64_t *top = begin(s, segment, s->scratch);
    const int64_t from = s->cuts[segment];
    if (s->servers == 1) return finish(s, segment, from, top, SINGLE, correcting, until);
    if (s->servers <= MOST_LISTED) return finish(s, segment, from, top, FEW, correcting, until);
    return finish(s, segment, from, top, MANY, correcting, until);
}

/* The first pass over INTERLEAVED segments of a single server, in step. They differ in length by at
 * most one, so each has at least `length` customers, and finish() takes the rest. */
static void run_interleaved(const segments *s, int64_t segment)
{
    const int64_t width = s->width, *cuts = s->cuts + segment, length = cuts[1] - cuts[0] - 1;
    const int64_t *restrict arrivals = s->arrivals, *restrict services = s->services;
    int64_t *restrict departures = s->departures;
    int64_t *top[INTERLEAVED], last[INTERLEAVED], from[INTERLEAVED];
    EACH_INTERLEAVED(j) {
        top[j] = begin(s, segment + j, s->scratch + j * (width + length + 3));
        last[j] = top[j][-1];
        from[j] = cuts[j];
        INVARIANT(cuts[j + 1] - cuts[j] >= length && cuts[j + 1] - cuts[j] <= length + 2);
    }
    for (int64_t i = 0; i < length; i++)
        EACH_INTERLEAVED(j) {
            int64_t at = from[j] + i;
            departures[at] = admit_single(top + j, last + j, width, arrivals[at], services[at]);
        }
    EACH_INTERLEAVED(j) finish(s, segment + j, from[j] + length, top[j], SINGLE, false, 0);
}

#if defined(MQ_AVX512)
/* A segment in each lane of a vector. The state is then a row of registers, which shifts along in
 * the lanes where a customer fits. That takes a step for each place, so it suits small buffers. */
#define WIDEST_IN_LANES 16
#define EACH_OF_FOUR(i) _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++)

/* Transpose the four vectors' low halves, and their high halves. */
INLINE void transpose_halves(x86_int x[4])
{
    const x86_int low = {0, 1, 8, 9, 4, 5, 12, 13}, high = low + 2;
    x86_int a = _mm512_unpacklo_epi64(x[0], x[1]), b = _mm512_unpacklo_epi64(x[2], x[3]);
    x86_int c = _mm512_unpackhi_epi64(x[0], x[1]), d = _mm512_unpackhi_epi64(x[2], x[3]);
    x[0] = _mm512_permutex2var_epi64(a, low, b), x[1] = _mm512_permutex2var_epi64(c, low, d);
    x[2] = _mm512_permutex2var_epi64(a, high, b), x[3] = _mm512_permutex2var_epi64(c, high, d);
}

/* The next four customers of each lane's segment. */
INLINE void load_four(const int64_t *values, const int64_t cuts[HALF], x86_int x[4])
{
    EACH_OF_FOUR(j) {
        x[j] = _mm512_castsi256_si512(_mm256_loadu_si256((const void *)(values + cuts[j])));
        const __m256i upper = _mm256_loadu_si256((const void *)(values + cuts[j + 4]));
        x[j] = _mm512_inserti64x4(x[j], upper, 1);
    }
    transpose_halves(x);
}

/* Store the next four values of each lane's segment. It overwrites x. */
INLINE void store_four(int64_t *values, const int64_t cuts[HALF], x86_int x[4])
{
    transpose_halves(x);
    EACH_OF_FOUR(j) {
        _mm256_storeu_si256((void *)(values + cuts[j]), _mm512_castsi512_si256(x[j]));
        _mm256_storeu_si256((void *)(values + cuts[j + 4]), _mm512_extracti64x4_epi64(x[j], 1));
    }
}

/* Take `states` [place, lane] on by `length` customers, a multiple of four. */
INLINE void shift_along(const segments *s, int64_t segment, int64_t length, int width, vi64 *states)
{
    const int64_t *arrivals = s->arrivals, *services = s->services;
    int64_t *departures = s->departures, cuts[HALF];
    x86_int state[WIDEST_IN_LANES], arrival[4], time[4];
    memcpy(cuts, s->cuts + segment, sizeof cuts);
    for (int k = 0; k < width; k++) state[k] = (x86_int)states[k];
    for (int64_t i = 0; i < length; i += 4) {
        /* A round's arrivals may be beyond the caches, and the lanes are too many to foresee. */
        EACH_OF_FOUR(j) __builtin_prefetch(arrivals + i + cuts[i / 4 % 2 * 4 + j] + 128);
        load_four(arrivals + i, cuts, arrival);
        load_four(services + i, cuts, time);
        EACH_OF_FOUR(j) {
            const __mmask8 fits = _mm512_cmple_epi64_mask(state[0], arrival[j]);
            const x86_int start = _mm512_max_epi64(state[width - 1], arrival[j]);
            time[j] = _mm512_mask_add_epi64(_mm512_set1_epi64(LOST), fits, start, time[j]);
#pragma GCC unroll 16
            for (int k = 1; k < width; k++)
                state[k - 1] = _mm512_mask_mov_epi64(state[k - 1], fits, state[k]);
            state[width - 1] = _mm512_max_epi64(state[width - 1], time[j]);
        }
        store_four(departures + i, cuts, time);
    }
    for (int k = 0; k < width; k++) states[k] = (vi64)state[k];
}

/* The first pass over HALF segments of a single server with a small buffer. */
static void run_in_lanes(const segments *s, int64_t segment)
{
    const int64_t width = s->width, length = (s->cuts[segment + 1] - s->cuts[segment] - 1) / 4 * 4;
    vi64 states[WIDEST_IN_LANES];
    for (int lane = 0; lane < HALF; lane++)
        for (int k = 0; k < width; k++) states[k][lane] = s->starts[(segment + lane) * width + k];
    /* Registers cannot be indexed, so each width has a loop of its own. */
#pragma GCC unroll 16
    for (int known = 1; known <= WIDEST_IN_LANES; known++)
        if (known == width) shift_along(s, segment, length, known, states);
    for (int lane = 0; lane < HALF; lane++) {
        for (int k = 0; k < width; k++) s->scratch[k] = states[k][lane];
        finish(s, segment + lane, s->cuts[segment + lane] + length, s->scratch + width, SINGLE,
               false, 0);
    }
}
#endif

int64_t mq_network_scratch_words(int64_t count, int64_t width, int64_t servers, int64_t longest)
{
    return min64(count, INTERLEAVED) * (width + longest + 3) + pool_words(servers);
}

void first_pass(const segments *s)
{
    const int64_t width = s->width;
    int64_t segment = 0;
    if (!s->count) return;
    INVARIANT(width >= s->servers && s->servers >= 1);
    memset(s->starts, 0, s->count * width * sizeof *s->starts);
    if (!s->before) restart(s, 0);
#if defined(MQ_AVX512)
    for (; s->servers == 1 && width <= WIDEST_IN_LANES && segment + HALF <= s->count;
         segment += HALF)
        run_in_lanes(s, segment);
#endif
    for (; s->servers == 1 && segment + INTERLEAVED <= s->count; segment += INTERLEAVED)
        run_interleaved(s, segment);
    for (; segment < s->count; segment++) run_segment(s, segment, false, 0);
    memcpy(s->guesses + width, s->finals + width, s->count * width * sizeof *s->finals);
}

EXPORT void mq_network_exact_guess(const segments *s, stop_query query)
{
    INTERRUPTIBLY(query, first_pass(s));
}

enum { UNCHANGED, COUPLED, UNCOUPLED };

/* Run a segment again if its start has changed, until it couples with its earlier path. */
static int correct(const segments *s, int64_t segment)
{
    const int64_t *latest = s->starts + (segment + 1) * s->width - 1, before = *latest;
    if (!restart(s, segment)) return UNCHANGED;
    return run_segment(s, segment, true, max64(before, *latest)) ? UNCOUPLED : COUPLED;
}

/* Going backwards, each segment sees what the pass before left, as on P processors. */
int64_t correct_all(const segments *s)
{
    int64_t corrected = 0;
    for (int64_t segment = s->count - 1; segment >= 0; segment--)
        corrected += correct(s, segment) != UNCHANGED;
    return corrected;
}

EXPORT int64_t mq_network_exact_correct(const segments *s, stop_query query)
{
    volatile int64_t corrected = 0;
    INTERRUPTIBLY(query, corrected = correct_all(s));
    return corrected;
}

bool sweep(const segments *s)
{
    int last = UNCHANGED;
    for (int64_t segment = 0; segment < s->count; segment++) last = correct(s, segment);
    return last == UNCOUPLED;
}
