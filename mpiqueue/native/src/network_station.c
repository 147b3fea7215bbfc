/* One rank's whole visit to an exact station. `mpiqueue.network.exact` passes the messages.
 *
 * The first few batches are held until the rank before has said how they start. The rest need not
 * wait, as a change of start seldom reaches them. They are drawn, simulated, tallied and passed on
 * a group at a time, while they are in cache, and all over again if a change does come through.
 * Where Python wants every departure, all the batches are held.
 */
#include "draw.h"
#include "network.h"

#define GROUP 8
#define LINE 8 /* words in a cache line */

/* What the ranks tell each other, by adding theirs up. */
typedef struct {
    int64_t stopped;   /* ranks that were interrupted; Python writes this */
    int64_t unsettled; /* ranks whose end may have changed */
    int64_t spoilt;    /* ranks that must stream their arrivals again, but overwrote them */
    int64_t occupied;  /* batches after the first that began with someone inside */
    /* For each batch and one more, the latest departure that the first pass got wrong in its
     * start, less the time of its first arrival. It was misled if that is positive. After these
     * comes the state that the last customer leaves. */
    int64_t wrong[];
} news;

typedef struct {
    /* All the ranks have `items` customers in `batches`, and this one has `count` of the batches,
     * after `before` others. */
    int64_t items, batches, before, count;
    int64_t width, servers, capacity;
    const int64_t *arrivals;
    /* Either these are given, and every batch is held, */
    int64_t *services, *departures;
    /* or these: where the customers go, and the address of their service times. */
    outlet *to;
    const sampler *laws;
    int64_t law;
    uint64_t seed;
    int64_t replication, stream, first;
    /* It starts with the messages: a state from the rank before, one for the next, and the news. */
    int64_t *room;
} station;

/* How `room` is divided. */
typedef struct {
    int64_t *handed, *end;
    news *told;
    int64_t *cuts;
    /* Each batch's first arrival, and then the last of all, since the outlet may overwrite them. */
    int64_t *openings;
    batches all, held;
    int64_t *services, *departures; /* of a group */
    int64_t words;
} parts;

static int64_t news_words(const station *s)
{
    return sizeof(news) / sizeof(int64_t) + s->batches + 1 + s->width;
}

static int64_t *take(const station *s, parts *p, int64_t words)
{
    p->words += words;
    return s->room ? s->room + (p->words - words) : NULL;
}

/* Numbers are drawn in blocks, which are slow to store unless they start on cache lines. */
static int64_t *aligned_for(int64_t *values, int64_t customer)
{
    return values ? values + (customer - (uintptr_t)values / sizeof *values) % LINE : NULL;
}

static parts divide(const station *s)
{
    const int64_t longest = s->items / s->batches + 1, states = (s->count + 1) * s->width;
    parts p = {.all = {.count = s->count, .width = s->width, .before = s->before,
                       .arrivals = s->arrivals, .services = s->services,
                       .departures = s->departures, .servers = s->servers,
                       .capacity = s->capacity}};
    p.handed = take(s, &p, s->width), p.end = take(s, &p, s->width);
    p.told = (news *)take(s, &p, news_words(s));
    p.all.cuts = p.cuts = take(s, &p, s->count + 1), p.openings = take(s, &p, s->count + 1);
    p.all.starts = take(s, &p, states), p.all.finals = take(s, &p, states);
    p.all.guesses = take(s, &p, states);
    p.all.scratch = take(s, &p, min64(s->count, ABREAST) * (s->width + longest + 3));
    p.held = p.all;
    if (s->to) {
        const int64_t held = (p.held.count = min64(s->count, GROUP)) * longest + LINE;
        const int64_t group = min64(s->count - p.held.count, GROUP) * longest + LINE;
        p.held.services = aligned_for(take(s, &p, held), s->first);
        p.held.departures = take(s, &p, held);
        p.services = take(s, &p, group), p.departures = take(s, &p, group);
    }
    return p;
}

EXPORT int64_t mq_network_station_room(const station *s) { return divide(s).words; }

/* The first pass over some batches, which start `from` customers into the rank's, and a sweep.
 * False, here and below, if a draw was too long. */
static bool simulate(const station *s, const batches *some, int64_t from)
{
    if (s->to && mq_draw(s->laws + s->law, s->seed, s->replication, s->stream, s->first + from,
                         some->cuts[some->count], some->services) < 0)
        return false;
    first_pass(some);
    sweep(some);
    return true;
}

static bool stream_rest(const station *s, const parts *p)
{
    if (p->held.count < s->count) reopen(s->to, p->cuts[p->held.count]);
    for (int64_t batch = p->held.count; batch < s->count; batch += GROUP) {
        const int64_t from = p->cuts[batch], skipped = batch * s->width;
        int64_t cuts[GROUP + 1];
        batches group = p->all;
        group.count = min64(GROUP, s->count - batch), group.before += batch, group.cuts = cuts;
        group.starts += skipped, group.finals += skipped, group.guesses += skipped;
        group.arrivals += from, group.departures = p->departures;
        group.services = aligned_for(p->services, s->first + from);
        for (int64_t i = 0; i <= group.count; i++) cuts[i] = p->cuts[batch + i] - from;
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

/* Simulate every batch. The very first starts with the `present` departures `inside`. */
NOINLINE bool open_visit(const station *s, const int64_t *inside, int64_t present)
{
    const parts p = divide(s);
    if (!s->count) return true;
    const int64_t earlier = s->before * s->items / s->batches;
    for (int64_t batch = 0; batch <= s->count; batch++) {
        p.cuts[batch] = (s->before + batch) * s->items / s->batches - earlier;
        p.openings[batch] = s->arrivals[p.cuts[batch] - (batch == s->count)];
    }
    for (int64_t i = 0, empty = s->width - (s->before ? 0 : present); i < s->width; i++)
        p.all.finals[i] = p.handed[i] = i < empty ? 0 : inside[i - empty];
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

/* Correct them for what it was handed, and write the rank's news. */
NOINLINE bool settle(const station *s)
{
    const parts p = divide(s);
    const int64_t width = s->width, *finals = p.all.finals, *guesses = p.all.guesses;
    memset(p.told, 0, news_words(s) * sizeof(int64_t));
    if (!s->count) return true;
    copy_state(s, p.all.finals, p.handed);
    const bool changed = sweep(&p.held), last = s->before + s->count == s->batches;
    p.told->spoilt = changed && p.held.count < s->count && s->to->next_times == s->arrivals;
    if (p.told->spoilt) return true;
    if (changed && !stream_rest(s, &p)) return false;
    copy_state(s, p.end, finals + s->count * width);

    p.told->unsettled = changed && !last;
    for (int64_t batch = 0; batch < s->count; batch++) {
        int64_t *wrong = p.told->wrong + s->before + batch;
        wrong[0] -= p.openings[batch];
        for (int64_t i = (batch + 1) * width; i < (batch + 2) * width; i++)
            if (guesses[i] != finals[i]) wrong[1] = max64(guesses[i], finals[i]);
        p.told->occupied += s->before + batch && p.all.starts[(batch + 1) * width - 1];
    }
    for (int64_t i = 0; last && i < width; i++)
        p.told->wrong[s->batches + 1 + i] = p.end[i] > p.openings[s->count] ? p.end[i] : 0;
    return true;
}

EXPORT int64_t mq_network_station_settle(const station *s, stop_query query)
{
    volatile bool fits = true;
    INTERRUPTIBLY(query, fits = settle(s));
    return fits;
}

/* Read all the ranks' news. If they have settled, let the held batches go to the outlet, and give
 * the paper's passes as far as they can be inferred. Otherwise give 0, or -1 if spoilt. */
EXPORT int64_t mq_network_station_close(const station *s)
{
    const parts p = divide(s);
    if (p.told->spoilt) return -1;
    if (p.told->unsettled) return 0;
    if (s->to && s->count)
        mq_network_discharge(s->to, p.cuts[p.held.count], p.held.services, p.held.departures);
    int64_t longest = 0;
    for (int64_t batch = 0, run = 0; batch < s->batches; batch++)
        longest = max64(longest, run = p.told->wrong[batch] > 0 ? run + 1 : 0);
    return longest ? 2 + longest : 1 + (p.told->occupied > 0);
}
