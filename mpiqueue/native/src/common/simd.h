/* Vector types, and the few operations that need an instruction set's own spelling.
 *
 * Every kernel is written once against this file and compiled once for each instruction set. Each
 * operation here gives the same bits on all of them. The build forbids the compiler to contract a *
 * b + c, so a fused operation happens only where the source asks for one. It also has -fwrapv, so
 * signed overflow wraps, and it assumes that >> on a negative number fills with ones.
 *
 * A comparison of vectors gives a mask: -1 (all ones) in the lanes where it holds, and 0 elsewhere.
 * So `x & mask` keeps x or makes it 0, and `count -= mask` counts. The kernels use this throughout.
 */
#ifndef MQ_SIMD_H
#define MQ_SIMD_H

/* GCC 8 has all that the kernels use. Keep it so: it is the stock compiler of RHEL 8. */
#if !defined(__GNUC__) || (!defined(__clang__) && __GNUC__ < 8)
#error "the compiler is too old"
#endif

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "common/invariant.h"

#if defined(MQ_AVX512)
#include <immintrin.h>
#define WIDTH 16
#define X86(name) _mm512_##name
typedef __m512i x86_int;
#elif defined(MQ_AVX2)
#include <immintrin.h>
#define WIDTH 8
#define X86(name) _mm256_##name
typedef __m256i x86_int;
#elif defined(__aarch64__)
#include <arm_neon.h>
#define WIDTH 4
#define NEON
#else
#define WIDTH 4
#endif

/* A vector holds WIDTH values of 32 bits, or HALF values of 64 bits. */
#define HALF (WIDTH / 2)
#define VECTOR __attribute__((vector_size(4 * WIDTH), may_alias))
#define INLINE static inline __attribute__((always_inline))
#define EXPORT __attribute__((visibility("default")))

/* In a scalar recursion each step waits for the one before, which leaves a processor mostly idle.
 * So such loops take this many independent parts forward in turn. */
#define INTERLEAVED 4
#define EACH_INTERLEAVED(i) _Pragma("GCC unroll 4") for (int i = 0; i < INTERLEAVED; i++)

typedef uint32_t vu32 VECTOR;
typedef int32_t vi32 VECTOR;
typedef float vf32 VECTOR;
typedef uint64_t vu64 VECTOR;
typedef int64_t vi64 VECTOR;
typedef double vf64 VECTOR;

INLINE int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }

/* x in every lane. Subtracting zero keeps the sign of -0.0, where adding it would not. */
INLINE vf32 splat_f32(float x) { return x - (vf32){0}; }
INLINE vu32 splat_u32(uint32_t x) { return x + (vu32){0}; }
INLINE vi64 splat_i64(int64_t x) { return x + (vi64){0}; }

/* Loads and stores at any alignment. */
INLINE vu32 load_u32(const uint32_t *from)
{
    vu32 x;
    memcpy(&x, from, sizeof x);
    return x;
}

INLINE vi64 load_i64(const int64_t *from)
{
    vi64 x;
    memcpy(&x, from, sizeof x);
    return x;
}

INLINE void store_i64(int64_t *to, vi64 x) { memcpy(to, &x, sizeof x); }

/* The nearest floats, ties to even. */
INLINE vf32 to_f32(vi32 x)
{
#if defined(X86)
    return X86(cvtepi32_ps)((x86_int)x);
#elif defined(NEON)
    return (vf32)vcvtq_f32_s32((int32x4_t)x);
#else
    return (vf32){x[0], x[1], x[2], x[3]};
#endif
}

/* x, forced into a register. The compiler would otherwise load it again for each use. */
INLINE vi64 loaded(vi64 x)
{
#ifdef X86
    __asm__("" : "+v"(x));
#endif
    return x;
}

/* Make the compiler compute these values at this point, rather than just before they are used. */
#ifdef X86
#define COMPUTE_HERE(a, b, c) __asm__ volatile("" : "+v"(a), "+v"(b), "+v"(c))
#else
#define COMPUTE_HERE(a, b, c)
#endif

/* `bits` is from 1 to 31. */
INLINE vu32 rotate_left(vu32 x, int bits) { return (x << bits) | (x >> (32 - bits)); }

/* `yes` where the mask is -1, and `no` where it is 0. */
INLINE vf32 select_f32(vi32 mask, vf32 yes, vf32 no)
{
    INVARIANT_FOR(i, WIDTH, mask[i] == 0 || mask[i] == -1);
    return (vf32)((mask & (vi32)yes) | (~mask & (vi32)no));
}

INLINE vi32 select_i32(vi32 mask, vi32 yes, vi32 no) { return (mask & yes) | (~mask & no); }

/* Clears the sign bit. */
INLINE vf32 abs_f32(vf32 x) { return (vf32)((vi32)x & INT32_MAX); }

/* These give b on a tie or a NaN, as x86's instructions do. */
INLINE vf32 min_f32(vf32 a, vf32 b)
{
#ifdef X86
    return X86(min_ps)(a, b);
#else
    return select_f32(a < b, a, b);
#endif
}

INLINE vf32 max_f32(vf32 a, vf32 b)
{
#ifdef X86
    return X86(max_ps)(a, b);
#else
    return select_f32(a > b, a, b);
#endif
}

INLINE bool any_below(vf32 x, float limit)
{
#if defined(MQ_AVX512)
    return _mm512_cmp_ps_mask(x, splat_f32(limit), _CMP_LT_OQ);
#elif defined(MQ_AVX2)
    return _mm256_movemask_ps((vf32)(x < limit));
#else
    return (x[0] < limit) | (x[1] < limit) | (x[2] < limit) | (x[3] < limit);
#endif
}

INLINE vi64 max_i64(vi64 a, vi64 b)
{
#if defined(MQ_AVX512)
    return (vi64)_mm512_max_epi64((x86_int)a, (x86_int)b);
#elif defined(MQ_AVX2)
    return (vi64)_mm256_blendv_pd((vf64)b, (vf64)a, (vf64)(a > b));
#elif defined(NEON)
    return (vi64)vbslq_s64((uint64x2_t)(a > b), (int64x2_t)a, (int64x2_t)b);
#else
    return (vi64){max64(a[0], b[0]), max64(a[1], b[1])};
#endif
}

INLINE vi64 min_i64(vi64 a, vi64 b)
{
#if defined(MQ_AVX512)
    return (vi64)_mm512_min_epi64((x86_int)a, (x86_int)b);
#elif defined(MQ_AVX2)
    return (vi64)_mm256_blendv_pd((vf64)a, (vf64)b, (vf64)(a > b));
#elif defined(NEON)
    return (vi64)vbslq_s64((uint64x2_t)(a > b), (int64x2_t)b, (int64x2_t)a);
#else
    return (vi64){min64(a[0], b[0]), min64(a[1], b[1])};
#endif
}

INLINE bool any_differ(vi64 a, vi64 b)
{
#if defined(MQ_AVX512)
    return _mm512_cmpneq_epi64_mask((x86_int)a, (x86_int)b);
#else
    int64_t bits = 0;
    for (int i = 0; i < HALF; i++) bits |= a[i] ^ b[i];
    return bits;
#endif
}

/* The sum of the lanes. */
INLINE int64_t sum_i64(vi64 x)
{
#if defined(MQ_AVX512)
    return _mm512_reduce_add_epi64((x86_int)x);
#else
    int64_t sum = 0;
    for (int i = 0; i < HALF; i++) sum += x[i];
    return sum;
#endif
}

INLINE vf64 min_f64(vf64 a, vf64 b)
{
#ifdef X86
    return X86(min_pd)(a, b);
#elif defined(NEON)
    return (vf64)vbslq_f64((uint64x2_t)(a < b), (float64x2_t)a, (float64x2_t)b);
#else
    return (vf64){a[0] < b[0] ? a[0] : b[0], a[1] < b[1] ? a[1] : b[1]};
#endif
}

/* a * b + c with one rounding. */
INLINE vf32 fused_f32(vf32 a, vf32 b, vf32 c)
{
#ifdef X86
    return X86(fmadd_ps)(a, b, c);
#elif defined(NEON)
    return (vf32)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
#else
    for (int i = 0; i < WIDTH; i++) c[i] = fmaf(a[i], b[i], c[i]);
    return c;
#endif
}

/* a * b + c, fused where that is free. For floating sums only, never for the sample path. */
INLINE vf64 accumulate_f64(vf64 a, vf64 b, vf64 c)
{
#ifdef X86
    return X86(fmadd_pd)(a, b, c);
#else
    return a * b + c;
#endif
}

/* with_bit() chooses the lanes where `bits` has the single `bit` set. The functions that take a
 * choice add only in those lanes, and leave the sum as it was in the others. */
#if defined(MQ_AVX512)
typedef __mmask8 choice;
INLINE choice with_bit(vi64 bits, vi64 bit)
{
    return _mm512_test_epi64_mask((x86_int)bits, (x86_int)bit);
}
INLINE vi64 add_chosen(choice c, vi64 sum, vi64 x)
{
    return (vi64)_mm512_mask_add_epi64((x86_int)sum, c, (x86_int)sum, (x86_int)x);
}
INLINE vf64 add_chosen_f64(choice c, vf64 sum, vf64 x)
{
    return _mm512_mask_add_pd(sum, c, sum, x);
}
INLINE vf64 accumulate_chosen(choice c, vf64 a, vf64 b, vf64 sum)
{
    return _mm512_mask3_fmadd_pd(a, b, sum, c);
}
#else
typedef vi64 choice;
INLINE choice with_bit(vi64 bits, vi64 bit) { return (bits & bit) == bit; }
INLINE vi64 add_chosen(choice c, vi64 sum, vi64 x) { return sum + (x & c); }
INLINE vf64 add_chosen_f64(choice c, vf64 sum, vf64 x) { return sum + (vf64)((vi64)x & c); }
INLINE vf64 accumulate_chosen(choice c, vf64 a, vf64 b, vf64 sum)
{
    return accumulate_f64(a, (vf64)((vi64)b & c), sum);
}
#endif

/* The ones in each lane, added up in fields of 2, 4 and 8 bits, and then across the bytes. */
INLINE vi64 count_bits(vi64 bits)
{
    vu64 x = (vu64)bits;
    x -= (x >> 1) & 0x5555555555555555;
    x = (x & 0x3333333333333333) + ((x >> 2) & 0x3333333333333333);
    x = (x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f;
    x += x >> 8, x += x >> 16, x += x >> 32;
    return (vi64)(x & 0xff);
}

/* The 64-bit products of the low halves of x with a factor. */
INLINE vu64 multiply_low(vu64 x, uint32_t factor)
{
#ifdef X86
    return (vu64)X86(mul_epu32)((x86_int)x, (x86_int)splat_u32(factor));
#elif defined(NEON)
    return (vu64)vmull_n_u32(vmovn_u64((uint64x2_t)x), factor);
#else
    return (x & UINT32_MAX) * factor;
#endif
}

/* |x| = mantissa * 2^exponent, the mantissa in [1, 2). Zero has an exponent of -127 or less.
 * x must not be subnormal: the mantissa is its 23 fraction bits under the exponent bits of 1.0. */
INLINE void split_f32(vf32 x, vf32 *mantissa, vf32 *exponent)
{
#if defined(MQ_AVX512)
    *mantissa = _mm512_getmant_ps(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
    *exponent = _mm512_getexp_ps(x);
#else
    *mantissa = (vf32)(((vi32)x & 0x007fffff) | 0x3f800000);
    *exponent = to_f32(((vi32)abs_f32(x) >> 23) - 127);
#endif
}

/* Round values in [0, 2^52) to the nearest integer, ties to even, in two halves. Doubles from 2^52
 * to 2^53 are one apart, so adding 2^52 rounds, and leaves the integer in the fraction bits. The
 * xor then clears the exponent bits of 2^52. Values out of range give garbage, but no trap. */
INLINE void round_to_i64(vf32 x, vi64 *low, vi64 *high)
{
#if defined(MQ_AVX512)
    *low = (vi64)_mm512_cvtps_epi64(_mm512_castps512_ps256(x));
    *high = (vi64)_mm512_cvtps_epi64(_mm512_extractf32x8_ps(x, 1));
#else
#if defined(MQ_AVX2)
    vf64 a = _mm256_cvtps_pd(_mm256_castps256_ps128(x));
    vf64 b = _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1));
#elif defined(NEON)
    vf64 a = (vf64)vcvt_f64_f32(vget_low_f32((float32x4_t)x));
    vf64 b = (vf64)vcvt_high_f64_f32((float32x4_t)x);
#else
    vf64 a = {x[0], x[1]}, b = {x[2], x[3]};
#endif
    *low = (vi64)(a + 0x1p52) ^ 0x4330000000000000;
    *high = (vi64)(b + 0x1p52) ^ 0x4330000000000000;
#endif
}

/* Lanes 0, HALF, 1, HALF + 1 and so on. */
INLINE vu32 interleave(vu32 x)
{
    vu32 from;
    for (int i = 0; i < WIDTH; i++) from[i] = i / 2 + i % 2 * HALF;
#if defined(MQ_AVX512)
    return (vu32)_mm512_permutexvar_epi32((x86_int)from, (x86_int)x);
#elif defined(MQ_AVX2)
    return (vu32)_mm256_permutevar8x32_epi32((x86_int)x, (x86_int)from);
#else
    return (vu32){x[from[0]], x[from[1]], x[from[2]], x[from[3]]};
#endif
}

/* x with each lane moved up by one, and the last lane of `before` in the first. */
INLINE vi64 slide(vi64 before, vi64 x)
{
#if defined(MQ_AVX512)
    return (vi64)_mm512_alignr_epi64((x86_int)x, (x86_int)before, HALF - 1);
#elif defined(MQ_AVX2)
    x86_int between = _mm256_permute2x128_si256((x86_int)before, (x86_int)x, 0x21);
    return (vi64)_mm256_alignr_epi8((x86_int)x, between, 8);
#else
    return (vi64){before[1], x[0]};
#endif
}

/* Round values in [0, 2^31) that are in interleave()'s order, to the nearest integer in two halves.
 * Each 64-bit lane then holds one value of each half, so a mask and a shift part them. */
INLINE void round_interleaved(vf32 x, vi64 *low, vi64 *high)
{
#ifdef X86
    vu64 whole = (vu64)X86(cvtps_epi32)(x);
    *low = (vi64)(whole & UINT32_MAX);
    *high = (vi64)(whole >> 32);
#elif defined(NEON)
    vu64 whole = (vu64)vcvtnq_s32_f32((float32x4_t)x);
    *low = (vi64)(whole & UINT32_MAX);
    *high = (vi64)(whole >> 32);
#else
    round_to_i64((vf32){x[0], x[2], x[1], x[3]}, low, high);
#endif
}

/* The nearest doubles to integers that are not negative. AVX2 has no such instruction. There the
 * two 32-bit halves go into the fraction bits of 2^84 and 2^52, where their last bits are worth
 * 2^32 and 1. Taking away 2^84 + 2^52 is exact, so only the final addition rounds. */
INLINE vf64 to_f64(vi64 x)
{
#if defined(MQ_AVX2)
    vf64 high = (vf64)(((vu64)x >> 32) | 0x4530000000000000);
    vf64 low = (vf64)_mm256_blend_epi32((x86_int)x, (x86_int)splat_i64(0x4330000000000000), 0xaa);
    return (high - 0x1.00000001p84) + low;
#elif defined(MQ_AVX512)
    return _mm512_cvtepi64_pd((x86_int)x);
#elif defined(NEON)
    return (vf64)vcvtq_f64_s64((int64x2_t)x);
#else
    return (vf64){x[0], x[1]};
#endif
}

#ifdef X86
/* HALF rows of HALF lanes become HALF lanes of HALF rows. */
INLINE void transpose(vi64 x[HALF])
{
#pragma GCC unroll 3
    for (int step = 1; step < HALF; step *= 2)
#pragma GCC unroll 8
        for (int i = 0; i < HALF; i++) {
            if (i & step) continue;
            x86_int a = (x86_int)x[i], b = (x86_int)x[i + step];
            if (step == 1) {
                x[i] = (vi64)X86(unpacklo_epi64)(a, b), x[i + 1] = (vi64)X86(unpackhi_epi64)(a, b);
                continue;
            }
#if defined(MQ_AVX512)
            vi64 lane = {0, 1, 2, 3, 4, 5, 6, 7}, low = lane + (((lane & step) != 0) & (8 - step));
            x[i] = (vi64)_mm512_permutex2var_epi64(a, (x86_int)low, b);
            x[i + step] = (vi64)_mm512_permutex2var_epi64(a, (x86_int)(low + step), b);
#else
            x[i] = (vi64)_mm256_permute2x128_si256(a, b, 0x20);
            x[i + step] = (vi64)_mm256_permute2x128_si256(a, b, 0x31);
#endif
        }
}
#endif

/* columns[j][i] = table[index[i]][j]. Loading rows and transposing beats four gathers. */
INLINE void look_up(const float (*table)[4], vi32 index, vf32 columns[4])
{
#ifdef X86
    vf32 rows[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
#if defined(MQ_AVX512)
        rows[i] = _mm512_broadcast_f32x4(_mm_loadu_ps(table[index[i]]));
        rows[i] = _mm512_insertf32x4(rows[i], _mm_loadu_ps(table[index[i + 4]]), 1);
        rows[i] = _mm512_insertf32x4(rows[i], _mm_loadu_ps(table[index[i + 8]]), 2);
        rows[i] = _mm512_insertf32x4(rows[i], _mm_loadu_ps(table[index[i + 12]]), 3);
#else
        rows[i] = _mm256_castps128_ps256(_mm_loadu_ps(table[index[i]]));
        rows[i] = _mm256_insertf128_ps(rows[i], _mm_loadu_ps(table[index[i + 4]]), 1);
#endif
    }
    vf64 a = (vf64)X86(unpacklo_ps)(rows[0], rows[1]), b = (vf64)X86(unpacklo_ps)(rows[2], rows[3]);
    vf64 c = (vf64)X86(unpackhi_ps)(rows[0], rows[1]), d = (vf64)X86(unpackhi_ps)(rows[2], rows[3]);
    columns[0] = (vf32)X86(unpacklo_pd)(a, b);
    columns[1] = (vf32)X86(unpackhi_pd)(a, b);
    columns[2] = (vf32)X86(unpacklo_pd)(c, d);
    columns[3] = (vf32)X86(unpackhi_pd)(c, d);
#else
    for (int j = 0; j < 4; j++)
        columns[j] = (vf32){table[index[0]][j], table[index[1]][j], table[index[2]][j],
                            table[index[3]][j]};
#endif
}

#endif
