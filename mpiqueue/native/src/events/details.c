/* What only some runs ask for: tallies for each window of time, and a record of each visit. */
#include "events/visit.h"

/* The window that a time falls in, or NONE. */
static int64_t window_at(const simulation *s, int64_t time)
{
    const unsigned __int128 ticks = (unsigned __int128)((__int128)s->epoch + time);
    const uint64_t width = (uint64_t)s->net.window, count = (uint64_t)s->net.n_windows;
    if (!s->net.closes)
        return (int64_t)(ticks >> 64 ? ticks / width % count : (uint64_t)ticks / width % count);
    if (ticks < (uint64_t)s->net.opens || ticks >= (uint64_t)s->net.closes) return NONE;
    /* Rounding to ticks can leave a sliver after the last window. */
    return min64((int64_t)((uint64_t)ticks / width), s->net.n_windows - 1);
}

INLINE int64_t n_rows(const simulation *s) { return s->net.n_steps + s->net.n_classes; }

/* A visit, or a journey, goes to the window in which it began. `timed` is the
 * time that the service levels are about. */
void add_to_window(simulation *s, int64_t row, int outcome, int64_t began, int64_t timed)
{
    const int64_t window = window_at(s, began), cell = window * n_rows(s) + row;
    if (window == NONE) return;
    window_tally *t = s->windows + cell;
    t->counted[outcome]++;
    if (outcome != SERVED) return;
    t->wait += (double)timed, t->delay += (double)(s->now - began);
    for (int64_t i = 0; i < s->net.n_targets; i++)
        s->window_within[cell * s->net.n_targets + i] += timed <= s->net.targets[i];
}

int64_t until_next_window(const simulation *s)
{
    const uint64_t width = (uint64_t)s->net.window;
    return (int64_t)(width - (uint64_t)((s->epoch + (uint64_t)s->now) % width));
}

/* Give the window that the time `since` is in all that the integrals have gained since then. */
void close_window(simulation *s, int64_t since)
{
    const int64_t window = window_at(s, since), rows = n_rows(s), places = s->net.n_places;
    if (window == NONE) return;
    window_tally *before = s->marks, *after = s->marks + rows, *own = s->windows + window * rows;
    for (int64_t row = 0; row < rows; row++) {
        const tally *t = s->tallies + row;
        after[row] = (window_tally){
            .served = t->ended[SERVED], .area = t->area, .busy = t->busy, .blocked = t->blocked};
    }
    EACH_INSIDE(s, c) {
        after[system_row(s, c)].area += spent(s, c->entered);
        if (c->timer.status == ARRIVING) continue;
        after[c->step].area += spent(s, c->arrived);
        if (c->timer.status != IN_SERVICE && c->timer.status != BLOCKED) continue;
        const double done = (double)(service_clock(s, c->queue) - c->since);
        *(c->timer.status == BLOCKED ? &after[c->step].blocked : &after[c->step].busy) += done;
    }
    for (int64_t row = 0; row < rows; row++) {
        own[row].served += after[row].served - before[row].served;
        own[row].area += after[row].area - before[row].area;
        own[row].busy += after[row].busy - before[row].busy;
        own[row].blocked += after[row].blocked - before[row].blocked;
        before[row] = after[row];
    }
    for (int64_t place = 0; place < places; place++) {
        count_duty(s, place);
        s->window_duty[window * places + place] += s->duty[place] - s->shifts[place].marked;
        s->shifts[place].marked = s->duty[place];
    }
    s->window_elapsed[window] += (double)(s->now - since);
}

static void record(simulation *s, const customer *c, int32_t step, int outcome, int64_t arrived)
{
    if (s->recorded == s->record_room) {
        const int64_t room = 2 * s->record_room + CHUNK;
        visit_row *larger = realloc(s->record, (size_t)room * sizeof *larger);
        if (!larger) fail(s, NO_MEMORY, 0);
        s->record = larger, s->record_room = room;
    }
    const __int128 epoch = (__int128)s->epoch;
    s->record[s->recorded++] = (visit_row){
        s->replication, c->number, step, outcome, (double)(epoch + arrived),
        outcome == SERVED ? (double)(epoch + c->started) : NAN, (double)(epoch + s->now)};
}

/* A visit has ended. The windows of a run to a time take all who arrive in them, even a customer
 * who entered the network during the warm-up. */
void note_visit(simulation *s, const customer *c, int32_t step, int outcome, int64_t arrived)
{
    const int64_t wait = outcome == SERVED ? c->started - arrived : 0;
    const bool counted = is_counted(s, c);
    if (s->net.window && (counted || s->net.closes)) add_to_window(s, step, outcome, arrived, wait);
    /* The record has the warm-up too. */
    if (s->net.records && c->number < s->counted_to) record(s, c, step, outcome, arrived);
}
