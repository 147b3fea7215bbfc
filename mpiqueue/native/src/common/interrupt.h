/* Lets Python stop a kernel that runs for long, as at Ctrl-C. See `mpiqueue.native.interrupt`. */
#ifndef MQ_INTERRUPT_H
#define MQ_INTERRUPT_H

#include <setjmp.h>

/* A Python function that runs any pending signal handlers, and says whether to stop. */
typedef int (*stop_query)(void);

/* Run `statement`, which any poll_stop() within it may abandon by a longjmp. So it must hold no
 * resource, and what it was writing is then unfinished. It should call a NOINLINE function, as
 * compilers optimise less beside a setjmp. */
#define INTERRUPTIBLY(query, statement)                                                            \
    do {                                                                                           \
        sigjmp_buf way_out;                                                                        \
        if (!sigsetjmp(way_out, 0)) {                                                              \
            begin_polling(&way_out, query);                                                        \
            statement;                                                                             \
        }                                                                                          \
        end_polling();                                                                             \
    } while (0)

#define NOINLINE static __attribute__((noinline))

void begin_polling(sigjmp_buf *way_out, stop_query query);
void end_polling(void);

/* Ask whether to stop, if that is due. It reads the clock, so call it once in 0.1 to 100 ms.
 * Outside INTERRUPTIBLY it does nothing. */
void poll_stop(void);

#endif
