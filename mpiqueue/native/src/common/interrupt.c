#include "common/interrupt.h"

#include <stddef.h>
#include <time.h>

/* Seconds between questions. Each takes Python's lock, which another thread may hold for a
 * while. */
#define INTERVAL 0.05

static _Thread_local struct {
    sigjmp_buf *way_out;
    stop_query query;
    double due;
} polling;

void begin_polling(sigjmp_buf *way_out, stop_query query)
{
    polling.way_out = way_out;
    polling.query = query;
}

void end_polling(void) { polling.way_out = NULL; }

void poll_stop(void)
{
    struct timespec clock;
    if (!polling.way_out) return;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    const double now = (double)clock.tv_sec + 1e-9 * (double)clock.tv_nsec;
    if (now < polling.due) return;
    if (polling.query()) siglongjmp(*polling.way_out, 1);
    polling.due = now + INTERVAL;
}
