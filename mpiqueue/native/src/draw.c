/* The samplers. Any change to what they return needs a new STREAM_VERSION. */
#include "draw.h"
#include "random.h"

/* A word is read as a signed number whose size, over 2^31, is a uniform. A size below 2^RARE_BITS
 * has too few bits for the tail that it stands for, and is drawn again from 64 fresh ones. */
#define RARE_BITS 11
#define RARE ((float)(1 << RARE_BITS))
/* Tables reach down to a size of 2^TABLE_FLOOR, a tail probability of 2^-65. */
#define TABLE_FLOOR (-33)

static vf32 refine(vf32 uniform, uint64_t seed, const lanes *l, int lane, int row)
{
    for (int i = 0; i < WIDTH; i++) {
        if (fabsf(uniform[i]) >= RARE) continue;
        vu32 words[4];
        block_words(words, seed, l, lane, 1 + (uint32_t)row);
        double fraction = ((words[1][i] + 0.5) * 0x1p-32 + words[0][i]) * 0x1p-32;
        float size = (float)(fraction * (RARE - 0.5));
        uniform[i] = words[2][i] & 1 ? -size : size;
    }
    return uniform;
}

/* Rows go through the samplers AHEAD at a time, step by step. One row's steps depend on each
 * other for longer than a processor looks ahead, and would leave it half idle. */
#define AHEAD (WIDTH == 16 ? 8 : 4)
#define EACH(i) _Pragma("GCC unroll 8") for (int i = 0; i < AHEAD; i++)

/* log2(|uniform| / 2^31), never positive. The polynomial is a least-squares fit with a largest
 * error of 1e-7, constrained to a mean error of zero and to be exact at both ends. */
INLINE void log2_uniforms(const vf32 uniform[AHEAD], vf32 sum[AHEAD], vf32 exponent[AHEAD])
{
    static const float terms[] = {-0x1.230e2cp-7f, -0x1.52bad0p-6f, -0x1.f9b968p-6f,
                                  -0x1.206b9ap-7f, -0x1.dd39f0p-6f, 0x1.e1a162p-5f,
                                  -0x1.7196bcp-3f, 0x1.7153ecp-1f};
    vf32 t[AHEAD];
    EACH(i) split_f32(uniform[i], t + i, exponent + i);
    EACH(i) t[i] -= 2, sum[i] = splat_f32(terms[0]);
#pragma GCC unroll 8
    for (int term = 1; term < 8; term++)
        EACH(i) sum[i] = fused_f32(sum[i], t[i], splat_f32(terms[term]));
    EACH(i) sum[i] = fused_f32(sum[i], t[i], exponent[i] - 30);
}

/* An inverse distribution function, cubic in pieces that shrink towards both tails. The uniform's
 * sign picks the tail, and its size over 2^32 is the probability beyond the value. */
INLINE vf32 interpolate(const float (*table)[4], int bits, vf32 uniform)
{
    int shift = 23 - bits;
    vi32 size = (vi32)max_f32(abs_f32(uniform), splat_f32(0x1p-33f)) - ((127 + TABLE_FLOOR) << 23);
    vf32 t = __builtin_convertvector(size & ((1 << shift) - 1), vf32) * (1.0f / (1 << shift));
    vf32 c[4];
    look_up(table, (size >> shift) * 2 + (vi32)((vu32)uniform >> 31), c);
    return max_f32(fused_f32(fused_f32(fused_f32(c[3], t, c[2]), t, c[1]), t, c[0]), splat_f32(0));
}

INLINE float exponential_factor(double mean) { return (float)(mean * -0x1.62e42fefa39efp-1); }

static bool store_carefully(vf32 value, const lanes *l, int lane, int row, tile *out)
{
    bool fits = true;
    for (int i = 0; i < WIDTH; i++) {
        bool fit = value[i] < (float)LONGEST_DRAW;
        CELL(out, lane + i, row) = fit ? llrintf(value[i]) : LONGEST_DRAW;
        fits &= fit || row < l->from[lane + i] || row >= l->to[lane + i];
    }
    return fits;
}

/* WIDTH lanes of a continuous law. The quick passes return false if they met a rare uniform; the
 * careful one, for HUGE_RANGE, if a draw was too long. */
INLINE bool draw_continuous(const sampler *law, int kind, int range, uint64_t seed,
                            const lanes *l, int lane, tile *out)
{
    const sampler s = *law;
    const bool careful = range == HUGE_RANGE;
    const double *means = s.values;
    const float scale = kind == TABLE     ? (float)s.scale
                        : kind == MIXTURE ? exponential_factor(s.scale * means[0])
                                          : exponential_factor(s.scale);
    const int rows = l->rows;
    vi64 *low = out->rows[lane / HALF], *high = out->rows[lane / HALF + 1];
    vf32 smallest = splat_f32(RARE);
    bool fits = true;
    vu32 state[4];
    block_words(state, seed, l, lane, 0);

    for (int row = 0; row < rows; row += AHEAD) {
        vf32 uniform[AHEAD], factor[AHEAD], value[AHEAD], size[AHEAD];
        vu32 choice[AHEAD];
        EACH(i) {
            uniform[i] = __builtin_convertvector((vi32)next_word(state), vf32);
            if (careful) uniform[i] = refine(uniform[i], seed, l, lane, row + i);
            choice[i] = kind == MIXTURE ? next_word(state) : splat_u32(0);
            factor[i] = splat_f32(scale);
        }
        for (int64_t phase = 1; kind == MIXTURE && phase < s.size; phase++) {
            uint32_t from = (uint32_t)(s.thresholds[phase - 1] >> 32);
            vf32 own = splat_f32(exponential_factor(s.scale * means[phase]));
            EACH(i) factor[i] = select_f32(choice[i] >= from, own, factor[i]);
        }
        if (kind == TABLE) {
            EACH(i) value[i] = interpolate(s.values, (int)s.size, uniform[i]);
            EACH(i) size[i] = abs_f32(uniform[i]);
        } else {
            log2_uniforms(uniform, value, size);
        }
        EACH(i) value[i] *= factor[i];
        if (careful) {
            for (int i = 0; i < AHEAD; i++) fits &= store_carefully(value[i], l, lane, row + i, out);
        } else {
            EACH(i) smallest = min_f32(smallest, size[i]);
            EACH(i) {
                if (range == SMALL_RANGE) round_small_to_i64(value[i], low + row + i, high + row + i);
                else round_to_i64(value[i], low + row + i, high + row + i);
            }
        }
    }
    for (int i = 0; i < WIDTH; i++) fits &= smallest[i] >= (kind == TABLE ? RARE : RARE_BITS);
    return fits;
}

static __attribute__((noinline)) bool draw_carefully(const sampler *law, uint64_t seed,
                                                     const lanes *l, int lane, tile *out)
{
    return draw_continuous(law, (int)law->kind, HUGE_RANGE, seed, l, lane, out);
}

INLINE bool draw_quickly(const sampler *law, int kind, uint64_t seed, const lanes *l, int lane,
                         tile *out)
{
    bool done = false;
    if (law->range == SMALL_RANGE) done = draw_continuous(law, kind, SMALL_RANGE, seed, l, lane, out);
    if (law->range == WIDE_RANGE) done = draw_continuous(law, kind, WIDE_RANGE, seed, l, lane, out);
    return done || draw_carefully(law, seed, l, lane, out);
}

/* A value in ticks with a 32-bit fraction. Customer c rounds it up when (c + 1) * fraction
 * carries, so the rounding errors of a run of customers add up to less than one tick. */
typedef struct {
    int64_t whole;
    uint32_t fraction;
} atom;

INLINE atom atom_of(double ticks)
{
    if (!(ticks < (double)LONGEST_DRAW)) return (atom){LONGEST_DRAW, 0};
    double nearest = rint(ticks), whole = floor(ticks);
    /* A typed decimal is a whole number of ticks but for its own floating-point error. */
    if (fabs(ticks - nearest) <= 0x1p-50 * ticks) return (atom){(int64_t)nearest, 0};
    return (atom){(int64_t)whole, (uint32_t)((ticks - whole) * 0x1p32)};
}

INLINE int64_t round_atom(atom a, int64_t customer)
{
    return a.whole + ((uint32_t)(customer + 1) * a.fraction < a.fraction);
}

/* CONSTANT, and COIN, which is the same value or zero by one random bit. */
static bool draw_level(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    const atom a = atom_of(law->scale);
    const int rows = l->rows;
    vu32 state[4] = {{0}};
    if (law->kind == COIN) block_words(state, seed, l, lane, 0);

    for (int start = 0; start < rows; start += 32) {
        vu32 word = law->kind == COIN ? next_word(state) : splat_u32(UINT32_MAX);
        int end = start + 32 < rows ? start + 32 : rows;
        for (int half = 0; half < 2; half++) {
            vi64 *cells = out->rows[lane / HALF + half];
            vi64 bits = {0};
            for (int i = 0; i < HALF; i++) bits[i] = word[half * HALF + i];
            if (a.fraction) {
                vi64 phase = (load_i64(l->block + lane + half * HALF) * BLOCK + start) * a.fraction;
                for (int row = start; row < end; row++, bits = (vi64)((vu64)bits >> 1)) {
                    phase = (phase & UINT32_MAX) + a.fraction;
                    cells[row] = -(bits & 1) & (a.whole + (vi64)((vu64)phase >> 32));
                }
            } else {
                for (int row = start; row < end; row++, bits = (vi64)((vu64)bits >> 1))
                    cells[row] = -(bits & 1) & a.whole;
            }
        }
    }
    return a.whole < LONGEST_DRAW;
}

INLINE int64_t pick(const sampler *law, uint64_t word)
{
    if (law->kind == RESAMPLE)
        return (int64_t)(((unsigned __int128)word * (uint64_t)law->size) >> 64);
    int64_t index = 0;
    for (int64_t left = law->size; left > 1; left -= left / 2)
        index += word >= law->thresholds[index + left / 2 - 1] ? left / 2 : 0;
    return index;
}

/* DISCRETE and RESAMPLE: one of a list of values, by 64 random bits. */
static bool draw_listed(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    const double *values = law->values;
    bool fits = true;
    vu32 state[4];
    block_words(state, seed, l, lane, 0);
    for (int row = 0; row < l->rows; row++) {
        vu32 high = next_word(state), low = next_word(state);
        for (int i = 0; i < WIDTH; i++) {
            atom a = atom_of(values[pick(law, (uint64_t)high[i] << 32 | low[i])] * law->scale);
            CELL(out, lane + i, row) = round_atom(a, l->block[lane + i] * BLOCK + row);
            fits &= a.whole < LONGEST_DRAW;
        }
    }
    return fits;
}

/* A short DISCRETE list, such as a choice of routes, by comparing whole vectors. */
#define FEW 8
static bool draw_from_few(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    atom atoms[FEW];
    bool fits = true;
    vu32 state[4];
    for (int k = 0; k < law->size; k++)
        atoms[k] = atom_of(((const double *)law->values)[k] * law->scale);
    block_words(state, seed, l, lane, 0);
    for (int row = 0; row < l->rows; row++) {
        vu32 high = next_word(state), low = next_word(state);
        vi32 index = {0};
        for (int k = 1; k < law->size; k++) {
            uint32_t above = law->thresholds[k - 1] >> 32, below = (uint32_t)law->thresholds[k - 1];
            index -= (high > above) | ((high == above) & (low >= below));
        }
        for (int i = 0; i < WIDTH; i++) {
            atom a = atoms[index[i]];
            CELL(out, lane + i, row) = round_atom(a, l->block[lane + i] * BLOCK + row);
            fits &= a.whole < LONGEST_DRAW;
        }
    }
    return fits;
}

static bool draw_replayed(const sampler *law, const lanes *l, int lane, tile *out)
{
    const int64_t *ticks = law->values;
    bool fits = true;
    for (int i = lane; i < lane + WIDTH; i++)
        for (int64_t row = l->from[i]; row < l->to[i]; row++) {
            int64_t value = ticks[l->block[i] * BLOCK + row - law->first];
            CELL(out, i, row) = min64(value, LONGEST_DRAW);
            fits &= value < LONGEST_DRAW;
        }
    return fits;
}

static void add_shift(atom a, const lanes *l, tile *out)
{
    for (int group = 0; group < GROUPS; group++) {
        vi64 phase = load_i64(l->block + group * HALF) * BLOCK * a.fraction;
        for (int row = 0; row < l->rows; row++) {
            phase = (phase & UINT32_MAX) + a.fraction;
            out->rows[group][row] += a.whole + (vi64)((vu64)phase >> 32);
        }
    }
}

bool draw(const sampler *law, uint64_t seed, const lanes *l, tile *out)
{
    bool fits = true;
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        if (l->to[lane] == 0) break; /* this lane and the rest are all ghosts */
        switch (law->kind) {
        case EXPONENTIAL: fits &= draw_quickly(law, EXPONENTIAL, seed, l, lane, out); break;
        case MIXTURE: fits &= draw_quickly(law, MIXTURE, seed, l, lane, out); break;
        case TABLE: fits &= draw_quickly(law, TABLE, seed, l, lane, out); break;
        case CONSTANT:
        case COIN: fits &= draw_level(law, seed, l, lane, out); break;
        case REPLAY: fits &= draw_replayed(law, l, lane, out); break;
        default:
            if (law->kind == DISCRETE && law->size <= FEW)
                fits &= draw_from_few(law, seed, l, lane, out);
            else fits &= draw_listed(law, seed, l, lane, out);
        }
    }
    if (law->shift) add_shift(atom_of(law->shift), l, out);
    if (l->ghosts)
        for (int group = 0; group < GROUPS; group++)
            for (int row = 0; row < l->rows; row++)
                out->rows[group][row] &= real_lanes(l, group, row);
    return fits;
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

/* unpack_tile(), by whole vectors if the tile is full. */
INLINE void unpack_quickly(const tile *t, const lanes *l, int64_t first, int64_t *out)
{
#ifdef X86
    if (!l->ghosts && l->rows == BLOCK) {
        out += l->block[0] * BLOCK - first;
        for (int group = 0; group < GROUPS; group++, out += HALF * BLOCK)
            for (int row = 0; row < BLOCK; row += HALF) {
                vi64 x[HALF];
#pragma GCC unroll 8
                for (int i = 0; i < HALF; i++) x[i] = t->rows[group][row + i];
                transpose(x);
#pragma GCC unroll 8
                for (int i = 0; i < HALF; i++) store_i64(out + i * BLOCK + row, x[i]);
            }
        return;
    }
#endif
    unpack_tile(t, l, first, out);
}

int64_t mq_draw(const sampler *law, uint64_t seed, int64_t replication, int64_t stream,
                int64_t first, int64_t count, int64_t *out)
{
    bool fits = true;
    vi64 sums = {0};
    tile drawn;
    lanes l;
    for (int64_t index = 0; index < tiles_spanned(first, count); index++) {
        lanes_along(&l, replication, stream, first, count, index);
        fits &= draw(law, seed, &l, &drawn);
        unpack_quickly(&drawn, &l, first, out);
        for (int row = 0; row < l.rows; row++) {
            vi64 across = {0};
            for (int group = 0; group < GROUPS; group++) across += drawn.rows[group][row];
            sums += across;
        }
    }
    int64_t sum = 0;
    for (int i = 0; i < HALF; i++) sum += sums[i];
    return fits ? sum & INT64_MAX : -1;
}

/* Philox in place on one counter, for checking against published answers. */
EXPORT void mq_philox(uint32_t counter[4], uint64_t key)
{
    vu32 words[4];
    for (int i = 0; i < 4; i++) words[i] = splat_u32(counter[i]);
    philox(words, key);
    for (int i = 0; i < 4; i++) counter[i] = words[i][WIDTH - 1];
}
