/* A run that is one short round, for many replications in one call.
 *
 * It gives what engines/feedforward/rounds.py does on one rank, where Python would take far longer
 * than the customers. `mpiqueue.native.short_runs` mirrors the structures.
 */
#ifndef MQ_SHORT_H
#define MQ_SHORT_H

#include "feedforward/network.h"
#include "random/draw.h"

#define EXIT (-1)
#define NO_LAW (-1)

/* Where a source's or a station's customers go. With several ways, either a draw chooses, or else
 * the slot of a cycle that the time falls in. */
typedef struct {
    int64_t count;
    const int64_t *ways; /* stations, and perhaps EXIT last */
    const sampler *chance;
    const int64_t *slots; /* indexes of `ways` */
    int64_t slot_count, cycle;
} router;

/* One copy of a source. Laws are indexes of samplers, or NO_LAW. */
typedef struct {
    router to;
    int64_t gap_law, size_law, gap_stream, size_stream, route_stream;
    double share, scv; /* of all the customers; of the gaps */
} short_source;

typedef struct {
    router to;
    int64_t law, service_stream, route_stream;
    int64_t servers, capacity; /* 0 for no limit */
    int64_t segments;          /* the most */
    int64_t merges, entrance, by_starts;
    double scale; /* of the sizes, or 0 to take them as they are */
} short_station;

/* Where a station's lists are, in the arrays of `lists`. */
typedef struct {
    int64_t departures, departure_count, held, held_count;
} extent;

/* The parts of some states whose sizes vary. */
typedef struct {
    extent *extents; /* [replication, station] */
    int64_t *departures;
    int64_t *held; /* [customer, row]: time, entry, size if there are sizes, and tag */
} lists;

typedef struct {
    int64_t source_count, station_count, sized;
    const short_source *sources;
    const short_station *stations;
    const int64_t *order; /* of the stations, each after those that feed it */
    const sampler *laws;
    uint64_t seed;
    int64_t segments; /* that were asked for */
    int64_t drains;   /* whether no later customer will come */
    int64_t range;    /* of the clock */

    /* The replications [first, first + count), each with the customers that `offsets` cut up. */
    int64_t first, count, stretches;
    const int64_t *offsets;
    /* The states, as in engines/feedforward/state.py. They are moved on in place, but for these. */
    int64_t *epoch, *sent, *last, *totals, *latest, *recent;
    lists before, after;
    /* The tallies, [replication, place, ...] and otherwise as in an outlet. */
    row *rows;
    int64_t *bins; /* [..., wait or delay, stretch, bin], or NULL */
    double *lengths; /* [..., stretch, length up to `longest`], or NULL */
    int64_t longest;
    double *levels;
    const int64_t *targets;
    int64_t target_count;
} short_run;

/* Serve `count` arrivals at a station that has several servers or a capacity, by full state
 * matching. `state` has `width` words, and is moved on. Returns the passes that the paper takes. */
int64_t match_short(const short_station *station, int64_t segment_count, int64_t count,
                    const int64_t *arrivals, int64_t *services, int64_t *departures, int64_t width,
                    int64_t *state, int64_t *workspace);
int64_t match_short_words(const short_station *station, int64_t segment_count, int64_t count,
                          int64_t width);

/* Add to `times` [stretch, length] the time that an outlet's station spends at each length, up to
 * the last arrival that it lets in, and move `recent` on. One server's departures are `ordered`. */
void count_lengths(const outlet *o, const int64_t *departures, bool ordered, int64_t longest,
                   int64_t *recent, double *times, int64_t *workspace);
/* Add to `times` [length] the rest up to `now`, and move the clock of `recent` there. */
void close_lengths(int64_t now, int64_t longest, int64_t *recent, double *times,
                   int64_t *workspace);
int64_t short_lengths_words(int64_t count, int64_t longest);

#endif
