/* What Python gives the event engine, and what it gets back. Times are in ticks.
 *
 * `mpiqueue.native.events` mirrors these structures.
 *
 * A *place* is a station as the user lists it. It has one *queue*, or several if it is a pool.
 * A *step* is one class at one place. A *destination* is where a route leads: EXIT, the index of
 * a place, or `places` plus the index of a dispatcher that chooses among places.
 */
#ifndef MQ_EVENTS_INTERFACE_H
#define MQ_EVENTS_INTERFACE_H

#include "random/draw.h"

#define NONE (-1)
#define EXIT (-1)
/* As a number of servers, or a capacity. */
#define UNLIMITED INT32_MAX

enum { FIFO, LIFO, RANDOM_ORDER, PRIORITY, SHARING, SHORTEST_JOB, SHORTEST_REMAINING };
enum { NO_PREEMPTION, RESUME, RESTART };
enum { AT_RANDOM, ROUND_ROBIN, FEWEST_PRESENT, LEAST_WORK };
/* How a visit ends. */
enum { SERVED, LOST, BAULKED, ABANDONED, OUTCOMES };

/* Where a time comes from: the next value of `feed` if there is one, or else a draw from `law`
 * with the customer's own random word. Both are NONE where there is no such time. */
typedef struct {
    int64_t law, feed;
} timing;

/* Times that are used in turn: a trace, or one of the streams of mq_draw(). */
typedef struct {
    int64_t law, stream;
    int64_t length; /* INT64_MAX if it never ends */
} feed_spec;

/* The values schedules[first] and so on, each for `every` ticks. No `periods` means no schedule. */
typedef struct {
    int64_t first, periods, every;
} schedule_spec;

typedef struct {
    int64_t gaps, sizes; /* feeds; `sizes` may be NONE */
    int64_t route, class;
    int64_t origin; /* the address of its customers' random words */
    schedule_spec rates; /* how fast its gaps pass */
    double cycle_gaps;   /* the ticks of gaps that pass in all those periods */
    int64_t way_feed;    /* see `network.mimics` */
} source_spec;

typedef struct {
    int64_t first_queue, queues;
    int64_t servers, capacity; /* of each queue */
    int64_t discipline, preemption;
    int64_t blocks;               /* whether a customer who finds it full waits upstream */
    int64_t first_baulk, baulks;  /* in `baulk_words`, by the number present */
    int64_t dispatcher;           /* of a pool, or NONE */
    int64_t lost_to, abandoned_to; /* routes */
    timing failure, repair;
    int64_t fails_when_idle;
    int64_t feeds_blocker; /* whether those served here can be blocked */
    int64_t first_server; /* in the state's `servers`, if they can fail */
    int64_t origin;       /* the address of its servers' random words */
    schedule_spec shifts; /* of the servers on duty, of which `servers` is the most */
    int64_t way_feed, order; /* see `network.mimics` */
} place_spec;

typedef struct {
    int64_t place, class, priority;
    timing service; /* without one, the customer's size times `scale` */
    double scale;
    timing patience;
    int64_t route;
    int64_t become; /* a route whose destinations are classes, or NONE */
} step_spec;

/* One way of a route. It takes the random words up to `last_word` that no earlier way took. */
typedef struct {
    uint64_t last_word;
    int64_t destination;
} way_spec;

/* With a `cycle`, the ways are equal slots of time. Otherwise a random word picks one, and the
 * search starts from guides[first_guide + (word >> shift)]. */
typedef struct {
    int64_t first_way, ways;
    int64_t first_guide, shift;
    int64_t cycle;
} route_spec;

/* Chooses among the queues [first, first + count) of a pool, or among the places that
 * members[first] and so on name. */
typedef struct {
    int64_t rule, is_pool, first, count;
    int64_t choices; /* how many to compare, or 0 for all */
    int64_t blocks;  /* whether any candidate does */
    int64_t indexed; /* whether to keep the candidates' loads in a tree; see dispatch.c */
} dispatcher_spec;

/* Customers who are at a place at time 0. */
typedef struct {
    int64_t step, count, origin;
} initial_spec;

/* The control variates of controls.c follow the work bound for up to this many places. The arrays
 * below are over those, and hold the work that a customer is expected to bring to each. */
#define FOLLOWED 16
/* In a pool with more queues than this, customers are counted instead of their work. */
#define SMALL_POOL 16

typedef struct {
    double arriving[FOLLOWED], leaving[FOLLOWED]; /* as it comes to the step, and as it goes */
    double present[FOLLOWED];  /* while it is there, beyond what its queue counts as work */
    double variance[FOLLOWED]; /* of `arriving` at its next step, if the route is `random` */
    double service, service_variance;
    int64_t own; /* its place's index in the arrays; NONE if it has none, or draws no service */
    int64_t random;
} step_work;

typedef struct {
    double mean[FOLLOWED], rate[FOLLOWED]; /* for each customer, and for each tick */
    double variance[FOLLOWED];             /* of what a customer brings, less the rate times a gap */
    double gap_square;
    int64_t random;
} source_work;

/* Sums whose means are zero in steady state: see `mpiqueue.model.controls.QueueTerms`. */
typedef struct {
    double square[FOLLOWED], linear[FOLLOWED], service[FOLLOWED], local[FOLLOWED], gaps[FOLLOWED];
} control_terms;

typedef struct {
    uint64_t seed;
    int64_t n_places, n_queues, n_classes, n_steps, n_sources, n_feeds, n_dispatchers, n_servers;
    int64_t n_initials;
    int64_t can_deadlock; /* whether there are both blocking and cycles */
    int64_t most_inside;  /* customers, beyond which a run stops */
    int64_t most_retries; /* visits in one call by those turned away or giving up, likewise */
    int64_t longest;      /* where the distributions of lengths stop */
    int64_t window, n_windows; /* its ticks, or 0 for none */
    /* The windows of a run to a time cover from `opens` until `closes`. In any other run `closes`
     * is 0, and the first window follows the last again. */
    int64_t opens, closes;
    int64_t records;           /* whether to list the visits of those before `counted`'s end */
    /* Whether to take the feed-forward engine's sample path. Then each source's and each place's
     * k-th customer goes the way that its `way_feed` says, and arrivals that tie go by the `order`
     * of their places, and then by who sent them. */
    int64_t mimics;
    int64_t n_followed; /* 0 without controls */
    int64_t n_targets;
    const int64_t *targets; /* of the service levels, rising */
    const sampler *laws;
    const feed_spec *feeds;
    const source_spec *sources;
    const place_spec *places;
    const step_spec *steps;
    const int32_t *step_of; /* [place, class] */
    const int64_t *homes;   /* [class]: the place where a closed class starts, or NONE */
    const route_spec *routes;
    const way_spec *ways;
    const int32_t *guides;
    const uint64_t *baulk_words; /* a customer baulks if its word, halved, is below this */
    const dispatcher_spec *dispatchers;
    const int64_t *members;
    const initial_spec *initials;
    const double *schedules;
    const int64_t *followed; /* places */
    const step_work *step_works;
    const source_work *source_works;
    /* Puts some rows of a trace in `out`. Gives 0 if it could not. */
    int64_t (*read_trace)(int64_t law, int64_t first, int64_t count, int64_t *out);
} network;

/* ---- The state between two calls. Times count from the moment at which the last one stopped. */

/* What a customer is doing. ARRIVING and JOINING take no time: they await their turn at a tie. */
enum {
    ARRIVING,    /* at `destination` */
    JOINING,     /* has a place in `queue`, but is not yet in its line */
    WAITING,     /* in the line */
    IN_SERVICE,
    INTERRUPTED, /* on a server that is down */
    BLOCKED,     /* served, and keeps its server until there is room in the queue `target` */
};

typedef struct {
    int64_t status; /* NONE in the rows that pad a replication's table */
    int64_t number; /* in order of entering the network, or of beginning a cycle */
    int64_t key, visit; /* the address of its random words */
    int64_t first_class, class, step, queue, server, destination, target;
    int64_t size, service, remaining;
    int64_t entered, arrived, started; /* `started` is NEVER until it has */
    int64_t deadline;                  /* of its patience, or NEVER */
    int64_t rank, tiebreak, joined;    /* its order in the line, or among those to preempt */
} saved_customer;

typedef struct {
    int64_t spare_work;            /* of processor sharing */
    int64_t first_idle, last_idle; /* servers that can fail */
    int64_t on_duty;
} saved_queue;

typedef struct {
    int64_t up, failures;
    int64_t remaining; /* until it fails or is repaired, or NEVER */
    int64_t previous_idle, next_idle;
} saved_server;

#define EPOCH_BITS 62

typedef struct {
    int64_t epoch_high, epoch_low; /* the time since the start is high * 2^62 + low */
    int64_t customers;             /* arrivals from outside and cycles ended, so far */
} saved_clock;

/* Each array's first axis is the replication. */
typedef struct {
    saved_clock *clock;
    int64_t *next_arrivals; /* [source], or NEVER */
    int64_t *positions;     /* [feed]: values used */
    int64_t *turns;         /* [dispatcher]: of round robin */
    saved_queue *queues;
    saved_server *servers;
    saved_customer *customers;
    int64_t width; /* rows of `customers` for each replication */
} state;

/* ---- Results. There is a row for each step, and then one for each class in the whole network. */

typedef struct {
    /* Of the counted customers, each added when its visit ends. Powers 1 to 4, of the served. */
    double wait[4], delay[4], counted[OUTCOMES];
    /* Of all customers, over the time that the call covers. */
    double ended[OUTCOMES], arrived;
    double area, busy, blocked; /* integrals of customers present, and of servers */
    double latest;              /* the time of the last departure */
} tally;

/* The same for one window, with the first powers alone. */
typedef struct {
    double wait, delay, counted[OUTCOMES];
    double served, area, busy, blocked;
} window_tally;

/* Times count from the start of the run. `start` is NaN unless the customer was served. */
typedef struct {
    int64_t replication, customer, step, outcome;
    double arrival, start, departure;
} visit_row;

enum {
    FINISHED,
    NEEDS_ROOM,   /* `after.width` is less than `detail`: widen it, and call again */
    DEADLOCK,     /* of the places that `inside` marks */
    TOO_MANY,     /* customers inside */
    RETRY_STORM,  /* customers who are turned away make ever more visits */
    TRACE_ENDED,  /* the feed `detail` */
    READ_FAILED,  /* read_trace() gave 0 */
    TOO_LONG,     /* a time passed the clock's range */
    NO_MEMORY,
    NO_EVENTS,
};

/* One call of mq_events_run(). */
typedef struct {
    int64_t first_replication, replications;
    int64_t fresh;    /* whether to start at time 0, and ignore `before` */
    int64_t goal;     /* stop when `saved_clock.customers` reaches this, */
    int64_t span;     /* or just before this time, whichever comes first. Either may be NEVER */
    int64_t draining; /* or else stop when all up to the last counted have left. Nothing is saved */
    int64_t extra;    /* after so many more customers, sources stop and closed classes retire */
    int64_t silent;   /* whether the sources have stopped already */
    /* Whether to empty the network and let nobody in. Only the sources, the shifts and the
     * breakdowns then go on, to where they would be anyway. Not for a network with traces. */
    int64_t skipping;
    const int64_t *counted; /* [replication, from or to]: the numbers of the customers to count */
    state before, after;
    tally *tallies;   /* [replication, row] */
    double *downtime, *duty; /* [replication, place]: integrals of servers */
    double *elapsed;  /* [replication] */
    int64_t *wait_bins, *delay_bins; /* [replication, row, bin], or NULL */
    double *within;  /* [replication, row, target]: waits, or responses, that were no longer */
    double *lengths; /* [replication, step and then place, length], or NULL */
    control_terms *controls; /* [replication], or NULL */
    /* Those of the windows, each with a second axis for the window. */
    window_tally *windows;
    double *window_within, *window_duty, *window_elapsed;

    /* The engine's report. */
    const visit_row *record; /* which lasts until the next call */
    int64_t recorded;
    int64_t done;    /* replications. A call goes on from here */
    int64_t unsaved; /* whether the next one has run, but NEEDS_ROOM */
    int64_t detail;
    double time;     /* since the start, at which the run failed */
    int64_t *inside; /* [place]: the customers there at that time */
} call;

#endif
