/* The terms of control variates. They only watch: the sample path is the same without them.
 *
 * A place's backlog Z is the work in its queue, plus the work that all the customers in the network
 * are expected to bring to it yet, less what the sources would bring on average before they next
 * send anyone. Each draw of a service, a route or a gap moves Z by some d whose mean is zero
 * whatever came before, and so moves Z^2 by 2 Z d + d^2, whose mean is the variance of d. The terms
 * add up those moves, less their means, and take away the change in Z, or Z^2, over the call.
 *
 * Z depends on the state alone, so the sums do not depend on where a run is cut into calls. That it
 * leaves out losses, or guesses at a dispatcher's choice, costs some gain but no validity.
 */
#include "events/visit.h"

/* The work in all a place's queues. A large pool's is left to `step_work.present`. */
INLINE double work_at(simulation *s, int64_t place)
{
    const place_spec *spec = s->net.places + place;
    queue *q = s->queues + spec->first_queue;
    if (LIKELY(spec->queues == 1)) return (double)work_owed(s, q);
    double work = 0;
    for (int64_t i = 0; spec->queues <= SMALL_POOL && i < spec->queues; i++)
        work += (double)work_owed(s, q + i);
    return work;
}

INLINE double backlog(simulation *s, int64_t j)
{
    return work_at(s, s->net.followed[j]) + s->bound[j] + s->inflow[j] * (double)s->now;
}

INLINE void add_move(simulation *s, int64_t j, double before, double move, double variance)
{
    s->controls->square[j] += move * (2 * before + move) - variance;
    s->controls->linear[j] += move;
}

static void add_backlogs(simulation *s, double sign)
{
    for (int64_t j = 0; j < s->net.n_followed; j++) {
        const double z = backlog(s, j);
        s->controls->square[j] += sign * z * z, s->controls->linear[j] += sign * z;
    }
}

void open_controls(simulation *s)
{
    memset(s->bound, 0, sizeof s->bound), memset(s->inflow, 0, sizeof s->inflow);
    EACH_INSIDE(s, c) if (c->timer.status != ARRIVING) control_presence(s, c, 1);
    for (int64_t i = 0; i < s->net.n_sources; i++) {
        const double *rate = s->net.source_works[i].rate;
        const double due = (double)time_until(s, &s->sources[i].timer);
        for (int64_t j = 0; j < s->net.n_followed; j++)
            s->inflow[j] += rate[j], s->bound[j] -= rate[j] * due;
    }
    add_backlogs(s, 1);
}

void close_controls(simulation *s) { add_backlogs(s, -1); }

/* A customer takes a place at its step, or gives it up. */
void control_presence(simulation *s, const customer *c, int change)
{
    const double *work = s->net.step_works[c->step].present;
    for (int64_t j = 0; j < s->net.n_followed; j++) s->bound[j] += change * work[j];
}

/* A customer has drawn its service, which its queue does not count yet. */
void control_service(simulation *s, const customer *c)
{
    const step_work *own = s->net.step_works + c->step;
    const int64_t j = own->own;
    if (j == NONE) return;
    const double move = (double)c->service - own->service;
    const double expected = c->queue->spec->queues > SMALL_POOL ? 0 : own->service;
    const double local = (double)work_owed(s, c->queue) + own->service;
    add_move(s, j, backlog(s, j) + expected, move, own->service_variance);
    s->controls->service[j] += move;
    s->controls->local[j] += move * (2 * local + move) - own->service_variance;
}

/* The work that a customer brings along to its destination, which is a place or the way out. */
INLINE const double *brought(const simulation *s, const customer *c)
{
    static const double none[FOLLOWED];
    if (c->destination == EXIT) return none;
    return s->net.step_works[step_at(s, c, c->destination)].arriving;
}

/* A customer whose service has ended has drawn its way on, and still has its place. */
void control_route(simulation *s, const customer *c)
{
    const step_work *own = s->net.step_works + c->step;
    if (!own->random) return;
    const double *next = brought(s, c);
    for (int64_t j = 0; j < s->net.n_followed; j++)
        add_move(s, j, backlog(s, j), next[j] - own->leaving[j], own->variance[j]);
}

/* The source `index` has drawn a new customer's way, and the gap until its next customer. */
void control_entry(simulation *s, const customer *c, int64_t index, int64_t gap)
{
    const source_work *own = s->net.source_works + index;
    const double *work = own->random ? brought(s, c) : own->mean, ticks = (double)gap;
    for (int64_t j = 0; j < s->net.n_followed; j++) {
        const double rate = own->rate[j];
        add_move(s, j, backlog(s, j), work[j] - rate * ticks, own->variance[j]);
        s->controls->gaps[j] += rate * rate * (ticks * ticks - own->gap_square);
        s->bound[j] -= rate * ticks;
    }
}
