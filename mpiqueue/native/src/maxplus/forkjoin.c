/* Fork-join queues: every queue is a branch that the source feeds, and a job leaves when `quorum`
 * of its tasks have. `mpiqueue.native.forkjoin` mirrors the structure.
 *
 * Varma and Makowski (1992), (2.2) to (2.4).
 */
#include "maxplus/quorum.h"
#include "maxplus/servers.h"

typedef struct {
    servers servers;
    int64_t quorum;
    int64_t moments;        /* whether branches tally every power, or only the first */
    double *joins;          /* [replication][place]: tasks' time until a quorum; NULL without one */
    uint64_t *totals;       /* [replication][place]: delays modulo 2^64; NULL with a quorum */
    int64_t *response_bins; /* [replication][BINS], or NULL */
    int64_t *work;          /* [stage]: adds up the times drawn for one replication, or NULL */
    int64_t dry;            /* move the clock and `work` only, and tally nothing */
    int64_t holds;          /* how many tiles are `held` */
    tile *held;             /* services, and then the departures that a quorum is picked from */
    vi64 *column;           /* [holds * GROUPS] */
} forkjoin;

/* A tile of jobs on its way through the branches. */
typedef struct {
    tile arrivals, leaving;
    const tile *joined; /* the latest departures so far: `leaving`, or at first the arrivals */
    int64_t from, to; /* its range of records */
    int64_t held;     /* tiles of departures so far, if there is a quorum */
    bool all_short;       /* whether the services last drawn are all SHORT */
} jobs;

/* Whether a job leaves before all of its tasks are done. */
INLINE bool partial(const forkjoin *f) { return f->quorum < f->servers.queues; }

/* Make `j` ready for the jobs of these lanes. */
INLINE void begin(const servers *t, jobs *j, const lanes *l)
{
    j->from = records_before(t, l->block[0] * BLOCK + l->from[0]);
    j->to = records_before(t, min64((l->block[LANES - 1] + 1) * BLOCK, t->first + t->count));
    j->held = 0;
    j->joined = &j->arrivals;
}

/* Draw the gaps between the jobs. Each lane is a replication if `apart`. */
INLINE void draw_gaps(forkjoin *f, jobs *j, const lanes *l, bool apart)
{
    servers *t = &f->servers;
    const int64_t system = t->queues + 1, replication = l->replication[0] - t->replication;
    draw_stage(t, 0, l, &j->arrivals);
    if (t->controls && !f->dry)
        tally_source(t, &j->arrivals, l, place_of(t, replication, system, apart * system));
}

/* Draw a branch's services. With a quorum each branch keeps its own tile; otherwise all share
 * one. */
INLINE tile *draw_branch(forkjoin *f, jobs *j, int64_t stage, const lanes *l)
{
    tile *services = f->held + (partial(f) && !f->dry ? j->held++ : 0);
    INVARIANT(services - f->held < f->holds);
    j->all_short = draw_stage(&f->servers, stage, l, services);
    return services;
}

/* Add the first `used` lanes to the exact totals, which wrap modulo 2^64. */
INLINE void flush_totals(const forkjoin *f, const int64_t totals[LANES], int used, places at)
{
    uint64_t *out = f->totals + at.index, pooled = 0;
    for (int lane = 0; lane < used; lane++) {
        if (at.spacing) out[lane * at.spacing] += (uint64_t)totals[lane];
        else pooled += (uint64_t)totals[lane];
    }
    *out += pooled;
}

/* Add the time from arrival to `times` to the exact totals. */
static void total_delays(const forkjoin *f, const jobs *j, const tile *times, const lanes *l,
                         int used, places at)
{
    int64_t totals[LANES];
    const bool padded = l->padded;
    for (int group = 0; group < GROUPS; group++) {
        vi64 total = {0};
        for (int row = 0, rows = l->rows; row < rows; row++) {
            vi64 delay = span_at(times, &j->arrivals, group, row);
            if (padded) delay &= real_lanes(l, group, row);
            total += delay;
        }
        store_i64(totals + group * HALF, total);
    }
    flush_totals(f, totals, used, at);
}

/* A branch's sums over one tile, for each lane. */
typedef struct {
    vf64 waits[GROUPS], busy[GROUPS];
    int64_t delays[LANES];
} first_powers;

/* The scan's step 3, with the sums of first powers only. It is most of the work after drawing.
 * The departures overwrite the services if they are to be kept, and otherwise go into the join.
 * A `plain` tile has no padding, and waits whose sum fits in a word. */
INLINE void replay_first_powers(jobs *j, tile *services, const lanes *l, bool plain, bool keep,
                           int64_t last[LANES], first_powers *sums)
{
    const int rows = l->rows;
    const tile *joined = j->joined;
    for (int group = 0; group < GROUPS; group += 2) {
        vi64 departure[2], work[2] = {{0}}, exact[2] = {{0}};
        vf64 waited[2] = {{0}};
        for (int i = 0; i < 2; i++) departure[i] = load_i64(last + (group + i) * HALF);
        for (int row = 0; row < rows; row++)
#pragma GCC unroll 2
            for (int i = 0; i < 2; i++) {
                vi64 service = loaded(services->rows[group + i][row]);
                vi64 arrival = loaded(j->arrivals.rows[group + i][row]);
                vi64 start = max_i64(departure[i], arrival), wait = start - arrival;
                if (!plain) waited[i] += to_f64(wait &= real_lanes(l, group + i, row));
                exact[i] += wait;
                work[i] += service;
                departure[i] = start + service;
                if (keep) services->rows[group + i][row] = departure[i];
                else
                    j->leaving.rows[group + i][row] =
                        max_i64(joined->rows[group + i][row], departure[i]);
            }
        for (int i = 0; i < 2; i++) {
            store_i64(last + (group + i) * HALF, departure[i]);
            store_i64(sums->delays + (group + i) * HALF, exact[i] + work[i]);
            sums->waits[group + i] = plain ? to_f64(exact[i]) : waited[i];
            sums->busy[group + i] = to_f64(work[i]);
        }
    }
}

/* Whether some lane starts with a wait that a block of SHORT services could take past 2^56.
 * Below that, the BLOCK = 2^7 waits of a lane add up to less than 2^63. */
INLINE bool long_backlog(const jobs *j, const int64_t last[LANES])
{
    int64_t longest = 0;
    for (int lane = 0; lane < LANES; lane++)
        longest = max64(longest, last[lane] - CELL(&j->arrivals, lane, 0));
    return longest >> 55;
}

/* Serve one task of each job. If there is a quorum or a record, `tasks` is left with departures. */
static void serve(const forkjoin *f, jobs *j, tile *tasks, const lanes *l, int64_t last[LANES],
                  int used, places at)
{
    const servers *t = &f->servers;
    const bool keep = f->moments || partial(f) || j->from < j->to;
    if (detailed(t)) tally_details(t, &j->arrivals, tasks, l, last, at, true);
    if (t->controls) tally_idle(t, &j->arrivals, tasks, &j->arrivals, l, last, at);
    if (f->moments) {
        queue_moments m = {0};
        replay_tile(&j->arrivals, tasks, tasks, l, false, last, &m);
        flush_queue(t, &m, used, at);
        if (f->totals) total_delays(f, j, tasks, l, used, at);
    } else {
        first_powers sums;
        if (l->padded || !j->all_short || long_backlog(j, last))
            replay_first_powers(j, tasks, l, false, keep, last, &sums);
        else if (keep) replay_first_powers(j, tasks, l, true, true, last, &sums);
        else replay_first_powers(j, tasks, l, true, false, last, &sums);
        flush_sums(sums.waits, used, t->waits + at.index * 4, at.spacing * 4);
        flush_sums(sums.busy, used, t->delays + at.index * 4, at.spacing * 4);
        if (f->totals) flush_totals(f, sums.delays, used, at);
    }
    if (keep && !partial(f))
        for (int group = 0; group < GROUPS; group++)
            for (int row = 0, rows = l->rows; row < rows; row++)
                j->leaving.rows[group][row] =
                    max_i64(j->joined->rows[group][row], tasks->rows[group][row]);
    j->joined = &j->leaving;
}

/* Tally how long the finished tasks in a held tile wait for their jobs to leave. */
static void tally_join(const forkjoin *f, const jobs *j, const tile *tasks, const lanes *l,
                       int used, places at)
{
    vf64 sums[GROUPS];
    const bool padded = l->padded;
    for (int group = 0; group < GROUPS; group++) {
        vf64 sum = {0};
        for (int row = 0, rows = l->rows; row < rows; row++) {
            vi64 wait = max_i64(j->leaving.rows[group][row] - tasks->rows[group][row], (vi64){0});
            if (padded) wait &= real_lanes(l, group, row);
            sum += to_f64(wait);
        }
        sums[group] = sum;
    }
    flush_sums(sums, used, f->joins + at.index, at.spacing);
}

/* Pick the quorum where each branch has a tile of its own. `first` is the first branch's place. */
static void pick_by_tile(const forkjoin *f, jobs *j, const lanes *l, int used, places first)
{
    const int64_t held = j->held;
    fill_tile(&j->leaving, l->rows, 0);
    for (int group = 0; group * HALF < used; group++)
        for (int row = 0; row < l->rows; row++) {
            for (int64_t i = 0; i < held; i++) f->column[i] = f->held[i].rows[group][row];
            j->leaving.rows[group][row] = kth_smallest(f->column, held, f->quorum, false);
        }
    for (int64_t i = 0; i < held; i++)
        tally_join(f, j, f->held + i, l, used, (places){first.index + i, first.spacing});
}

/* Pick the quorum where each branch has a lane. A padding lane's task ends on arrival, before any
 * real one, so each such lane adds one to the rank that is sought. */
static void pick_by_lane(const forkjoin *f, jobs *j, const lanes *l, int64_t replication)
{
    const servers *t = &f->servers;
    const int64_t held = j->held, padding = held * LANES - t->queues;
    for (int row = 0; row < l->rows; row++) {
        for (int64_t i = 0; i < held; i++)
            for (int group = 0; group < GROUPS; group++)
                f->column[i * GROUPS + group] = f->held[i].rows[group][row];
        if (held >= 256) poll_stop();
        vi64 leaving = kth_smallest(f->column, held * GROUPS, f->quorum + padding, true);
        for (int group = 0; group < GROUPS; group++) j->leaving.rows[group][row] = leaving;
    }
    for (int64_t i = 0, stage = 1, used; i < held; i++, stage += used) {
        used = alike(t, stage);
        tally_join(f, j, f->held + i, l, (int)used, place_of(t, replication, stage, 1));
    }
}

/* Tally the jobs' response times. Each lane is a replication if `apart`. */
static void leave(const forkjoin *f, const jobs *j, const lanes *l, int64_t replication, int used,
                  bool apart)
{
    const servers *t = &f->servers;
    const int64_t system = t->queues + 1;
    const places at = place_of(t, replication, system, apart * system);
    const double sum = tally_response(t, &j->leaving, &j->arrivals, l, used, at);
    /* A floating sum of whole numbers is exact while it is small. */
    if (f->totals && !apart && sum >= 0 && sum < 0x1p53) f->totals[at.index] += (uint64_t)sum;
    else if (f->totals) total_delays(f, j, &j->leaving, l, used, at);
    if (f->response_bins)
        count_spans(&j->leaving, &j->arrivals, l, f->response_bins + replication * BINS,
                    apart * BINS);
}

/* Store the recorded jobs' times from a tile, where the lanes from `lane` on hold one run. */
INLINE void record(const servers *t, const jobs *j, const tile *times, const lanes *l, int lane,
                   int64_t replication, int64_t stage)
{
    for (int64_t i = j->from; i < j->to; i++) {
        int64_t customer = t->recorded[i] - l->block[0] * BLOCK;
        *record_of(t, replication, i, stage) =
            CELL(times, lane + customer / BLOCK, customer % BLOCK);
    }
}

/* Draw a tile of one run's arrivals. Each lane starts where the gaps of those before it end. */
static void arrive_along(forkjoin *f, jobs *j, const lanes *l, int64_t *clock)
{
    int64_t spans[LANES], last[LANES], now = *clock;
    draw_gaps(f, j, l, false);
    sum_lanes(&j->arrivals, l->rows, spans);
    for (int lane = 0; lane < LANES; now += spans[lane++]) last[lane] = now;
    accumulate_tile(&j->arrivals, &j->arrivals, NULL, l->rows, last);
    if (f->work) f->work[0] += now - *clock;
    *clock = now;
}

/* Lanes along one run. Each branch scans its lanes' pairs, and replays them while in cache. */
static void run_along(forkjoin *f, int64_t replication, int64_t index)
{
    servers *t = &f->servers;
    int64_t *clock = clock_of(t, replication), last[LANES], before[2 * LANES];
    jobs j;
    lanes l;

    lanes_along(&l, t->replication + replication, 0, t->first, t->count, index);
    begin(t, &j, &l);
    arrive_along(f, &j, &l, clock);
    for (int64_t stage = 1; stage <= t->queues; stage++) {
        for (int lane = 0; lane < LANES; lane++) l.stream[lane] = (uint32_t)stage;
        tile *tasks = draw_branch(f, &j, stage, &l);
        pair run = reduce_tile(&j.arrivals, tasks, l.rows, (pair){0, 0}, before);
        lane_starts(before, clock[stage], last);
        clock[stage] = apply(run, clock[stage]);
        if (f->work) f->work[stage] += run.work;
        if (f->dry) continue;
        serve(f, &j, tasks, &l, last, LANES, place_of(t, replication, stage, 0));
        record(t, &j, tasks, &l, 0, replication, stage);
    }
    if (f->dry) return;
    if (partial(f)) pick_by_tile(f, &j, &l, LANES, place_of(t, replication, 1, 0));
    leave(f, &j, &l, replication, LANES, false);
    record(t, &j, &j.leaving, &l, 0, replication, t->queues + 1);
}

/* A lane for each of `used` replications. Each lane knows its true start, so nothing is scanned. */
static void run_across_replications(forkjoin *f, int64_t replication, int used, int64_t block)
{
    servers *t = &f->servers;
    const int64_t spacing = t->queues + 1;
    int64_t *clock = clock_of(t, replication);
    jobs j;
    lanes l;

    for (int64_t stage = 0; stage <= t->queues; stage++) {
        int64_t last[LANES] = {0};
        lanes_across(&l, t->replication + replication, stage, false, used, t->first, t->count,
                     block);
        for (int lane = 0; lane < used; lane++) last[lane] = clock[lane * spacing + stage];
        if (stage == 0) {
            begin(t, &j, &l);
            draw_gaps(f, &j, &l, true);
            accumulate_tile(&j.arrivals, &j.arrivals, NULL, l.rows, last);
        } else {
            tile *tasks = draw_branch(f, &j, stage, &l);
            serve(f, &j, tasks, &l, last, used, place_of(t, replication, stage, spacing));
            for (int lane = 0; lane < used; lane++)
                record(t, &j, tasks, &l, lane, replication + lane, stage);
        }
        for (int lane = 0; lane < used; lane++) clock[lane * spacing + stage] = last[lane];
    }
    if (partial(f)) pick_by_tile(f, &j, &l, used, place_of(t, replication, 1, spacing));
    leave(f, &j, &l, replication, used, true);
    for (int lane = 0; lane < used; lane++)
        record(t, &j, &j.leaving, &l, lane, replication + lane, spacing);
}

/* Draw one block's arrivals, and copy them to every lane. */
static void arrive_in_all_lanes(forkjoin *f, jobs *j, const lanes *l, int64_t *clock)
{
    int64_t now = *clock;
    draw_gaps(f, j, l, false);
    for (int row = 0; row < l->rows; row++) {
        now += CELL(&j->arrivals, 0, row);
        for (int group = 0; group < GROUPS; group++) j->arrivals.rows[group][row] = splat_i64(now);
    }
    if (f->work) f->work[0] += now - *clock;
    *clock = now;
}

/* A lane for each of up to LANES branches with one law, which needs no scan either. */
static void run_across_branches(forkjoin *f, int64_t replication, int64_t block)
{
    servers *t = &f->servers;
    int64_t *clock = clock_of(t, replication);
    jobs j;
    lanes one, l;

    lanes_across(&one, t->replication + replication, 0, true, 1, t->first, t->count, block);
    begin(t, &j, &one);
    arrive_in_all_lanes(f, &j, &one, clock);
    for (int64_t stage = 1, used; stage <= t->queues; stage += used) {
        int64_t last[LANES] = {0}, works[LANES], finishes[LANES];
        used = alike(t, stage);
        lanes_across(&l, t->replication + replication, stage, true, (int)used, t->first, t->count,
                     block);
        tile *tasks = draw_branch(f, &j, stage, &l);
        memcpy(last, clock + stage, used * sizeof *last);
        if (f->work) {
            reduce_lanes(&j.arrivals, tasks, l.rows, works, finishes);
            for (int lane = 0; lane < used; lane++) {
                f->work[stage + lane] += works[lane];
                clock[stage + lane] = apply((pair){works[lane], finishes[lane]}, last[lane]);
            }
        }
        if (f->dry) continue;
        serve(f, &j, tasks, &l, last, (int)used, place_of(t, replication, stage, 1));
        memcpy(clock + stage, last, used * sizeof *last);
        for (int lane = 0; lane < used; lane++)
            record(t, &j, tasks, &l, lane, replication, stage + lane);
    }
    if (f->dry) return;
    if (partial(f)) {
        lanes_across(&l, 0, 0, true, LANES, t->first, t->count, block);
        pick_by_lane(f, &j, &l, replication);
    } else {
        for (int row = 0; row < one.rows; row++) {
            vi64 latest = j.leaving.rows[0][row];
            int64_t leaving = 0;
            for (int group = 1; group < GROUPS; group++)
                latest = max_i64(latest, j.leaving.rows[group][row]);
            for (int i = 0; i < HALF; i++) leaving = max64(leaving, latest[i]);
            CELL(&j.leaving, 0, row) = leaving;
        }
    }
    leave(f, &j, &one, replication, 1, true);
    record(t, &j, &j.leaving, &one, 0, replication, t->queues + 1);
}

/* The selected customers of all the replications, in whichever layout fills the lanes. */
NOINLINE void run_all(forkjoin *f)
{
    const servers *t = &f->servers;
    const int64_t blocks = blocks_spanned(t->first, t->count), first = t->first / BLOCK;
    const int64_t tiles = tiles_spanned(t->first, t->count);
    int64_t shared = 0;
    for (int64_t stage = 1; stage <= t->queues; stage += alike(t, stage)) shared++;
    /* The cost of one replication, in tiles. Only the lanes across branches fit in a few held. */
    const double each = partial(f) && f->holds < t->queues ? INFINITY : (double)t->queues + 2;
    const double along = 1.15 * (double)tiles * each;
    const double across_branches = (double)blocks * (double)(shared + 3);

    for (int64_t replication = 0; blocks && replication < t->replications; replication += LANES) {
        int used = (int)min64(LANES, t->replications - replication);
        if (!f->work && (double)blocks * each / used < fmin(along, across_branches)) {
            for (int64_t i = 0; i < blocks; i++)
                run_across_replications(f, replication, used, first + i);
            continue;
        }
        for (int lane = 0; lane < used; lane++) {
            if (along <= across_branches)
                for (int64_t i = 0; i < tiles; i++) run_along(f, replication + lane, i);
            else
                for (int64_t i = 0; i < blocks; i++)
                    run_across_branches(f, replication + lane, first + i);
        }
    }
}

EXPORT void mq_forkjoin(forkjoin *f, stop_query query) { INTERRUPTIBLY(query, run_all(f)); }
