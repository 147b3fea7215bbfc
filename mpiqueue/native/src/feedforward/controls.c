/* The sums that control variates need of a station. `mpiqueue.network.controls` says why.
 *
 * With c servers, the work V at an arrival is the sum of the times until each server is free. The
 * backlog U adds c times the time since the customer's origin. I is the servers' idle time since
 * the arrival before.
 */
#include "feedforward/network.h"

typedef struct {
    double arrived, served;
    double idle, idle_square;       /* I, and I (2 U - I) */
    double backlog, served_backlog; /* U, and U of those who are served */
    double work, busy, added;       /* of those: V, the service S, and S (2 V + S) */
    double gap_square;              /* of the time between origins */
} backlog_sums;

/* The last arrival and its origin, and when each server is free, in rising order. */
typedef struct {
    int64_t arrival, origin, free[];
} station_load;

INLINE int64_t work_at(const int64_t *free, int64_t servers, int64_t now)
{
    int64_t work = 0;
    for (int64_t k = 0; k < servers; k++) work += max64(free[k] - now, 0);
    return work;
}

/* Where `servers` is a small constant, `free` stays in registers. */
INLINE void follow(station_load *load, int64_t *restrict free, int64_t servers, int64_t count,
                   const int64_t *arrivals, const int64_t *origins, const int64_t *services,
                   const int64_t *departures, backlog_sums *out)
{
    const double c = (double)servers;
    int64_t before = load->arrival, origin = load->origin, left = work_at(free, servers, before);
    backlog_sums sums = {.arrived = (double)count};
    for (int64_t i = 0; i < count; i++) {
        const int64_t now = arrivals[i], work = work_at(free, servers, now), lost = departures[i] >> 63;
        const int64_t service = services[i] & ~lost;
        const double v = (double)work, s = (double)service, served = (double)(1 + lost);
        const double idle = (double)(work - left) + c * (double)(now - before);
        const double u = v + c * (double)(now - origins[i]), gap = (double)(origins[i] - origin);
        sums.served += served, sums.idle += idle, sums.idle_square += idle * (2 * u - idle);
        sums.backlog += u, sums.served_backlog += served * u, sums.work += served * v;
        sums.busy += s, sums.added += s * (2 * v + s), sums.gap_square += gap * gap;
        /* The departure takes the place of the earliest time. A loss puts that time back. */
        const int64_t next = choose(lost, free[0], departures[i]);
        for (int64_t k = 0; k < servers - 1; k++) free[k] = max64(free[k], min64(free[k + 1], next));
        free[servers - 1] = max64(free[servers - 1], next);
        before = now, origin = origins[i], left = work + service;
    }
    load->arrival = before, load->origin = origin, *out = sums;
}

#define FOLLOW_FEW(c)                                                                             \
    case c: {                                                                                     \
        int64_t free[c];                                                                          \
        memcpy(free, load->free, sizeof free);                                                    \
        follow(load, free, c, count, arrivals, origins, services, departures, out);               \
        memcpy(load->free, free, sizeof free);                                                    \
        return;                                                                                   \
    }

/* Move `load` on over some customers, whose departures are known, and write their sums. */
EXPORT void mq_network_backlog(station_load *load, int64_t servers, int64_t count,
                               const int64_t *arrivals, const int64_t *origins,
                               const int64_t *services, const int64_t *departures,
                               backlog_sums *out)
{
    switch (servers) {
        FOLLOW_FEW(1) FOLLOW_FEW(2) FOLLOW_FEW(3) FOLLOW_FEW(4) FOLLOW_FEW(5) FOLLOW_FEW(6)
    default: follow(load, load->free, servers, count, arrivals, origins, services, departures, out);
    }
}
