/* The choice among the queues of a pool, or among the places of a list.
 *
 * A dispatcher that compares many candidates keeps their loads in a tree, so that a choice takes
 * logarithmic time. Work falls as time passes, so a tree holds instead the time at which it will all
 * be done. That stands still only at a single server that never stalls, and Python asks for no other
 * tree of work.
 */
#include "events/sample.h"

static int64_t load_of(simulation *s, const dispatcher_spec *d, int64_t candidate)
{
    if (d->is_pool) {
        queue *q = s->queues + d->first + candidate;
        return d->rule == FEWEST_PRESENT ? q->present : work_owed(s, q);
    }
    const int64_t place = s->net.members[d->first + candidate];
    if (d->rule == FEWEST_PRESENT) return s->present[place];
    /* Among unlike places, what counts is the work for each server. */
    const place_spec *spec = s->net.places + place;
    if (spec->servers == UNLIMITED) return 0;
    const int64_t servers = spec->queues * s->queues[spec->first_queue].on_duty;
    if (!servers) return NEVER - 1;
    int64_t work = 0;
    for (int64_t i = 0; i < spec->queues; i++) work += work_owed(s, s->queues + spec->first_queue + i);
    return work / servers;
}

INLINE least lesser(least a, least b)
{
    const int64_t load = min64(a.load, b.load);
    return (least){load, a.ties * (a.load == load) + b.ties * (b.load == load)};
}

static void set_load(simulation *s, int64_t index, int64_t candidate)
{
    const dispatcher_spec *d = s->net.dispatchers + index;
    least *tree = s->dispatchers[index].tree, own = {load_of(s, d, candidate), 1};
    if (d->rule == LEAST_WORK && own.load) own.load += s->now;
    int64_t node = s->dispatchers[index].leaves + candidate;
    if (tree[node].load == own.load) return;
    for (tree[node] = own; node > 1; node /= 2) tree[node / 2] = own = lesser(own, tree[node ^ 1]);
}

/* Call this whenever the customers or the work of a `watched` queue have changed. */
void note_load(simulation *s, queue *q)
{
    const int64_t pool = q->spec->dispatcher;
    if (pool != NONE && s->dispatchers[pool].tree)
        set_load(s, pool, q - s->queues - q->spec->first_queue);
    for (const watcher *w = s->watchers[q->place]; w; w = w->next)
        set_load(s, w->dispatcher, w->leaf);
}

void plant_trees(simulation *s)
{
    for (int64_t index = 0; index < s->net.n_dispatchers; index++) {
        const dispatcher *d = s->dispatchers + index;
        if (!d->tree) continue;
        for (int64_t node = 0; node < 2 * d->leaves; node++) d->tree[node] = (least){NEVER, 0};
        for (int64_t i = 0; i < s->net.dispatchers[index].count; i++) set_load(s, index, i);
    }
}

/* Of those that tie for the least load, in their listed order, the one that `word` picks. */
static int64_t least_in_tree(const dispatcher *d, uint64_t word)
{
    const least *tree = d->tree;
    int64_t node = 1, skipped = below(word, tree[1].ties);
    while (node < d->leaves) {
        const int64_t left = tree[2 * node].ties * (tree[2 * node].load == tree[1].load);
        const bool right = skipped >= left;
        node = 2 * node + right, skipped -= left * right;
    }
    return node - d->leaves;
}

/* The same, by looking at each. */
static int64_t least_of_all(simulation *s, const dispatcher_spec *d, int32_t *tied, uint64_t word)
{
    int64_t best = NEVER, ties = 0;
    for (int64_t i = 0; i < d->count; i++) {
        const int64_t load = load_of(s, d, i);
        ties *= load >= best, best = min64(best, load);
        tied[ties] = (int32_t)i, ties += load == best;
    }
    return tied[below(word, ties)];
}

/* The first steps of a Fisher-Yates shuffle draw the candidates. They come in random order, so a
 * tie can go to the first. `order` is 0, 1, 2 ... before and after. */
static int64_t least_of_some(simulation *s, const dispatcher_spec *d, int32_t *order, uint64_t word)
{
    int32_t *swapped = order + d->count;
    int64_t best = NEVER, chosen = 0;
    for (int64_t i = 0; i < d->choices; i++) {
        const int64_t other = i + below(derive(word, (uint64_t)i), d->count - i);
        const int64_t candidate = order[other], load = load_of(s, d, candidate);
        order[other] = order[i], swapped[i] = (int32_t)other;
        chosen = load < best ? candidate : chosen, best = min64(best, load);
    }
    for (int64_t i = 0; i < d->choices; i++) order[swapped[i]] = swapped[i];
    return chosen;
}

static int64_t choose(simulation *s, int64_t index, uint64_t word)
{
    const dispatcher_spec *spec = s->net.dispatchers + index;
    dispatcher *d = s->dispatchers + index;
    if (spec->rule == AT_RANDOM) return below(word, spec->count);
    if (spec->rule == ROUND_ROBIN) {
        const int64_t turn = d->turn;
        d->turn = turn + 1 < spec->count ? turn + 1 : 0;
        return turn;
    }
    if (spec->choices) return least_of_some(s, spec, d->order, word);
    return d->tree ? least_in_tree(d, word) : least_of_all(s, spec, d->order, word);
}

/* The queue for a customer's visit to its destination. */
queue *dispatch(simulation *s, const customer *c)
{
    int64_t place = c->destination;
    if (place >= s->net.n_places) {
        const int64_t index = place - s->net.n_places;
        const int64_t chosen = choose(s, index, word_for(c, FOR_BALANCE));
        place = s->net.members[s->net.dispatchers[index].first + chosen];
    }
    const place_spec *spec = s->net.places + place;
    queue *first = s->queues + spec->first_queue;
    if (spec->dispatcher == NONE) return first;
    return first + choose(s, spec->dispatcher, word_for(c, FOR_DISPATCH));
}
