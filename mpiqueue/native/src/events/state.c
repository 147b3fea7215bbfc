/* Between plain arrays and the working state. Lists, heaps, counts and the calendar are not stored:
 * they follow from the customers, who are saved in the order of the lists that they are in. */
#include "events/lines.h"
#include "events/visit.h"

#define FEWEST_LEAVES 2

/* A customer who has never been in use. */
customer *more_customers(simulation *s)
{
    if (!s->chunk || s->used == CHUNK) {
        chunk **next = s->chunk ? &s->chunk->next : &s->chunks;
        if (!*next && !(*next = calloc(1, sizeof **next))) fail(s, NO_MEMORY, 0);
        s->chunk = *next, s->used = 0;
    }
    return memset(s->chunk->customers + s->used++, 0, sizeof(customer));
}

static void *enlarged(simulation *s, void *block, size_t bytes)
{
    void *larger = realloc(block, bytes);
    if (!larger) fail(s, NO_MEMORY, 0);
    return larger;
}

/* Double the leaves of a calendar that is full. */
void grow_calendar(simulation *s)
{
    calendar *c = &s->calendar;
    const int32_t old = c->leaves, leaves = old ? 2 * old : FEWEST_LEAVES;
    if (leaves > c->allocated) {
        c->tree = enlarged(s, c->tree, 2 * (size_t)leaves * sizeof *c->tree);
        c->free_slots = enlarged(s, c->free_slots, (size_t)leaves * sizeof *c->free_slots);
        c->allocated = leaves;
    }
    event *tree = c->tree;
    for (int32_t i = 0; i < old; i++) (tree[leaves + i] = tree[old + i]).timer->slot = leaves + i;
    for (int32_t slot = 2 * leaves - 1; slot >= leaves + old; slot--)
        tree[slot] = (event){empty_key(slot), NULL}, c->free_slots[c->free++] = slot;
    for (int32_t node = leaves - 1; node > 0; node--) {
        const event left = tree[2 * node], right = tree[2 * node + 1];
        tree[node] = left.key == right.key ? (event){left.key, NULL} : left.key < right.key ? left : right;
    }
    c->leaves = leaves;
}

/* An empty network at time 0, with no events. */
static void clear(simulation *s)
{
    const network *net = &s->net;
    s->now = s->inside = s->awaited = s->customers = s->sequence = 0, s->epoch = 0;
    s->key = derive(net->seed, (uint64_t)s->replication);
    s->unused = NULL, s->chunk = NULL;
    s->calendar.leaves = s->calendar.free = 0;
    grow_calendar(s);
    for (queue *q = s->queues; q < s->queues + net->n_queues; q++) {
        const place_spec *spec = q->spec;
        const int32_t servers = shift_now(s, spec);
        *q = (queue){.spec = spec, .place = q->place, .plain = q->plain, .watched = q->watched,
                     .capacity = (int32_t)spec->capacity, .servers = q->servers,
                     .on_duty = servers, .up = servers, .idle = servers};
    }
    for (server *v = s->servers; v < s->servers + net->n_servers; v++)
        *v = (server){.timer = {A_SERVER, 0}, .queue = v->queue};
    for (int64_t i = 0; i < net->n_sources; i++) {
        const source_spec *spec = net->sources + i;
        s->sources[i] = (source){{A_SOURCE, 0}, spec, derive(s->key, (uint64_t)spec->origin)};
    }
    for (feed *f = s->feeds; f < s->feeds + net->n_feeds; f++) f->position = f->first = f->count = 0;
    for (stage *g = s->stages; g < s->stages + net->n_steps; g++)
        memset(g->powers, 0, sizeof g->powers), g->served = g->arrived = 0;
    for (int64_t i = 0; i < net->n_dispatchers; i++) s->dispatchers[i].turn = 0;
    for (int64_t place = 0; place < net->n_places; place++) {
        s->shifts[place] = (shift){.timer = {A_SHIFT, 0}};
        if (net->places[place].shifts.periods) schedule(s, &s->shifts[place].timer, 0, SHIFTS, place);
    }
    memset(s->marks, 0, (size_t)(net->n_steps + net->n_classes) * sizeof *s->marks);
    memset(s->present, 0, (size_t)net->n_places * sizeof *s->present);
    memset(s->levels, 0, (size_t)(net->n_steps + net->n_places) * sizeof *s->levels);
}

/* Those who are at a pool at time 0 are dealt to its queues in turn. */
void start_fresh(simulation *s)
{
    const network *net = &s->net;
    clear(s);
    plant_trees(s);
    for (server *v = s->servers; v < s->servers + net->n_servers; v++) {
        renew(s, v);
        if (v->queue->spec->discipline != SHARING && is_on_duty(v)) return_server(v);
    }
    for (int64_t i = 0; i < net->n_sources; i++)
        schedule(s, &s->sources[i].timer, next_gap(s, net->sources + i), entry_phase(s), i);
    int64_t number = 0;
    for (const initial_spec *some = net->initials; some < net->initials + net->n_initials; some++) {
        const step_spec *step = net->steps + some->step;
        const place_spec *place = net->places + step->place;
        const uint64_t key = derive(s->key, (uint64_t)some->origin);
        for (int64_t i = 0; i < some->count; i++) {
            customer *c = new_customer(s);
            c->key = derive(key, (uint64_t)i), c->visit = 1, c->number = number++;
            draw_for_visit(s, c, 0);
            c->class = c->first_class = (int32_t)step->class;
            s->tallies[system_row(s, c)].arrived++;
            admit(s, c, s->queues + place->first_queue + s->present[step->place] % place->queues);
            schedule(s, &c->timer, 0, ARRIVALS, c->number);
        }
    }
}

static server *server_at(const simulation *s, int64_t index)
{
    return index == NONE ? NULL : s->servers + index;
}

static int64_t index_of(const simulation *s, const server *v) { return v ? v - s->servers : NONE; }

static void load_customer(simulation *s, const saved_customer *from)
{
    customer *c = new_customer(s);
    *c = (customer){
        .timer = {(int32_t)from->status, 0}, .key = (uint64_t)from->key, .visit = from->visit,
        .number = from->number, .class = (int32_t)from->class, .step = (int32_t)from->step,
        .first_class = (int32_t)from->first_class, .destination = (int32_t)from->destination,
        .size = from->size, .service = from->service, .remaining = from->remaining,
        .entered = from->entered, .arrived = from->arrived, .started = from->started,
        .rank = from->rank, .tiebreak = from->tiebreak, .joined = from->joined,
        .server = server_at(s, from->server),
    };
    s->awaited += c->number < s->counted_to;
    if (from->status == ARRIVING) schedule(s, &c->timer, 0, ARRIVALS, c->tiebreak);
    if (from->status == JOINING) schedule(s, &c->timer, 0, ARRIVALS, c->number);
    draw_for_visit(s, c, from->status == ARRIVING);
    if (from->status == ARRIVING) return;

    queue *q = c->queue = s->queues + from->queue;
    q->present++, s->present[q->place]++;
    s->levels[c->step].count++, s->levels[s->net.n_steps + q->place].count++;
    if (from->status == JOINING) {
        q->joining++;
        return;
    }
    q->work += c->remaining;
    if (from->status != BLOCKED) look_ahead(s, c, s->stages + c->step);
    if (from->status == WAITING) {
        enter_line(c);
        if (from->deadline == NEVER) return;
        schedule(s, &c->timer, from->deadline, ABANDONMENTS, c->number);
        q->impatient++;
        return;
    }
    if (c->server) c->server->customer = c;
    if (q->spec->discipline == SHARING) q->sharers++;
    else q->idle--;
    if (from->status == IN_SERVICE) enter_service(s, c);
    if (from->status == BLOCKED) block(c, s->queues + from->target);
}

/* If the call is skipping, nobody arrives for `quiet` ticks. */
static void load_server(simulation *s, server *v, const saved_server *from, int64_t quiet)
{
    queue *q = v->queue;
    v->up = from->up, v->failures = from->failures, v->remaining = from->remaining;
    v->previous_idle = server_at(s, from->previous_idle), v->next_idle = server_at(s, from->next_idle);
    if (s->skipping) pass_breakdowns(s, v, quiet);
    q->up -= !v->up && is_on_duty(v);
    const bool wears = v->customer && v->customer->timer.status == IN_SERVICE;
    if ((!v->up || q->spec->fails_when_idle || wears) && v->remaining != NEVER)
        schedule(s, &v->timer, v->remaining, BREAKDOWNS, v - s->servers);
}

/* List the idle servers afresh, as their customers have been taken away. */
static void free_servers(simulation *s)
{
    for (queue *q = s->queues; q < s->queues + s->net.n_queues; q++) q->first_idle = q->last_idle = NULL;
    for (server *v = s->servers; v < s->servers + s->net.n_servers; v++) {
        v->previous_idle = v->next_idle = NULL;
        if (v->up && is_on_duty(v) && v->queue->spec->discipline != SHARING) return_server(v);
    }
}

/* For a call that runs for at most `span` ticks. */
void load_state(simulation *s, const state *from, int64_t index, int64_t span)
{
    const network *net = &s->net;
    const saved_clock *clock = from->clock + index;
    clear(s);
    s->epoch = ((unsigned __int128)clock->epoch_high << EPOCH_BITS) + (uint64_t)clock->epoch_low;
    s->customers = clock->customers;
    int64_t quiet = min64(span, LATEST / 2);
    for (int64_t i = 0; i < net->n_sources; i++) {
        const int64_t delay = from->next_arrivals[index * net->n_sources + i];
        if (delay != NEVER) schedule(s, &s->sources[i].timer, delay, entry_phase(s), i);
        quiet = min64(quiet, delay);
    }
    for (int64_t i = 0; i < net->n_feeds; i++)
        s->feeds[i].position = from->positions[index * net->n_feeds + i];
    for (int64_t i = 0; i < net->n_dispatchers; i++)
        s->dispatchers[i].turn = from->turns[index * net->n_dispatchers + i];
    for (int64_t i = 0; i < net->n_queues; i++) {
        const saved_queue *saved = from->queues + index * net->n_queues + i;
        queue *q = s->queues + i;
        q->spare_work = saved->spare_work, q->on_duty = q->up = q->idle = (int32_t)saved->on_duty;
        q->first_idle = server_at(s, saved->first_idle), q->last_idle = server_at(s, saved->last_idle);
    }
    const saved_customer *rows = from->customers + index * from->width;
    const int64_t width = s->skipping ? 0 : from->width;
    for (int64_t i = 0; i < width && rows[i].status != NONE; i++) load_customer(s, rows + i);
    for (int64_t i = 0; i < net->n_servers; i++)
        load_server(s, s->servers + i, from->servers + index * net->n_servers + i, quiet);
    if (s->skipping) free_servers(s);
    for (queue *q = s->queues; q < s->queues + net->n_queues; q++)
        if (q->spec->discipline == SHARING) reschedule_sharing(s, q);
    plant_trees(s);
}

/* Add to the integrals over time what is still under way. */
void close_tallies(simulation *s)
{
    for (int64_t i = 0; i < s->net.n_steps; i++) {
        const stage *g = s->stages + i;
        tally *t = s->tallies + i;
        for (int k = 0; k < 4; k++) t->wait[k] += g->powers[k][0], t->delay[k] += g->powers[k][1];
        t->area += g->powers[0][1], t->busy += g->powers[0][1] - g->powers[0][0];
        t->counted[SERVED] += (double)g->served, t->ended[SERVED] += (double)g->served;
        t->arrived += (double)g->arrived;
    }
    EACH_INSIDE(s, c) {
        const int status = c->timer.status;
        s->tallies[system_row(s, c)].area += spent(s, c->entered);
        if (c->entered < s->now - LATEST) fail(s, TOO_LONG, 0);
        if (status == ARRIVING) continue;
        tally *t = s->tallies + c->step;
        t->area += spent(s, c->arrived);
        if (status != IN_SERVICE && status != BLOCKED) continue;
        const int64_t done = service_clock(s, c->queue) - c->since;
        if (status == BLOCKED) t->blocked += (double)done;
        else t->busy += (double)done, c->remaining -= done;
    }
    for (const server *v = s->servers; v < s->servers + s->net.n_servers; v++)
        if (!v->up) s->downtime[v->queue->place] += (double)(s->now - v->since);
    for (int64_t place = 0; place < s->net.n_places; place++) count_duty(s, place);
    for (int64_t row = 0; s->lengths && row < s->net.n_steps + s->net.n_places; row++)
        change_level(s, row, 0);
}

/* Fields that mean nothing in a customer's status are blank, so that equal states compare equal. */
static saved_customer saved(const simulation *s, const customer *c)
{
    const int status = c->timer.status;
    const queue *q = c->queue;
    saved_customer to = {
        .status = status, .number = c->number, .key = (int64_t)c->key, .visit = c->visit,
        .first_class = c->first_class, .class = c->class, .size = c->size,
        .entered = c->entered - s->now, .started = NEVER, .deadline = NEVER,
        .step = NONE, .queue = NONE, .server = NONE, .target = NONE,
        .destination = status == ARRIVING ? c->destination : NONE,
    };
    if (status == ARRIVING) return to.tiebreak = c->tiebreak, to;
    to.step = c->step, to.queue = q - s->queues, to.arrived = c->arrived - s->now;
    if (status == JOINING) return to;
    to.remaining = c->remaining;
    if (status != WAITING || (!q->plain && c->started != NEVER)) to.started = c->started - s->now;
    if (q->plain) return to;
    to.server = index_of(s, c->server);
    if (status == BLOCKED) to.target = c->target - s->queues;
    if (status == WAITING) to.deadline = time_until(s, &c->timer);
    if (q->spec->preemption == RESTART) to.service = c->service;
    if (q->spec->preemption) to.joined = c->joined - s->sequence;
    if (s->net.mimics) to.joined = c->joined;
    if (status == IN_SERVICE && q->spec->preemption) to.tiebreak = c->tiebreak + s->sequence;
    if (status == WAITING && !in_order_of_arrival(q))
        to.rank = c->rank - q->attained, to.tiebreak = c->tiebreak - s->sequence;
    return to;
}

/* Needs close_tallies() first, and a row for each customer inside. */
void save_state(simulation *s, const state *to, int64_t index)
{
    const network *net = &s->net;
    const unsigned __int128 epoch = s->epoch + (uint64_t)s->now;
    to->clock[index] = (saved_clock){(int64_t)(epoch >> EPOCH_BITS), (int64_t)epoch & (LATEST - 1),
                                     s->customers};
    for (int64_t i = 0; i < net->n_sources; i++)
        to->next_arrivals[index * net->n_sources + i] = time_until(s, &s->sources[i].timer);
    for (int64_t i = 0; i < net->n_feeds; i++)
        to->positions[index * net->n_feeds + i] = s->feeds[i].position;
    for (int64_t i = 0; i < net->n_dispatchers; i++)
        to->turns[index * net->n_dispatchers + i] = s->dispatchers[i].turn;
    for (int64_t i = 0; i < net->n_servers; i++) {
        const server *v = s->servers + i;
        to->servers[index * net->n_servers + i] = (saved_server){
            v->up, v->failures, v->timer.slot ? time_until(s, &v->timer) : v->remaining,
            index_of(s, v->previous_idle), index_of(s, v->next_idle)};
    }

    saved_customer *const rows = to->customers + index * to->width, *row = rows;
    for (int64_t i = 0; i < net->n_queues; i++) {
        const queue *q = s->queues + i;
        to->queues[index * net->n_queues + i] =
            (saved_queue){q->spare_work, index_of(s, q->first_idle), index_of(s, q->last_idle),
                          q->on_duty};
        if (in_order_of_arrival(q))
            for (const customer *c = q->line.first; c; c = c->next) *row++ = saved(s, c);
        for (const customer *c = q->first_blocked; c; c = c->next_blocked) *row++ = saved(s, c);
    }
    EACH_INSIDE(s, c) {
        const bool in_list = c->timer.status == WAITING && in_order_of_arrival(c->queue);
        if (!in_list && c->timer.status != BLOCKED) *row++ = saved(s, c);
    }
    INVARIANT(row - rows == s->inside && s->inside <= to->width);
    for (; row < rows + to->width; row++) *row = (saved_customer){.status = NONE};
}
