/* Tallies the customers of a station, and passes on those who were served. */
#include "feedforward/network.h"

/* Summing in pieces keeps rounding small. */
#define PIECE 4096

/* The sums of one piece, lane by lane. */
typedef struct {
    vi64 lost, busy, latest;
    vf64 wait[4], delay[4];
} running;

/* Add HALF customers. `lost` is a mask, so `& ~lost` zeroes a lost customer's times, and `1 + lost`
 * counts only those who were served. */
INLINE void add_customers(running *r, vi64 arrival, vi64 service, vi64 departure, bool queue,
                          int64_t *wait_bins, int64_t *delay_bins)
{
    vi64 lost = departure < 0, delay = (departure - arrival) & ~lost;
    service &= ~lost;
    r->lost -= lost, r->busy += service, r->latest = max_i64(r->latest, departure);
    add_powers(r->delay, to_f64(delay));
    if (queue) add_powers(r->wait, to_f64(delay - service));
    if (delay_bins) {
        vi64 delay_bin = bin_of(delay), wait_bin = bin_of(delay - service);
        for (int i = 0; i < HALF; i++) {
            delay_bins[delay_bin[i]] += 1 + lost[i];
            if (queue) wait_bins[wait_bin[i]] += 1 + lost[i];
        }
    }
}

static void add_piece(sums *total, int64_t *served, const sums *piece)
{
    *served += (int64_t)piece->served;
    total->arrived += piece->arrived, total->served += piece->served, total->busy += piece->busy;
    for (int order = 0; order < 4; order++)
        total->wait[order] += piece->wait[order], total->delay[order] += piece->delay[order];
}

/* Whether this is its customers' only station. A delay there is a response, and is binned once. */
static bool only_stop(const outlet *o) { return o->leaving && o->entries == o->arrivals; }

/* Tally a piece of a stretch. Without a `queue` it is the whole network that customers leave, and
 * there is no wait. Keeping the `onward` flow in the same loop hides its stores behind the sums. */
INLINE void tally(outlet *o, int64_t stretch, int64_t from, int64_t count, const int64_t *services,
                  const int64_t *departures, bool queue, bool binned, bool onward)
{
    const int64_t *arrivals = (queue ? o->arrivals : o->entries) + from;
    const int64_t *entries = o->entries + from;
    int64_t *wait_bins = binned && queue ? o->wait_bins + stretch * BINS : NULL;
    int64_t *delay_bins = queue ? o->delay_bins : o->response_bins;
    delay_bins = binned ? delay_bins + stretch * BINS : NULL;
    int64_t *next_times = o->next_times, *next_entries = o->next_entries, end = o->end, i = 0;
    running r = {0};
    INVARIANT(count <= PIECE && stretch < o->stretches);
    for (; i + HALF <= count; i += HALF) {
        const vi64 departure = loaded(load_i64(departures + i));
        add_customers(&r, load_i64(arrivals + i), queue ? load_i64(services + i) : (vi64){0},
                      departure, queue, wait_bins, delay_bins);
        if (!queue) prefetch(entries + i);
        if (onward) {
            prefetch(entries + i), prefetch(next_times + end), prefetch(next_entries + end);
            end += keep(departure, load_i64(entries + i), next_times + end, next_entries + end);
        }
    }
    if (i < count) {
        vi64 arrival = {0}, service = {0}, departure = splat_i64(LOST);
        for (int lane = 0; i + lane < count; lane++) {
            arrival[lane] = arrivals[i + lane], departure[lane] = departures[i + lane];
            service[lane] = queue ? services[i + lane] : 0;
        }
        add_customers(&r, arrival, service, departure, queue, wait_bins, delay_bins);
        if (onward)
            end += mq_network_keep(departures + i, entries + i, count - i, next_times + end,
                                   next_entries + end);
        i += HALF;
    }
    sums piece = {.arrived = count, .served = i};
    int64_t *latest = o->report->latest + stretch;
    for (int lane = 0; lane < HALF; lane++) {
        piece.served -= r.lost[lane], piece.busy += r.busy[lane];
        if (queue && !o->by_starts) *latest = max64(*latest, r.latest[lane]);
        for (int order = 0; order < 4; order++)
            piece.wait[order] += r.wait[order][lane], piece.delay[order] += r.delay[order][lane];
    }
    if (queue) add_piece(&o->rows[stretch].stays, &o->report->served, &piece);
    if (!queue || only_stop(o)) add_piece(&o->rows[stretch].responses, &o->report->left, &piece);
    o->end = end;
}

#define TALLY(queue, binned, onward) \
    tally(o, stretch, from, count, services, departures, queue, binned, onward)

/* Count the customers whose wait, or without `services` whose response, is within each target.
 * This comes before the other tallies, which may overwrite the arrivals with the onward flow. */
static void count_within(outlet *o, int64_t stretch, int64_t from, int64_t count,
                         const int64_t *services, const int64_t *departures)
{
    const int64_t *since = (services ? o->arrivals : o->entries) + from;
    double *levels = o->levels + (2 * stretch + !services) * o->target_count;
    for (int64_t target = 0; target < o->target_count; target++) {
        const int64_t longest = o->targets[target];
        int64_t within = 0;
        for (int64_t i = 0; i < count; i++) {
            const int64_t span = departures[i] - (services ? services[i] : 0) - since[i];
            within += (departures[i] != LOST) & (span <= longest);
        }
        levels[target] += (double)within;
    }
}

/* Tally a piece's time at the station, and pass on those who were served. */
static void stay(outlet *o, int64_t stretch, int64_t from, int64_t count, const int64_t *services,
                 const int64_t *departures)
{
    if (o->by_starts) {
        int64_t at = count - 1;
        while (at >= 0 && departures[at] == LOST) at--;
        int64_t *latest = o->report->latest + stretch;
        if (at >= 0) *latest = max64(*latest, departures[at] - services[at]);
    }
    if (o->next_sizes) {
        int64_t unwanted[PIECE];
        mq_network_keep(departures, o->sizes + from, count, unwanted, o->next_sizes + o->end);
    }
    if (o->delay_bins) TALLY(true, true, o->next_times);
    else if (o->next_times) TALLY(true, false, true);
    else TALLY(true, false, false);
}

/* Tally the responses of a piece's customers, who leave the network. */
static void leave(outlet *o, int64_t stretch, int64_t from, int64_t count,
                  const int64_t *departures)
{
    const int64_t *services = NULL;
    if (o->response_bins) TALLY(false, true, false);
    else TALLY(false, false, false);
}

/* Where a stretch starts among this rank's customers. It may be before or after them all. */
static int64_t cut(const outlet *o, int64_t stretch)
{
    return o->offsets[stretch] * o->items / o->offsets[o->stretches] - o->before;
}

void discharge(outlet *o, int64_t from, int64_t to, const int64_t *services,
               const int64_t *departures)
{
    for (int64_t stretch = 0, end = from; end < to; stretch++) {
        int64_t at = end;
        for (end = max64(at, min64(to, cut(o, stretch + 1))); at < end; at += PIECE) {
            const int64_t count = min64(end - at, PIECE), *own = departures + (at - from);
            if (o->levels && services)
                count_within(o, stretch, at, count, services + (at - from), own);
            if (o->levels && (!services || o->leaving))
                count_within(o, stretch, at, count, NULL, own);
            if (services) stay(o, stretch, at, count, services + (at - from), own);
            if (!services || (o->leaving && !only_stop(o))) leave(o, stretch, at, count, own);
        }
    }
}

void reopen(outlet *o, int64_t end)
{
    int64_t *const bins[] = {o->wait_bins, o->delay_bins, o->response_bins};
    for (int i = 0; i < 3; i++)
        if (bins[i]) memset(bins[i], 0, o->stretches * BINS * sizeof *bins[i]);
    if (o->levels) memset(o->levels, 0, o->stretches * 2 * o->target_count * sizeof *o->levels);
    memset(o->rows, 0, o->stretches * sizeof *o->rows);
    memset(o->report, 0, sizeof *o->report + o->stretches * sizeof *o->report->latest);
    o->end = end;
}

/* Tally the responses of the customers whose `departures` are not LOST. */
EXPORT void mq_network_leave(outlet *o, int64_t count, const int64_t *departures)
{
    discharge(o, 0, count, NULL, departures);
}

void mq_network_discharge(outlet *o, int64_t count, const int64_t *services,
                          const int64_t *departures)
{
    const int64_t end = o->end;
    o->end = 0;
    discharge(o, 0, count, services, departures);
    if (end <= count) return;
    /* Move these up to meet the later ones. */
    int64_t *const rows[] = {o->next_times, o->next_entries, o->next_sizes};
    o->start = count - o->end;
    for (int i = 0; i < 3; i++)
        if (rows[i]) memmove(rows[i] + o->start, rows[i], o->end * sizeof *rows[i]);
    o->end = end;
}
