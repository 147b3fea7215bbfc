/* The event engine's working state, and what its files call in each other.
 *
 *   run.c       the entry points            loop.c      the event loop, and plain FIFO queues
 *   state.c     loading and saving          station.c   any other queue: disciplines, patience
 *   sample.c    random times                blocking.c  blocking after service, and deadlock
 *   dispatch.c  the choice among queues     failures.c  breakdowns
 *   sharing.c   processor sharing           schedules.c rates and shifts
 *   details.c   windows, and the record of visits
 *   controls.c  control variates
 *
 * Events at one instant go in the order of `phase`, and within a phase by the number of the
 * customer, server or source. Nothing in a sample path depends on where an object is in memory.
 */
#ifndef MQ_EVENTS_SIMULATION_H
#define MQ_EVENTS_SIMULATION_H

#include <setjmp.h>
#include <stdlib.h>

#include "common/invariant.h"
#include "events/interface.h"

#define NEVER INT64_MAX
/* The clock restarts from 0 in each call, and may not pass this within one. */
#define LATEST ((int64_t)1 << 62)

/* However many retries there are, they stop a run only with more customers inside than this. */
#define STORM_CUSTOMERS 1000
/* Beyond `most_retries`, a call allows this many for each of its customers. */
#define RETRIES_EACH 1000

#define LIKELY(x) __builtin_expect(!!(x), 1)
#define UNLIKELY(x) __builtin_expect(!!(x), 0)

typedef enum { SHIFTS, ENDS, BREAKDOWNS, ARRIVALS, ENTRIES, ABANDONMENTS } phase;

/* What has timers, besides customers. These go on from a customer's statuses. */
enum { A_SOURCE = BLOCKED + 1, A_SERVER, A_SHIFT, UNUSED };

/* The first member of all that can have an event in the calendar. Each has at most one. */
typedef struct {
    int32_t status;
    int32_t slot; /* in the calendar, or 0 */
} timer;

typedef struct customer customer;
typedef struct queue queue;
typedef struct server server;
typedef struct hop hop;

/* See `saved_customer` for the fields that it shares. Those of a plain queue come first. */
struct customer {
    timer timer;
    uint64_t key;
    int64_t visit, number;
    int64_t arrived, started, remaining;
    int64_t since; /* when its present spell of service or blocking began, by service_clock() */
    queue *queue;
    customer *next, *previous, *child; /* in one list or heap of lines.h */
    int32_t step, class, first_class, destination;
    /* Drawn ahead: its way on, and its next service's word and that word's unit_exponential(). */
    const hop *hop;
    uint64_t word, exponential;
    int64_t entered, size, service;

    int64_t rank, tiebreak, joined;
    server *server;
    queue *target;
    customer *next_blocked; /* behind it, for the same target */
};

typedef struct {
    customer *first, *last;
} list;

struct queue {
    int32_t present; /* all who have a place */
    int32_t capacity;
    int32_t idle; /* the servers on duty, less the customers who hold one */
    /* FIFO with nothing but servers and a capacity. loop.c then keeps only `line` and the above. */
    bool plain;
    bool watched; /* whether a dispatcher's tree holds its load */
    bool seen;    /* by the search for a deadlock */
    list line;    /* those waiting; `first` is the root if they form a heap */
    const place_spec *spec;
    int32_t place;

    int32_t running, blocked, impatient, joining; /* customers, by what they are doing */
    customer *serving; /* a heap: the next to be preempted, or to end under processor sharing */
    list held;         /* its own blocked customers */
    customer *first_blocked, *last_blocked; /* those upstream who wait for room here */
    /* The remaining service of those who are not running, plus the times by service_clock() at
     * which the others will end. */
    int64_t work;

    /* Processor sharing: the service that one customer would have had by the time `updated`, and
     * the work done that is too little to give each a whole tick. Random order keeps the rank of
     * its last choice in `attained`. */
    int64_t attained, updated, spare_work;
    int32_t sharers, up; /* customers, and servers on duty that are not down */
    customer *timed;     /* whose end is in the calendar */

    int32_t on_duty;
    server *servers;                /* if they can fail. The first are those on duty */
    server *first_idle, *last_idle; /* of those that are on duty and up */
};

typedef double pair __attribute__((vector_size(2 * sizeof(double))));

/* What a visit needs of its step, close together. */
typedef struct {
    /* Part of its tally: the wait and delay of the new customers of a plain queue. */
    pair powers[4];
    int64_t served, arrived;
    uint64_t mean; /* for exponential_ticks(), if that gives its service times, or else 0 */
    /* Its route, or NULL if the time decides that or customers can change class. */
    const hop *hops;
    const int32_t *guides;
    int32_t shift, step;
} stage;

/* A way of a step's route, and what lies at its end. */
struct hop {
    uint64_t last_word;
    int32_t destination;
    queue *queue; /* NULL unless the destination is one plain queue */
    stage *stage;
};

/* Only servers that can fail are told apart. */
struct server {
    timer timer;
    bool up;
    int64_t failures;
    int64_t remaining; /* of its time to failure, while that is not running */
    int64_t since;     /* when it failed */
    queue *queue;
    customer *customer;
    server *previous_idle, *next_idle;
};

typedef struct {
    timer timer;
    const source_spec *spec;
    uint64_t key;
} source;

/* A place's next change of shift. */
typedef struct {
    timer timer;
    int64_t since; /* how far its time on duty has been counted */
    double marked; /* that time, at the last end of a window */
} shift;

typedef struct {
    int64_t position;
    int64_t first, count; /* the values in `buffer` */
    int64_t room, *buffer;
} feed;

/* The least load below a node of a tree, and how many candidates have it. */
typedef struct {
    int64_t load, ties;
} least;

typedef struct {
    int64_t turn;
    int64_t leaves;
    least *tree;
    int32_t *order; /* the candidates, for drawing some without replacement */
} dispatcher;

/* A place's leaf in the tree of a dispatcher that chooses among places. */
typedef struct watcher {
    int32_t dispatcher, leaf;
    struct watcher *next;
} watcher;

typedef struct {
    int64_t key;
    timer *timer;
} event;

/* See calendar.h. */
typedef struct {
    event *tree;
    int32_t *free_slots;
    int32_t leaves, free;
    int32_t allocated; /* leaves */
} calendar;

/* Customers are allocated in chunks, so that they never move. */
#define CHUNK 1024
typedef struct chunk {
    customer customers[CHUNK];
    struct chunk *next;
} chunk;

/* How many are at a step or a place, and since when. */
typedef struct {
    int64_t count, since;
} level;

#define LOG_BITS 8

typedef struct {
    int64_t now;
    int64_t horizon; /* run_events() stops just before this time */
    bool stop;
    bool detailed; /* whether there are windows or a record */
    calendar calendar;
    queue *queues;
    queue **entrances; /* [destination]: its queue, or NULL if a dispatcher chooses one */
    stage *stages;
    hop *hops;
    tally *tallies;
    int64_t *wait_bins, *delay_bins;
    double *within;
    int64_t first_new; /* customers from this number on are counted, and began in this call */
    int64_t counted_from, counted_to;
    uint64_t counted_span;
    network net;

    int64_t customers; /* as in `saved_clock` */
    int64_t initial;   /* customers at time 0, who take the first numbers */
    int64_t inside, awaited; /* all, and those of them whose number is below `counted_to` */
    int64_t goal, last;
    int64_t sequence; /* orders those who join a line or start service. Each call counts from 0 */
    bool draining, silent, skipping;
    int64_t retries_left;
    int64_t replication;
    uint64_t key; /* of the replication */
    unsigned __int128 epoch;

    customer *unused;
    chunk *chunks, *chunk; /* all of them, and the one being filled */
    int used;              /* of that one */

    source *sources;
    server *servers;
    shift *shifts;
    feed *feeds;
    dispatcher *dispatchers;
    watcher **watchers; /* [place] */
    watcher *all_watchers;
    int64_t *present; /* [place], but not of plain queues */
    level *levels;
    double *lengths, *downtime, *duty;
    window_tally *windows, *marks; /* the second has the integrals at the last end of a window */
    double *window_within, *window_duty, *window_elapsed;
    visit_row *record;
    int64_t recorded, record_room;
    control_terms *controls;
    /* The work bound for each followed place is `bound` plus `inflow` times the time, beside the
     * work in its own queue. */
    double bound[FOLLOWED], inflow[FOLLOWED];
    queue **reached; /* by the search for a deadlock */

    /* The series of -log x about the middle of each piece of [1/2, 1). */
    struct {
        int64_t value;
        int32_t slope, curve;
    } logs[1 << LOG_BITS];

    int64_t status, detail;
    jmp_buf on_failure;
} simulation;

/* run.c. Abandon the call. The simulation owns all its memory, so nothing leaks. */
__attribute__((noreturn, cold)) void fail(simulation *s, int status, int64_t detail);

/* state.c */
void start_fresh(simulation *s);
void load_state(simulation *s, const state *from, int64_t index, int64_t span);
void close_tallies(simulation *s);
void save_state(simulation *s, const state *to, int64_t index);
customer *more_customers(simulation *s);
void grow_calendar(simulation *s);

/* loop.c */
void run_events(simulation *s);

/* station.c */
void admit(simulation *s, customer *c, queue *q);
void join(simulation *s, customer *c);
bool baulks(const simulation *s, const customer *c, const queue *q);
void turn_away(simulation *s, customer *c, const queue *q, int outcome);
void end_service(simulation *s, customer *c);
void vacate(simulation *s, customer *c, int outcome);
void abandon(simulation *s, customer *c);
void serve_waiting(simulation *s, queue *q);
void run(simulation *s, customer *c);
void halt(simulation *s, customer *c);
void enter_line(customer *c);
void enter_service(simulation *s, customer *c);
void change_level(simulation *s, int64_t row, int change);

/* sharing.c */
void share_until_now(simulation *s, queue *q);
void reschedule_sharing(simulation *s, queue *q);

/* blocking.c */
void seek_room(simulation *s, customer *c);
void block(customer *c, queue *target);
void let_in(simulation *s, queue *q);
void check_deadlock(simulation *s, queue *q);

/* failures.c */
server *take_server(queue *q);
void return_server(server *v);
void renew(simulation *s, server *v);
void pass_breakdowns(simulation *s, server *v, int64_t ticks);
void start_wear(simulation *s, server *v);
void stop_wear(simulation *s, server *v);
void fail_or_repair(simulation *s, server *v);
void change_crew(queue *q, int32_t before);

/* schedules.c */
int64_t stretch_gap(simulation *s, const source_spec *spec, int64_t gap);
int32_t shift_now(const simulation *s, const place_spec *spec);
void count_duty(simulation *s, int64_t place);
void change_shift(simulation *s, shift *own);

/* details.c */
void add_to_window(simulation *s, int64_t row, int outcome, int64_t began, int64_t timed);
void note_visit(simulation *s, const customer *c, int32_t step, int outcome, int64_t arrived);
int64_t until_next_window(const simulation *s);
void close_window(simulation *s, int64_t since);

/* controls.c */
void open_controls(simulation *s);
void close_controls(simulation *s);
void control_presence(simulation *s, const customer *c, int change);
void control_service(simulation *s, const customer *c);
void control_route(simulation *s, const customer *c);
void control_entry(simulation *s, const customer *c, int64_t index, int64_t gap);

/* dispatch.c */
queue *dispatch(simulation *s, const customer *c);
void note_load(simulation *s, queue *q);
void plant_trees(simulation *s);

/* sample.c */
void tabulate_logs(simulation *s);
int64_t sample(simulation *s, const sampler *law, uint64_t word);
void refill(simulation *s, int64_t index);

/* Every customer inside, in the order of memory. */
#define EACH_INSIDE(s, c)                                                                         \
    for (chunk *k = (s)->chunk ? (s)->chunks : NULL; k; k = k == (s)->chunk ? NULL : k->next)    \
        for (customer *c = k->customers;                                                          \
             c < k->customers + (k == (s)->chunk ? (s)->used : CHUNK); c++)                       \
            if (c->timer.status != UNUSED)

INLINE bool is_on_duty(const server *v) { return v - v->queue->servers < v->queue->on_duty; }

/* The clock that measures a queue's service: the time, or under processor sharing the service
 * that a customer has attained. */
INLINE int64_t service_clock(simulation *s, queue *q)
{
    if (q->spec->discipline != SHARING) return s->now;
    if (q->updated != s->now) share_until_now(s, q);
    return q->attained;
}

/* The service still owed to all who have joined a queue. */
INLINE int64_t work_owed(simulation *s, queue *q)
{
    const int64_t clock = service_clock(s, q);
    return max64(q->work - q->running * clock - q->spare_work, 0);
}

#endif
