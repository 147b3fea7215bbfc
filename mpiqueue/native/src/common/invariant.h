/* INVARIANT states what the code relies on. It is checked only in a build with -DMQ_CHECKED, such
 * as that of .ci/sanitize, and otherwise compiles to nothing. It is never for a user's input. */
#ifndef MQ_INVARIANT_H
#define MQ_INVARIANT_H

#ifdef MQ_CHECKED
#include <stdio.h>
#include <stdlib.h>

static __attribute__((noinline, noreturn, unused)) void broken(const char *file, int line,
                                                               const char *condition)
{
    fprintf(stderr, "%s:%d: broken invariant: %s\n", file, line, condition);
    abort();
}

#define INVARIANT(condition) ((condition) ? (void)0 : broken(__FILE__, __LINE__, #condition))
#else
#define INVARIANT(condition) ((void)sizeof(!(condition)))
#endif

/* The condition holds for each `i` from 0 to count - 1. */
#ifdef MQ_CHECKED
#define INVARIANT_FOR(i, count, condition) \
    for (int64_t i = 0; i < (count); i++) INVARIANT(condition)
#else
#define INVARIANT_FOR(i, count, condition) ((void)0)
#endif

#endif
