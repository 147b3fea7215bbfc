/* The event engine's entry points. A simulation holds memory and nothing else between calls. */
#include "common/interrupt.h"
#include "events/visit.h"

/* Values in a feed's buffer: a block if there are many feeds, and more to spare Python's reads. */
#define MANY_FEEDS 64
#define DRAWN_AHEAD (BLOCK * LANES)
#define READ_AHEAD (1 << 15)

void fail(simulation *s, int status, int64_t detail)
{
    s->status = status, s->detail = detail;
    longjmp(s->on_failure, 1);
}

static void *zeroed(simulation *s, int64_t count, size_t size)
{
    void *block = calloc((size_t)count + 1, size);
    if (!block) fail(s, NO_MEMORY, 0);
    return block;
}
#define ALLOCATE(pointer, count) ((pointer) = zeroed(s, count, sizeof *(pointer)))

static void build_queues(simulation *s, bool lengths)
{
    const network *net = &s->net;
    for (int64_t place = 0; place < net->n_places; place++) {
        const place_spec *spec = net->places + place;
        const bool fails = spec->failure.law != NONE;
        const bool plain = !(spec->discipline != FIFO || spec->blocks || spec->feeds_blocker ||
                             spec->baulks || fails || spec->shifts.periods || lengths ||
                             net->mimics || net->n_followed);
        for (int64_t i = 0; i < spec->queues; i++) {
            queue *q = s->queues + spec->first_queue + i;
            q->spec = spec, q->place = (int32_t)place, q->plain = plain;
            if (fails) q->servers = s->servers + spec->first_server + i * spec->servers;
            for (int64_t j = 0; fails && j < spec->servers; j++) q->servers[j].queue = q;
        }
        if (spec->dispatcher == NONE) s->entrances[place] = s->queues + spec->first_queue;
    }
}

/* Take a place's queues off the short path of loop.c. */
static void generalise(simulation *s, int64_t place, bool watched)
{
    const place_spec *spec = s->net.places + place;
    for (queue *q = s->queues + spec->first_queue, *end = q + spec->queues; q < end; q++)
        q->plain = false, q->watched |= watched;
}

static void build_dispatchers(simulation *s)
{
    const network *net = &s->net;
    int64_t watchers = 0;
    for (int64_t i = 0; i < net->n_dispatchers; i++)
        watchers += net->dispatchers[i].indexed * net->dispatchers[i].count;
    watcher *w = ALLOCATE(s->all_watchers, watchers);
    for (int64_t index = 0; index < net->n_dispatchers; index++) {
        const dispatcher_spec *spec = net->dispatchers + index;
        dispatcher *d = s->dispatchers + index;
        if (spec->rule < FEWEST_PRESENT) continue;
        ALLOCATE(d->order, spec->count + spec->choices);
        for (int32_t i = 0; i < spec->count; i++) d->order[i] = i;
        for (d->leaves = 2; d->leaves < spec->count;) d->leaves *= 2;
        if (spec->indexed) ALLOCATE(d->tree, 2 * d->leaves);
        if (spec->is_pool && (spec->indexed || spec->rule == LEAST_WORK))
            generalise(s, s->queues[spec->first].place, spec->indexed);
        for (int32_t i = 0; !spec->is_pool && i < spec->count; i++) {
            const int64_t place = net->members[spec->first + i];
            generalise(s, place, spec->indexed);
            if (!spec->indexed) continue;
            *w = (watcher){(int32_t)index, i, s->watchers[place]};
            s->watchers[place] = w++;
        }
    }
}

/* Needs to know which queues are plain. */
static void build_stages(simulation *s)
{
    const network *net = &s->net;
    int64_t hops = 0;
    for (int64_t i = 0; i < net->n_steps; i++) hops += net->routes[net->steps[i].route].ways;
    hop *next = ALLOCATE(s->hops, hops);
    ALLOCATE(s->stages, net->n_steps);
    for (int32_t index = 0; index < net->n_steps; index++) {
        const step_spec *step = net->steps + index;
        const route_spec *route = net->routes + step->route;
        stage *own = s->stages + index;
        own->step = index;
        if (step->service.law != NONE && step->service.feed == NONE) {
            const sampler *law = net->laws + step->service.law;
            if (law->kind == EXPONENTIAL && !law->shift) own->mean = fixed_mean(law->scale);
        }
        if (route->cycle || step->become != NONE || net->mimics) continue;
        own->hops = next, own->guides = net->guides + route->first_guide;
        own->shift = (int32_t)route->shift;
        for (int64_t i = 0; i < route->ways; i++, next++) {
            const way_spec *way = net->ways + route->first_way + i;
            queue *q = way->destination == EXIT ? NULL : s->entrances[way->destination];
            *next = (hop){way->last_word, (int32_t)way->destination, NULL, NULL};
            if (!q || !q->plain) continue;
            next->queue = q;
            next->stage = s->stages + net->step_of[q->place * net->n_classes + step->class];
        }
    }
}

static void build(simulation *s, bool lengths)
{
    const network *net = &s->net;
    ALLOCATE(s->queues, net->n_queues), ALLOCATE(s->reached, net->n_queues);
    ALLOCATE(s->entrances, net->n_places + net->n_dispatchers);
    ALLOCATE(s->present, net->n_places), ALLOCATE(s->watchers, net->n_places);
    ALLOCATE(s->levels, net->n_steps + net->n_places);
    ALLOCATE(s->shifts, net->n_places), ALLOCATE(s->marks, 2 * (net->n_steps + net->n_classes));
    ALLOCATE(s->sources, net->n_sources), ALLOCATE(s->servers, net->n_servers);
    ALLOCATE(s->feeds, net->n_feeds), ALLOCATE(s->dispatchers, net->n_dispatchers);
    for (int64_t i = 0; i < net->n_feeds; i++) {
        const bool read = net->laws[net->feeds[i].law].kind == REPLAY;
        feed *f = s->feeds + i;
        f->room = net->n_feeds > MANY_FEEDS ? BLOCK : read ? READ_AHEAD : DRAWN_AHEAD;
        ALLOCATE(f->buffer, f->room);
    }
    build_queues(s, lengths);
    build_dispatchers(s);
    for (const step_spec *step = net->steps; step < net->steps + net->n_steps; step++)
        if (step->patience.law != NONE) generalise(s, step->place, false);
    for (const initial_spec *some = net->initials; some < net->initials + net->n_initials; some++)
        generalise(s, net->steps[some->step].place, false), s->initial += some->count;
    build_stages(s);
    tabulate_logs(s);
    s->detailed = net->window || net->records;
}

EXPORT void mq_events_close(simulation *s)
{
    for (int64_t i = 0; s->feeds && i < s->net.n_feeds; i++) free(s->feeds[i].buffer);
    for (int64_t i = 0; s->dispatchers && i < s->net.n_dispatchers; i++)
        free(s->dispatchers[i].order), free(s->dispatchers[i].tree);
    for (chunk *k = s->chunks, *next; k; k = next) next = k->next, free(k);
    void *const blocks[] = {
        s->queues, s->reached, s->entrances, s->present, s->watchers, s->all_watchers, s->levels,
        s->sources, s->servers, s->feeds, s->dispatchers, s->calendar.tree, s->calendar.free_slots,
        s->stages, s->hops, s->shifts, s->marks, s->record, s,
    };
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) free(blocks[i]);
}

static bool try_to_build(simulation *s, bool lengths)
{
    if (setjmp(s->on_failure)) return false;
    build(s, lengths);
    return true;
}

/* A simulation of a network, whose arrays must outlive it. NULL if there is no memory. `lengths`
 * says whether its calls will ask for their distributions. */
EXPORT simulation *mq_events_open(const network *net, int64_t lengths)
{
    simulation *s = calloc(1, sizeof *s);
    if (!s) return NULL;
    s->net = *net;
    if (try_to_build(s, lengths)) return s;
    mq_events_close(s);
    return NULL;
}

static void run_replication(simulation *s, const call *job, int64_t index)
{
    const network *net = &s->net;
    const int64_t rows = net->n_steps + net->n_classes, levels = net->n_steps + net->n_places;
    s->replication = job->first_replication + index;
    s->tallies = job->tallies + index * rows, s->downtime = job->downtime + index * net->n_places;
    s->wait_bins = job->wait_bins ? job->wait_bins + index * rows * BINS : NULL;
    s->delay_bins = job->delay_bins ? job->delay_bins + index * rows * BINS : NULL;
    s->within = net->n_targets ? job->within + index * rows * net->n_targets : NULL;
    s->lengths = job->lengths ? job->lengths + index * levels * (net->longest + 1) : NULL;
    s->duty = job->duty + index * net->n_places;
    if (net->window) {
        const int64_t first = index * net->n_windows;
        s->windows = job->windows + first * rows, s->window_elapsed = job->window_elapsed + first;
        s->window_within = s->within ? job->window_within + first * rows * net->n_targets : NULL;
        s->window_duty = job->window_duty + first * net->n_places;
    }
    s->counted_from = job->counted[2 * index], s->counted_to = job->counted[2 * index + 1];
    s->counted_span = (uint64_t)(s->counted_to - s->counted_from);
    s->draining = job->draining, s->goal = job->goal;
    s->skipping = job->skipping, s->silent = job->silent || job->skipping;
    s->controls = NULL;
    if (job->fresh) start_fresh(s);
    else load_state(s, &job->before, index, job->span);
    if (job->controls && !job->fresh && !job->draining && !job->skipping)
        s->controls = job->controls + index, open_controls(s);

    s->last = s->draining ? s->customers + job->extra : NEVER;
    s->first_new = max64(s->initial + s->customers, s->counted_from);
    if (s->draining || s->detailed) s->first_new = NEVER;
    s->stop = s->draining ? !s->awaited : s->customers >= s->goal;
    s->retries_left = net->most_retries + RETRIES_EACH * s->inside;
    const bool windows = net->window && !s->draining;
    while (!s->stop && s->now < job->span) {
        const int64_t since = s->now;
        s->horizon = min64(job->span, windows ? since + until_next_window(s) : LATEST + 1);
        run_events(s);
        if (windows) close_window(s, since);
    }
    /* Without traces, a station has a feed only if every customer of a lone source starts there. */
    for (const step_spec *step = net->steps; s->skipping && step < net->steps + net->n_steps; step++)
        if (step->service.feed != NONE) s->feeds[step->service.feed].position = s->customers;
    if (s->controls) close_controls(s);
    close_tallies(s);
    job->elapsed[index] = (double)s->now;
}

static void report_failure(const simulation *s, call *job)
{
    job->detail = s->detail, job->time = (double)(s->epoch + (uint64_t)s->now);
    memset(job->inside, 0, (size_t)s->net.n_places * sizeof *job->inside);
    for (const queue *q = s->queues; q < s->queues + s->net.n_queues; q++)
        if (s->status != DEADLOCK || q->seen) job->inside[q->place] += q->present;
}

NOINLINE int64_t run_replications(simulation *s, call *job)
{
    if (setjmp(s->on_failure)) {
        report_failure(s, job);
        return s->status;
    }
    for (; job->done < job->replications; job->done++) {
        if (!job->unsaved) run_replication(s, job, job->done);
        if (job->draining) continue;
        job->detail = max64(job->detail, s->inside);
        job->unsaved = s->inside > job->after.width;
        if (job->unsaved) return NEEDS_ROOM;
        save_state(s, &job->after, job->done);
    }
    return FINISHED;
}

/* Run the replications from `job->done` on, and add to their tallies. Gives FINISHED, or why not,
 * unless `query` stops it. */
EXPORT int64_t mq_events_run(simulation *s, call *job, stop_query query)
{
    s->recorded = job->recorded;
    INTERRUPTIBLY(query, s->status = run_replications(s, job));
    job->record = s->record, job->recorded = s->recorded;
    return s->status;
}
