/* A station of one server with unlimited room, by the max-plus scan. */
#include "network.h"

/* Reduce the customers to a pair. */
EXPORT void mq_network_reduce(const int64_t *arrivals, const int64_t *services, int64_t count,
                              pair *out)
{
    const int64_t part = count / ABREAST;
    pair runs[ABREAST] = {{0}}, all = {0};
    for (int64_t i = 0; i < part; i++)
        EACH_ABREAST(j) {
            int64_t service = services[j * part + i];
            runs[j].work += service;
            runs[j].finish = max64(runs[j].finish, arrivals[j * part + i]) + service;
        }
    EACH_ABREAST(j) all = compose(all, runs[j]);
    for (int64_t i = part * ABREAST; i < count; i++)
        all = compose(all, (pair){services[i], arrivals[i] + services[i]});
    *out = all;
}

/* Replay them after the departure `last`, and give the last of theirs. */
EXPORT int64_t mq_network_replay(const int64_t *arrivals, const int64_t *services, int64_t count,
                                 int64_t last, int64_t *departures)
{
    for (int64_t i = 0; i < count; i++)
        departures[i] = last = max64(last, arrivals[i]) + services[i];
    return last;
}
