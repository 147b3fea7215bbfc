/* One server with unlimited room: the max-plus scan, for customers in plain order. */
#include "feedforward/network.h"
#include "random/draw.h"

/* Customers whose services and departures stay in the nearest cache: one tile of draws. */
#define PART (LANES * BLOCK)

/* The scan's step 1: reduce the customers to the pair `out`. */
EXPORT void mq_network_reduce(const int64_t *arrivals, const int64_t *services, int64_t count,
                              pair *out)
{
    const int64_t part = count / INTERLEAVED;
    pair runs[INTERLEAVED] = {{0}}, all = {0};
    for (int64_t i = 0; i < part; i++)
        EACH_INTERLEAVED(j)
            runs[j] = extend(runs[j], arrivals[j * part + i], services[j * part + i]);
    EACH_INTERLEAVED(j) all = compose(all, runs[j]);
    for (int64_t i = part * INTERLEAVED; i < count; i++)
        all = extend(all, arrivals[i], services[i]);
    *out = all;
}

/* The scan's step 3. */
int64_t mq_network_replay(const int64_t *arrivals, const int64_t *services, int64_t count,
                          int64_t last, int64_t *departures)
{
    int64_t i = 0;
#if defined(MQ_AVX512)
    /* With S the running sum of a vector's services, D(k) is S(k) plus the greatest of `last` and
     * of A(j) - S(j - 1) for j up to k. Each running value takes steps of 1, 2 and 4 lanes. */
    const x86_int none = {0}, final = _mm512_set1_epi64(HALF - 1);
    x86_int before = _mm512_set1_epi64(last);
    for (; i + HALF <= count; i += HALF) {
        prefetch(arrivals + i);
        const x86_int service = (x86_int)load_i64(services + i);
        x86_int work = service + _mm512_alignr_epi64(service, none, 7);
        work += _mm512_alignr_epi64(work, none, 6);
        work += _mm512_alignr_epi64(work, none, 4);
        x86_int slack = (x86_int)load_i64(arrivals + i) - work + service;
        slack = _mm512_max_epi64(slack, _mm512_alignr_epi64(slack, none, 7));
        slack = _mm512_max_epi64(slack, _mm512_alignr_epi64(slack, none, 6));
        slack = _mm512_max_epi64(slack, _mm512_alignr_epi64(slack, none, 4));
        store_i64(departures + i, (vi64)(_mm512_max_epi64(before, slack) + work));
        before = _mm512_max_epi64(before, _mm512_permutexvar_epi64(final, slack)) +
                 _mm512_permutexvar_epi64(final, work);
    }
    last = before[0];
#endif
    for (; i < count; i++) departures[i] = last = depart(last, arrivals[i], services[i]);
    return last;
}

/* Draw for, serve and discharge `count` customers, a part at a time. Returns the last departure,
 * or -1 if a draw was too long. */
EXPORT int64_t mq_network_stream_unlimited(outlet *o, int64_t count, int64_t last,
                                           const sampler *laws, int64_t law, uint64_t seed,
                                           int64_t replication, int64_t stream, int64_t first)
{
    _Alignas(64) int64_t services[PART], departures[PART];
    for (int64_t from = 0, size; from < count; from += size) {
        size = min64(count - from, PART - (first + from) % BLOCK);
        if (mq_draw(laws + law, seed, replication, stream, first + from, size, services) < 0)
            return -1;
        last = mq_network_replay(o->arrivals + from, services, size, last, departures);
        discharge(o, from, from + size, services, departures);
    }
    return last;
}
