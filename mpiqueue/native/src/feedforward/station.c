/* One rank's whole visit to an exact station. engines/feedforward/exact.py passes the messages.
 *
 * The first few segments are held until the rank before has said how they start. The rest need not
 * wait, as a change of start seldom reaches them. They are drawn, simulated, tallied and passed on
 * a group at a time, while they are in cache, and all over again if a change does come through.
 * Where Python wants every departure, all the segments are held.
 */
#include "feedforward/network.h"
#include "random/draw.h"

#define GROUP 8
#define LINE 8 /* words in a cache line */

/* The outcome of a pass. Each rank writes its own, and Python sums them over the ranks. */
typedef struct {
    int64_t stopped;   /* ranks that were interrupted; Python writes this */
    int64_t unsettled; /* ranks whose end may have changed */
    int64_t overwritten;    /* ranks that must stream their arrivals again, but overwrote them */
    int64_t occupied;  /* segments after the first that began with someone inside */
    /* For each segment and one more, the latest departure that the first pass got wrong in its
     * start, less the time of its first arrival. The error mattered if that is positive. After
     * these comes the state that the last customer leaves. */
    int64_t wrong[];
} pass_outcome;

typedef struct {
    /* All the ranks have `items` customers in `total` segments, and this one has `count` of those,
     * after `before` others. */
    int64_t items, total, before, count;
    int64_t width, servers, capacity;
    const int64_t *arrivals;
    /* Either these are given, and every segment is held, */
    int64_t *services, *departures;
    /* or these: where the customers go, and the address of their service times. */
    outlet *to;
    const sampler *laws;
    int64_t law;
    uint64_t seed;
    int64_t replication, stream, first;
    /* It starts with the messages: a state from the rank before, one for the next, and the
     * outcome. */
    int64_t *workspace;
} station;

/* How `workspace` is divided. */
typedef struct {
    int64_t *received, *end;
    pass_outcome *outcome;
    int64_t *cuts;
    /* Each segment's first arrival, and then the last of all, since the outlet may overwrite
     * them. */
    int64_t *openings;
    segments all, held;
    int64_t *services, *departures; /* of a group */
    int64_t words;
} parts;

static int64_t outcome_words(const station *s)
{
    return sizeof(pass_outcome) / sizeof(int64_t) + s->total + 1 + s->width;
}

/* Allot the next `words` of the workspace. Without a workspace, only count them. */
static int64_t *take(const station *s, parts *p, int64_t words)
{
    p->words += words;
    return s->workspace ? s->workspace + (p->words - words) : NULL;
}

/* Numbers are drawn in blocks, which are slow to store unless they start on cache lines. So skip up
 * to LINE - 1 words, to where the address in words equals the customer's number modulo LINE. The
 * difference is unsigned and LINE divides 2^64, so its remainder is right even if it wraps. */
static int64_t *aligned_for(int64_t *values, int64_t customer)
{
    return values ? values + (customer - (uintptr_t)values / sizeof *values) % LINE : NULL;
}

/* Lay out the workspace. Every call gives the same layout, so nothing is kept between calls. */
static parts divide(const station *s)
{
    const int64_t longest = s->items / s->total + 1, states = (s->count + 1) * s->width;
    parts p = {.all = {.count = s->count, .width = s->width, .before = s->before,
                       .arrivals = s->arrivals, .services = s->services,
                       .departures = s->departures, .servers = s->servers,
                       .capacity = s->capacity}};
    p.received = take(s, &p, s->width), p.end = take(s, &p, s->width);
    p.outcome = (pass_outcome *)take(s, &p, outcome_words(s));
    p.all.cuts = p.cuts = take(s, &p, s->count + 1), p.openings = take(s, &p, s->count + 1);
    p.all.starts = take(s, &p, states), p.all.finals = take(s, &p, states);
    p.all.guesses = take(s, &p, states);
    p.all.scratch =
        take(s, &p, mq_network_scratch_words(s->count, s->width, s->servers, longest));
    p.held = p.all;
    INVARIANT(s->total >= 1 && s->before + s->count <= s->total);
    if (s->to) {
        const int64_t held = (p.held.count = min64(s->count, GROUP)) * longest + LINE;
        const int64_t group = min64(s->count - p.held.count, GROUP) * longest + LINE;
        p.held.services = aligned_for(take(s, &p, held), s->first);
        p.held.departures = take(s, &p, held);
        p.services = take(s, &p, group), p.departures = take(s, &p, group);
    }
    return p;
}

/* The words of workspace that a visit needs. */
EXPORT int64_t mq_network_station_words(const station *s) { return divide(s).words; }

/* Draw, simulate and correct some segments, which start `from` customers into this rank's.
 * This and the functions below return false if a draw was too long. */
static bool simulate(const station *s, const segments *some, int64_t from)
{
    if (s->to && mq_draw(s->laws + s->law, s->seed, s->replication, s->stream, s->first + from,
                         some->cuts[some->count], some->services) < 0)
        return false;
    first_pass(some);
    sweep(some);
    return true;
}

/* Simulate and discharge the segments after those that are held, a group at a time. */
static bool stream_rest(const station *s, const parts *p)
{
    if (p->held.count < s->count) reopen(s->to, p->cuts[p->held.count]);
    for (int64_t segment = p->held.count; segment < s->count; segment += GROUP) {
        const int64_t from = p->cuts[segment], skipped = segment * s->width;
        int64_t cuts[GROUP + 1];
        segments group = p->all;
        group.count = min64(GROUP, s->count - segment), group.before += segment, group.cuts = cuts;
        group.starts += skipped, group.finals += skipped, group.guesses += skipped;
        group.arrivals += from, group.departures = p->departures;
        group.services = aligned_for(p->services, s->first + from);
        for (int64_t i = 0; i <= group.count; i++) cuts[i] = p->cuts[segment + i] - from;
        poll_stop();
        if (!simulate(s, &group, from)) return false;
        discharge(s->to, from, from + cuts[group.count], group.services, group.departures);
    }
    return true;
}

static void copy_state(const station *s, int64_t *to, const int64_t *from)
{
    memcpy(to, from, s->width * sizeof *to);
}

/* Simulate every segment. The very first starts with the `present` departures `inside`. */
NOINLINE bool open_visit(const station *s, const int64_t *inside, int64_t present)
{
    const parts p = divide(s);
    if (!s->count) return true;
    INVARIANT(present <= s->width);
    INVARIANT_FOR(i, present - 1, inside[i] <= inside[i + 1]);
    const int64_t earlier = s->before * s->items / s->total;
    for (int64_t segment = 0; segment <= s->count; segment++) {
        p.cuts[segment] = (s->before + segment) * s->items / s->total - earlier;
        p.openings[segment] = s->arrivals[p.cuts[segment] - (segment == s->count)];
    }
    for (int64_t i = 0, empty = s->width - (s->before ? 0 : present); i < s->width; i++)
        p.all.finals[i] = p.received[i] = i < empty ? 0 : inside[i - empty];
    if (!simulate(s, &p.held, 0) || !stream_rest(s, &p)) return false;
    copy_state(s, p.end, p.all.finals + s->count * s->width);
    return true;
}

EXPORT int64_t mq_network_station_open(const station *s, const int64_t *inside, int64_t present,
                                       stop_query query)
{
    volatile bool fits = true;
    INTERRUPTIBLY(query, fits = open_visit(s, inside, present));
    return fits;
}

/* Correct the segments for the state received from the rank before, and write this rank's
 * outcome. */
NOINLINE bool settle(const station *s)
{
    const parts p = divide(s);
    const int64_t width = s->width, *finals = p.all.finals, *guesses = p.all.guesses;
    memset(p.outcome, 0, outcome_words(s) * sizeof(int64_t));
    if (!s->count) return true;
    copy_state(s, p.all.finals, p.received);
    const bool changed = sweep(&p.held), last = s->before + s->count == s->total;
    p.outcome->overwritten = changed && p.held.count < s->count && s->to->next_times == s->arrivals;
    if (p.outcome->overwritten) return true;
    if (changed && !stream_rest(s, &p)) return false;
    copy_state(s, p.end, finals + s->count * width);

    p.outcome->unsettled = changed && !last;
    for (int64_t segment = 0; segment < s->count; segment++) {
        int64_t *wrong = p.outcome->wrong + s->before + segment;
        wrong[0] -= p.openings[segment];
        for (int64_t i = (segment + 1) * width; i < (segment + 2) * width; i++)
            if (guesses[i] != finals[i]) wrong[1] = max64(guesses[i], finals[i]);
        p.outcome->occupied += s->before + segment && p.all.starts[(segment + 1) * width - 1];
    }
    for (int64_t i = 0; last && i < width; i++)
        p.outcome->wrong[s->total + 1 + i] = p.end[i] > p.openings[s->count] ? p.end[i] : 0;
    return true;
}

EXPORT int64_t mq_network_station_settle(const station *s, stop_query query)
{
    volatile bool fits = true;
    INTERRUPTIBLY(query, fits = settle(s));
    return fits;
}

/* Read the summed outcome. If no end has changed, discharge the held segments, and return
 * the paper's passes as far as they can be inferred. Otherwise return 0, or -1 if some rank needs
 * arrivals that it has overwritten. */
EXPORT int64_t mq_network_station_close(const station *s)
{
    const parts p = divide(s);
    if (p.outcome->overwritten) return -1;
    if (p.outcome->unsettled) return 0;
    if (s->to && s->count)
        mq_network_discharge(s->to, p.cuts[p.held.count], p.held.services, p.held.departures);
    int64_t longest = 0;
    for (int64_t segment = 0, run = 0; segment < s->total; segment++)
        longest = max64(longest, run = p.outcome->wrong[segment] > 0 ? run + 1 : 0);
    return longest ? 2 + longest : 1 + (p.outcome->occupied > 0);
}
