/* The clock's arithmetic on ticks [replication][column]. Each replication's epoch is two words,
 * worth high * 2^62 + low. NumPy would take a dozen passes, each slow along a short axis. */
#include "common/simd.h"

#define EPOCH_BITS 62
#define LOW_WORD (((int64_t)1 << EPOCH_BITS) - 1)

typedef struct {
    int64_t high, low;
} epoch;

/* The epoch moved on. Both low words are below 2^62, so their sum fits, and carries at most 1. */
INLINE epoch later(epoch e, int64_t ticks)
{
    INVARIANT(e.low >= 0 && e.low <= LOW_WORD);
    const int64_t low = e.low + (ticks & LOW_WORD);
    return (epoch){e.high + (ticks >> EPOCH_BITS) + (low >> EPOCH_BITS), low & LOW_WORD};
}

/* The ticks since the start of the run. They depend on the exact sum alone. */
EXPORT void mq_since_start(const epoch *epochs, const int64_t *ticks, int64_t replications,
                           int64_t columns, double *restrict out)
{
    for (int64_t r = 0; r < replications; r++)
        for (int64_t i = r * columns; i < (r + 1) * columns; i++) {
            const epoch sum = later(epochs[r], ticks[i]);
            out[i] = (double)sum.high * (double)(LOW_WORD + 1) + (double)sum.low;
        }
}

/* Move each epoch on to the time in the first column. Returns 0, and moves nothing, unless every
 * time is between 0 and `most`. */
EXPORT int64_t mq_rebase(epoch *epochs, int64_t *ticks, int64_t replications, int64_t columns,
                         uint64_t most)
{
    uint64_t largest = 0; /* read as unsigned, a negative time is larger than `most` */
    for (int64_t i = 0; i < replications * columns; i++)
        largest = (uint64_t)ticks[i] > largest ? (uint64_t)ticks[i] : largest;
    if (largest > most) return 0;
    for (int64_t r = 0; r < replications; r++) {
        const int64_t by = ticks[r * columns];
        if (!by) continue;
        epochs[r] = later(epochs[r], by);
        for (int64_t i = r * columns; i < (r + 1) * columns; i++) ticks[i] -= by;
    }
    return 1;
}
