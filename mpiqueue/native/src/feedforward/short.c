/* One short round of each of many replications: the sources, then the stations in order. */
#include <stdlib.h>

#include "feedforward/short.h"

enum { DONE, TOO_LONG, OUT_OF_RANGE, NO_MEMORY };
enum { ARRIVED, SERVED }; /* the rows of `totals` */
/* An epoch is two words, the second of this many bits. */
#define EPOCH_BITS 62

/* Customers in rows that grow as needed. */
typedef struct {
    table rows;
    int64_t count, room;
} crowd;

typedef struct {
    int64_t *words, room;
} buffer;

/* All the memory hangs from here, so that it can be freed wherever the work stops. */
typedef struct {
    const short_run *in;
    sigjmp_buf failure;
    crowd *waiting; /* for each station */
    crowd drawn, sorted, spare;
    buffer times, ways, runs, workspace, state;
    int64_t *horizons, *reports, *wanted, *taken;
    /* Of the replication under way. */
    int64_t index, *totals, departures_out, held_out;
    unsigned __int128 epoch;
} job;

static int64_t *allocated(job *j, int64_t words)
{
    int64_t *block = malloc(words * sizeof *block);
    if (!block) siglongjmp(j->failure, NO_MEMORY);
    return block;
}

/* At least so many words, whose values are lost. */
static int64_t *reserve(job *j, buffer *b, int64_t words)
{
    if (words > b->room) {
        int64_t *larger = allocated(j, words + words / 4);
        free(b->words);
        *b = (buffer){larger, words + words / 4};
    }
    return b->words;
}

/* Make room for `more` customers, and a vector beyond. Returns the rows from the first of them. */
static table extend_crowd(job *j, crowd *c, int64_t more)
{
    if (!c->room && j->spare.room) *c = j->spare, j->spare = (crowd){0};
    const int64_t count = c->count;
    if (count + more + HALF > c->room) {
        const int64_t room = 2 * count + more + more / 4 + HALF, old = c->room;
        int64_t *block = allocated(j, 4 * room);
        for (int k = 0; count && k < 4; k++)
            memcpy(block + k * room, c->rows.times + k * old, count * sizeof *block);
        free(c->rows.times);
        *c = (crowd){{block, block + room, block + 2 * room, block + 3 * room}, count, room};
    }
    return (table){c->rows.times + count, c->rows.entries + count,
                   j->in->sized ? c->rows.sizes + count : NULL, c->rows.tags + count};
}

/* Empty a crowd, and keep its memory for the next that needs some. */
static void disperse(job *j, crowd *c)
{
    if (c->room > j->spare.room) {
        const crowd smaller = j->spare;
        j->spare = *c, j->spare.count = 0, *c = smaller;
    }
    free(c->rows.times);
    *c = (crowd){0};
}

/* Count in the `more` customers who were written at a crowd's end, and give them their tag. */
static void admit(crowd *c, int64_t more, int64_t tag)
{
    for (int64_t i = 0, *tags = c->rows.tags + c->count; i < more; i++) tags[i] = tag;
    c->count += more;
}

/* Put a crowd in order in j->sorted, by merging its stretches that are in order already. */
static void sort_crowd(job *j, const crowd *c)
{
    const table from = c->rows;
    const int64_t run_words = sizeof(run) / sizeof(int64_t);
    run *const runs = (run *)reserve(j, &j->runs, c->count * run_words), *r = runs;
    for (int64_t first = 0, i = 1; i <= c->count; i++) {
        if (i < c->count && from.times[i - 1] <= from.times[i] - (from.tags[i - 1] > from.tags[i]))
            continue;
        *r++ = (run){from.times + first, from.entries + first,
                     j->in->sized ? from.sizes + first : NULL, from.tags + first, 0, i - first};
        first = i;
    }
    j->sorted.count = 0;
    const table out = extend_crowd(j, &j->sorted, c->count);
    int64_t *workspace = reserve(j, &j->workspace, mq_network_merge_words(r - runs));
    j->sorted.count = mq_network_merge_runs(runs, r - runs, INT64_MAX, &out, workspace);
    if (j->sorted.count < c->count) siglongjmp(j->failure, OUT_OF_RANGE);
}

static void fill(job *j, const sampler *law, int64_t stream, int64_t first, int64_t count,
                 int64_t *out)
{
    if (mq_draw(law, j->in->seed, j->in->first + j->index, stream, first, count, out) < 0)
        siglongjmp(j->failure, TOO_LONG);
}

/* Send the customers of `from` who are not LOST on their ways, of which there are several. The
 * first chooses by number `first` of `stream`. Any who leave the network are tallied in `o`. */
static void send_on(job *j, const router *to, const run *from, int64_t stream, int64_t first,
                    outlet *o)
{
    const int64_t count = from->count, none = to->count;
    int64_t *const leaving = reserve(j, &j->ways, 2 * count + 5 * (none + 1));
    int64_t *const counts = leaving + count;
    table *const tables = (table *)(counts + none + 1);
    uint16_t *const ways = (uint16_t *)(tables + none + 1);
    memset(counts, 0, (none + 1) * sizeof *counts);
    if (to->chance) {
        mq_network_draw_ways(to->chance, j->in->seed, j->in->first + j->index, stream, first,
                             from->times, count, ways, counts);
    } else {
        int64_t *const chosen = leaving;
        for (int64_t i = 0, start = (int64_t)(j->epoch % (uint64_t)to->cycle); i < count; i++) {
            const int64_t phase = (int64_t)(((uint64_t)from->times[i] + start) % to->cycle);
            chosen[i] = to->slots[phase * to->slot_count / to->cycle];
        }
        mq_network_count_ways(from->times, chosen, count, none, ways, counts);
    }
    /* Those who go to no station are written over one another, and forgotten. */
    for (int64_t way = 0; way <= none; way++)
        tables[way] = way == none || to->ways[way] == EXIT
                          ? (table){leaving, leaving, leaving, NULL}
                          : extend_crowd(j, j->waiting + to->ways[way], counts[way]);
    mq_network_deal(from, ways, tables);
    for (int64_t way = 0; way < none; way++) {
        if (to->ways[way] != EXIT) {
            admit(j->waiting + to->ways[way], counts[way], from->tag);
            continue;
        }
        mq_network_pick(from->times, ways, way, count, leaving);
        discharge(o, 0, count, NULL, leaving);
    }
}

/* Write the times of a source's next `count` customers. */
static void draw_times(job *j, int64_t source, int64_t count, int64_t *times)
{
    const short_run *in = j->in;
    const short_source *s = in->sources + source;
    const int64_t at = j->index * in->source_count + source;
    fill(j, in->laws + s->gap_law, s->gap_stream, in->sent[at], count, times);
    if (!mq_network_accumulate(times, count, in->last[at])) siglongjmp(j->failure, TOO_LONG);
}

/* Draw more than enough from several sources: j->wanted of each, end to end in j->drawn. Then find
 * how many of each are among the first `count` of all, j->taken. */
static void choose_earliest(job *j, int64_t count)
{
    const short_run *in = j->in;
    for (int64_t s = 0; s < in->source_count; s++) {
        const double expected = (double)count * in->sources[s].share;
        const double spare = 4 * sqrt(in->sources[s].scv * expected) + 8;
        j->wanted[s] = min64((int64_t)(expected + spare), count);
    }
    for (bool enough = false; !enough;) {
        j->drawn.count = 0;
        for (int64_t s = 0; s < in->source_count; s++) {
            draw_times(j, s, j->wanted[s], extend_crowd(j, &j->drawn, j->wanted[s]).times);
            admit(&j->drawn, j->wanted[s], s);
        }
        sort_crowd(j, &j->drawn);
        memset(j->taken, 0, in->source_count * sizeof *j->taken);
        for (int64_t i = 0; i < count; i++) j->taken[j->sorted.rows.tags[i]]++;
        enough = true;
        for (int64_t s = 0; s < in->source_count; s++)
            if (j->taken[s] == j->wanted[s] && j->wanted[s] < count)
                j->wanted[s] = min64(2 * j->wanted[s], count), enough = false;
    }
}

/* Send the round's customers to their first stations. Returns when the last one comes. */
static int64_t emit(job *j, int64_t count)
{
    const short_run *in = j->in;
    int64_t *sent = in->sent + j->index * in->source_count, now = INT64_MIN;
    int64_t *last = in->last + j->index * in->source_count;
    if (in->source_count > 1) choose_earliest(j, count);
    for (int64_t s = 0, start = 0; s < in->source_count; start += j->wanted[s++]) {
        const short_source *source = in->sources + s;
        const int64_t own = in->source_count > 1 ? j->taken[s] : count;
        const bool direct = source->to.count == 1;
        crowd *const next = direct ? j->waiting + source->to.ways[0] : &j->sorted;
        j->sorted.count = 0;
        const table rows = extend_crowd(j, next, own);
        if (in->source_count == 1) draw_times(j, s, own, rows.times);
        else memcpy(rows.times, j->drawn.rows.times + start, own * sizeof *rows.times);
        memcpy(rows.entries, rows.times, own * sizeof *rows.times);
        if (source->size_law != NO_LAW)
            fill(j, in->laws + source->size_law, source->size_stream, sent[s], own, rows.sizes);
        else if (rows.sizes) memset(rows.sizes, 0, own * sizeof *rows.sizes);
        if (direct) admit(next, own, s);
        else
            send_on(j, &source->to, &(run){rows.times, rows.entries, rows.sizes, NULL, s, own},
                    source->route_stream, sent[s], NULL);
        if (own) sent[s] += own, last[s] = rows.times[own - 1];
        now = max64(now, last[s]);
    }
    return now;
}

/* Add those who were held back to a station's crowd, and put it in order. Hold back in turn those
 * from the station's horizon on, with the clock moved to `now`. */
static void merge_at(job *j, int64_t station, int64_t now, const extent *before, extent *after)
{
    const short_run *in = j->in;
    const int64_t words = 3 + in->sized;
    crowd *const c = j->waiting + station;
    /* They go in front, to come first at a tie. */
    extend_crowd(j, c, before->held_count);
    int64_t *rows[] = {c->rows.times, c->rows.entries, c->rows.sizes, c->rows.tags};
    rows[words - 1] = c->rows.tags;
    for (int k = 0; before->held_count && k < words; k++) {
        memmove(rows[k] + before->held_count, rows[k], c->count * sizeof *rows[k]);
        for (int64_t i = 0; i < before->held_count; i++)
            rows[k][i] = in->before.held[(before->held + i) * words + k];
    }
    c->count += before->held_count;
    sort_crowd(j, c);
    const crowd unsorted = *c;
    *c = j->sorted, j->sorted = unsorted;

    const int64_t ready = count_until(c->rows.times, c->count, j->horizons[station] - 1);
    after->held_count = c->count - ready;
    for (int64_t i = ready; i < c->count; i++) {
        int64_t *out = in->after.held + j->held_out++ * words;
        out[0] = c->rows.times[i] - now, out[1] = c->rows.entries[i] - now;
        if (in->sized) out[2] = c->rows.sizes[i];
        out[words - 1] = c->rows.tags[i];
    }
    c->count = ready;
}

static outlet outlet_at(const job *j, int64_t station)
{
    const short_run *in = j->in;
    const short_station *s = in->stations + station;
    const int64_t places = in->station_count + 1, place = j->index * places + station;
    const int64_t report_words = sizeof(report) / sizeof(int64_t) + in->stretches;
    const crowd *c = j->waiting + station;
    outlet o = {.stretches = in->stretches, .offsets = in->offsets, .items = c->count,
                .rows = in->rows + place * in->stretches,
                .report = (report *)(j->reports + station * report_words), .targets = in->targets,
                .target_count = in->target_count, .by_starts = s->by_starts,
                .leaving = s->to.ways[0] == EXIT, .arrivals = c->rows.times,
                .entries = s->entrance && !in->bins ? c->rows.times : c->rows.entries,
                .sizes = in->sized ? c->rows.sizes : NULL};
    if (in->target_count) o.levels = in->levels + place * in->stretches * 2 * in->target_count;
    if (in->bins) {
        const int64_t size = in->stretches * BINS;
        o.wait_bins = in->bins + 2 * place * size, o.delay_bins = o.wait_bins + size;
        o.response_bins = in->bins + (2 * (j->index + 1) * places - 1) * size;
    }
    return o;
}

static int64_t *recent_at(const job *j, int64_t station)
{
    return j->in->recent + (j->index * j->in->station_count + station) * (j->in->longest + 1);
}

static double *lengths_at(const job *j, int64_t station, int64_t stretch)
{
    const int64_t place = j->index * (j->in->station_count + 1) + station;
    return j->in->lengths + (place * j->in->stretches + stretch) * (j->in->longest + 1);
}

/* Serve a station's crowd, which is not empty, and send it on. `*inside` is the `*present`
 * departures to come, and is moved on. */
static void serve(job *j, int64_t station, const int64_t **inside, int64_t *present)
{
    const short_run *in = j->in;
    const short_station *s = in->stations + station;
    outlet o = outlet_at(j, station);
    const int64_t count = o.items, first = j->totals[station], tag = in->source_count + station;
    int64_t *const services = reserve(j, &j->times, 2 * count);
    int64_t *const departures = services + count;
    j->totals[station] += count;
    if (s->law != NO_LAW) fill(j, in->laws + s->law, s->service_stream, first, count, services);
    for (int64_t i = 0; s->law == NO_LAW && i < count; i++)
        services[i] = s->scale ? llrint((double)o.sizes[i] * s->scale) : o.sizes[i];

    const int64_t width = max64(min64(s->capacity, *present + count), s->servers);
    int64_t *const state = reserve(j, &j->state, width), past = 0;
    for (int64_t k = 0, empty = width - *present; k < width; k++)
        state[k] = k < empty ? 0 : (*inside)[k - empty];
    if (s->servers == 1 && !s->capacity) {
        *state = mq_network_replay(o.arrivals, services, count, *state, departures);
    } else {
        const int64_t parts = min64(min64(in->segments, s->segments), count);
        int64_t *workspace = reserve(j, &j->workspace, match_short_words(s, parts, count, width));
        const int64_t passes =
            match_short(s, parts, count, o.arrivals, services, departures, width, state, workspace);
        o.report->passes = passes, o.report->unjoined = passes > max64(parts / 2, 3);
        past = count_until(state, width, o.arrivals[count - 1]);
    }
    *inside = state + past, *present = width - past;
    if (in->lengths)
        count_lengths(&o, departures, s->servers == 1, in->longest, recent_at(j, station),
                      lengths_at(j, station, 0),
                      reserve(j, &j->workspace, short_lengths_words(count, in->longest)));

    crowd *const next = s->to.count == 1 && !o.leaving ? j->waiting + s->to.ways[0] : NULL;
    if (next) {
        const table rows = extend_crowd(j, next, count);
        o.next_times = rows.times, o.next_entries = rows.entries, o.next_sizes = rows.sizes;
    }
    discharge(&o, 0, count, services, departures);
    if (next) admit(next, o.end, tag);
    if (s->to.count > 1)
        send_on(j, &s->to, &(run){departures, o.entries, o.sizes, NULL, tag, count},
                s->route_stream, first, &o);
}

/* No later customer can come to any of these ways before `horizon`, from this router. */
static void limit_horizons(job *j, const router *to, int64_t horizon)
{
    for (const int64_t *way = to->ways; way < to->ways + to->count; way++)
        if (*way != EXIT) j->horizons[*way] = min64(j->horizons[*way], horizon);
}

static void visit(job *j, int64_t station, int64_t now)
{
    const short_run *in = j->in;
    const short_station *s = in->stations + station;
    const extent *before = in->before.extents + j->index * in->station_count + station;
    extent *after = in->after.extents + j->index * in->station_count + station;
    *after = (extent){.departures = j->departures_out, .held = j->held_out};
    if (s->merges) merge_at(j, station, now, before, after);

    const int64_t *inside = in->before.departures + before->departures;
    int64_t present = before->departure_count;
    if (j->waiting[station].count) serve(j, station, &inside, &present);
    disperse(j, j->waiting + station);
    if (in->lengths)
        close_lengths(now, in->longest, recent_at(j, station),
                      lengths_at(j, station, in->stretches - 1),
                      reserve(j, &j->workspace, short_lengths_words(0, in->longest)));
    const int64_t free = present >= s->servers ? inside[present - s->servers] : 0;
    limit_horizons(j, &s->to, max64(j->horizons[station], free));
    for (int64_t k = count_until(inside, present, now); k < present; k++, after->departure_count++)
        in->after.departures[j->departures_out++] = inside[k] - now;
}

static void simulate(job *j)
{
    const short_run *in = j->in;
    const int64_t places = in->station_count + 1, count = in->offsets[in->stretches];
    int64_t *epoch = in->epoch + 2 * j->index, *latest = in->latest + j->index * places;
    j->epoch = (unsigned __int128)epoch[0] << EPOCH_BITS | (uint64_t)epoch[1];
    j->totals = in->totals + 2 * places * j->index;
    memset(j->reports, 0, places * (sizeof(report) + in->stretches * sizeof(int64_t)));
    const int64_t now = emit(j, count);
    j->totals[places - 1] += count;

    for (int64_t station = 0; station < in->station_count; station++)
        j->horizons[station] = INT64_MAX;
    for (int64_t s = 0; !in->drains && s < in->source_count; s++)
        limit_horizons(j, &in->sources[s].to, now);
    for (int64_t k = 0; k < in->station_count; k++) {
        if (k % 16 == 15 || count > 4096) poll_stop();
        visit(j, in->order[k], now);
    }

    mq_network_close(j->reports, 1, places, in->stretches, in->offsets, now,
                     j->totals + SERVED * places, latest,
                     in->rows + j->index * places * in->stretches);
    if (latest[places - 1] > in->range) siglongjmp(j->failure, OUT_OF_RANGE);
    for (int64_t place = 0; place < places; place++) latest[place] -= now;
    for (int64_t s = 0, *last = in->last + j->index * in->source_count; s < in->source_count; s++)
        last[s] = max64(last[s], now - in->range) - now;
    j->epoch += (uint64_t)now;
    epoch[0] = (int64_t)(j->epoch >> EPOCH_BITS);
    epoch[1] = (int64_t)j->epoch & (((int64_t)1 << EPOCH_BITS) - 1);
}

NOINLINE void simulate_all(job *j)
{
    const short_run *in = j->in;
    const int64_t places = in->station_count + 1;
    const int64_t report_words = sizeof(report) / sizeof(int64_t) + in->stretches;
    j->horizons = allocated(j, places * (1 + report_words) + 2 * in->source_count);
    j->reports = j->horizons + places, j->wanted = j->reports + places * report_words;
    j->taken = j->wanted + in->source_count, j->wanted[0] = 0;
    for (; j->index < in->count; j->index++) {
        if (j->index % 16 == 15) poll_stop();
        simulate(j);
    }
}

NOINLINE int attempt(job *j, stop_query query)
{
    switch (sigsetjmp(j->failure, 0)) {
    case DONE: INTERRUPTIBLY(query, simulate_all(j)); return DONE;
    case TOO_LONG: end_polling(); return TOO_LONG;
    case OUT_OF_RANGE: end_polling(); return OUT_OF_RANGE;
    default: end_polling(); return NO_MEMORY;
    }
}

/* Returns DONE, or why it could not be. */
EXPORT int64_t mq_network_short_runs(const short_run *in, stop_query query)
{
    job j = {.in = in, .waiting = calloc(in->station_count, sizeof(crowd))};
    if (!j.waiting) return NO_MEMORY;
    const int outcome = attempt(&j, query);
    for (int64_t station = 0; station < in->station_count; station++)
        free(j.waiting[station].rows.times);
    void *const blocks[] = {j.waiting, j.horizons, j.drawn.rows.times, j.sorted.rows.times,
                            j.spare.rows.times, j.times.words, j.ways.words, j.runs.words,
                            j.workspace.words, j.state.words};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) free(blocks[i]);
    return outcome;
}
