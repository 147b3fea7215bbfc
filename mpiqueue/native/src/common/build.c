/* What `mpiqueue.native.library` asks before it uses a library. */
#include "common/simd.h"

/* The widest instruction set that this processor runs: 0 portable, 1 AVX2, 2 AVX-512. */
EXPORT int64_t mq_widest(void)
{
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
    return 0;
#endif
}

/* A checksum of the sources that this library was built from. */
EXPORT int64_t mq_sources(void) { return MQ_SOURCES; }
