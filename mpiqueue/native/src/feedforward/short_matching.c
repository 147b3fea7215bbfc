/* Full state matching in a short run, with its passes counted as engines/feedforward/exact.py does.
 *
 * Segments of a few customers seldom join their earlier paths, so there are many passes. Where a
 * state is small, a vector takes a segment in each lane through the paper's own iterations.
 */
#include "feedforward/short.h"

#define WIDEST_IN_LANES 32

/* A single server's long segments are quicker by the kernels of a long run, as they soon join. */
static bool in_lanes(const short_station *station, int64_t segment_count, int64_t count,
                     int64_t width)
{
    return width <= WIDEST_IN_LANES && segment_count >= HALF &&
           (station->servers > 1 || count < 6 * width * segment_count);
}

int64_t match_short_words(const short_station *station, int64_t segment_count, int64_t count,
                          int64_t width)
{
    const int64_t longest = count / segment_count + 1, padded = segment_count + 2 * HALF;
    if (in_lanes(station, segment_count, count, width))
        return padded * (3 * longest + 3 * width + 2) + HALF;
    return padded * (4 * width + 1) +
           mq_network_scratch_words(segment_count, width, station->servers, longest);
}

/* Take a vector of segments through `length` customers each. A dummy customer, who comes at time -1
 * and needs no service, leaves the state as it was. So does one who is lost. */
INLINE void run_lanes(int64_t width, int64_t servers, bool limited, int64_t length,
                      const vi64 *arrivals, const vi64 *services, vi64 *departures,
                      const vi64 *start, vi64 *end)
{
    vi64 state[WIDEST_IN_LANES], next = start[width - servers];
    for (int64_t k = 0; k < width; k++) state[k] = start[k];
    for (int64_t i = 0; i < length; i++) {
        const vi64 full = limited ? (vi64)(state[0] > arrivals[i]) : (vi64){0};
        vi64 departure = max_i64(next, arrivals[i]) + services[i];
        departures[i] = departure | full;
        departure &= ~full;
        /* The oldest gives way to the new departure, in its place in the order. */
        if (limited) departure = max_i64(departure, state[0]);
        vi64 earlier = departure;
        for (int64_t k = 1; k < width; k++) {
            const vi64 own = state[k];
            state[k - 1] = min_i64(own, earlier), earlier = max_i64(own, departure);
        }
        state[width - 1] = earlier;
        next = state[limited ? width - servers : 0];
    }
    for (int64_t k = 0; k < width; k++) end[k] = state[k];
}

INLINE bool any_lane(vi64 x)
{
    int64_t any = 0;
    for (int lane = 0; lane < HALF; lane++) any |= x[lane];
    return any;
}

/* The paper's iterations on `groups` vectors of segments. The arrays are [group, ...], and `ends`
 * follows one more, whose last lane has the first segment's start. Keeps the starts of the second
 * pass in `guesses`, and returns the passes. */
INLINE int64_t iterate(int64_t width, int64_t servers, bool limited, int64_t groups, int64_t length,
                       const vi64 *openings, const vi64 *arrivals, const vi64 *services,
                       vi64 *departures, vi64 *starts, vi64 *ends, vi64 *guesses)
{
    /* The first `passes` segments have their true starts, so their groups are settled. */
    for (int64_t passes = 0;; passes++) {
        bool changed = false;
        for (int64_t group = groups - 1; group >= passes / HALF; group--) {
            vi64 *start = starts + group * width, *end = ends + group * width, changes = {0};
            for (int64_t k = 0; k < width; k++) {
                vi64 time = slide(end[k - width], end[k]);
                time &= time > openings[group];
                changes |= time ^ start[k], start[k] = time;
            }
            if (passes && !any_lane(changes)) continue;
            changed = true;
            run_lanes(width, servers, limited, length, arrivals + group * length,
                      services + group * length, departures + group * length, start, end);
        }
        if (passes == 1) memcpy(guesses, starts, groups * width * sizeof *starts);
        if (!changed) return passes;
        if (groups * length > 4096) poll_stop();
    }
}

/* The next of the cuts segment * count / segment_count, without a division. */
typedef struct {
    int64_t at, step, remainder, carried, parts;
} cutter;

INLINE int64_t next_cut(cutter *c)
{
    const int64_t carry = (c->carried += c->remainder) >= c->parts;
    c->carried -= c->parts & -carry;
    return c->at += c->step + carry;
}

static int64_t match_in_lanes(const short_station *station, int64_t segment_count, int64_t count,
                              const int64_t *arrivals, const int64_t *services,
                              int64_t *departures, int64_t width, int64_t *state,
                              int64_t *workspace)
{
    const int64_t groups = (segment_count + HALF - 1) / HALF, states = groups * width;
    const int64_t length = (count + segment_count - 1) / segment_count, cells = groups * length;
    vi64 *const times = (vi64 *)(workspace + -((uintptr_t)workspace / sizeof *workspace) % HALF);
    vi64 *const works = times + cells, *const starts = works + cells;
    vi64 *const ends = starts + states + width, *const openings = ends + states;
    vi64 *const guesses = openings + groups, *const leaves = guesses + states;
    memset(times, -1, cells * sizeof *times);
    memset(works, 0, (openings - works) * sizeof *times);
    for (int64_t k = 0; k < width; k++) ends[k - width][HALF - 1] = state[k];
    /* A lane beyond the last segment opens after every departure, and so never has a new start. */
    openings[groups - 1] = splat_i64(INT64_MAX);

    const cutter first = {0, count / segment_count, count % segment_count, 0, segment_count};
    cutter cuts = first;
    for (uint64_t segment = 0; segment < (uint64_t)segment_count; segment++) {
        int64_t i = cuts.at, cell = segment / HALF * length * HALF + segment % HALF;
        ((int64_t *)openings)[segment] = arrivals[i];
        for (const int64_t end = next_cut(&cuts); i < end; i++, cell += HALF)
            ((int64_t *)times)[cell] = arrivals[i], ((int64_t *)works)[cell] = services[i];
    }

    /* With a known width, the state stays in registers. */
#define ITERATE(width, limited)                                                                    \
    iterate(width, limited ? station->servers : width, limited, groups, length, openings, times,   \
            works, leaves, starts, ends, guesses)
    const int64_t passes = station->capacity ? ITERATE(width, true)
                           : width == 2      ? ITERATE(2, false)
                           : width == 3      ? ITERATE(3, false)
                           : width == 4      ? ITERATE(4, false)
                                             : ITERATE(width, false);

    cuts = first;
    for (uint64_t segment = 0; segment < (uint64_t)segment_count; segment++) {
        int64_t i = cuts.at, cell = segment / HALF * length * HALF + segment % HALF;
        for (const int64_t end = next_cut(&cuts); i < end; i++, cell += HALF)
            departures[i] = ((int64_t *)leaves)[cell];
    }
    for (int64_t k = 0; k < width; k++)
        state[k] = ends[states - width + k][(segment_count - 1) % HALF];
    for (int64_t segment = 2; passes > 2; segment++) {
        if (segment == segment_count) return segment_count; /* no first guess was right */
        int64_t wrong = 0;
        for (int64_t k = segment / HALF * width, end = k + width; k < end; k++)
            wrong |= guesses[k][segment % HALF] ^ starts[k][segment % HALF];
        if (!wrong) break;
    }
    return passes;
}

/* Whether two states differ in a departure after `now`. */
static bool differ(const int64_t *one, const int64_t *other, int64_t width, int64_t now)
{
    int64_t found = 0;
    for (int64_t k = 0; k < width; k++) found |= max64(one[k], now) ^ max64(other[k], now);
    return found;
}

int64_t match_short(const short_station *station, int64_t segment_count, int64_t count,
                    const int64_t *arrivals, int64_t *services, int64_t *departures, int64_t width,
                    int64_t *state, int64_t *workspace)
{
    if (in_lanes(station, segment_count, count, width))
        return match_in_lanes(station, segment_count, count, arrivals, services, departures, width,
                              state, workspace);
    const int64_t states = (segment_count + 1) * width;
    int64_t *const cuts = workspace + 3 * states, wrong = 0, occupied = 0;
    const segments s = {.count = segment_count, .width = width, .cuts = cuts, .starts = workspace,
                        .finals = workspace + states, .guesses = workspace + 2 * states,
                        .arrivals = arrivals, .services = services, .departures = departures,
                        .scratch = cuts + segment_count + 1, .servers = station->servers,
                        .capacity = station->capacity};
    for (int64_t segment = 0; segment <= segment_count; segment++)
        cuts[segment] = segment * count / segment_count;
    memcpy(s.finals, state, width * sizeof *state);
    first_pass(&s);
    sweep(&s);
    memcpy(state, s.finals + segment_count * width, width * sizeof *state);
    for (int64_t segment = 1, at = width; segment < segment_count; segment++, at += width) {
        wrong += differ(s.guesses + at, s.finals + at, width, arrivals[cuts[segment]]);
        occupied |= s.starts[at + width - 1];
    }
    if (!wrong) return 1 + (occupied != 0);
    if (wrong == segment_count - 2) return segment_count;
    int64_t passes = 1;
    for (first_pass(&s); correct_all(&s); passes++) poll_stop();
    return passes;
}
