/* The samplers. Any change to what they return needs a new STREAM_VERSION. */
#include "random/draw.h"
#include "random/generator.h"

/* A word is read as a signed number whose size, over 2^31, is a uniform. A size below 2^RARE_BITS
 * has too few bits for the tail that it stands for, and is drawn again from 64 fresh ones. */
#define RARE_BITS 11
#define RARE ((float)(1 << RARE_BITS))
/* Tables reach down to a size of 2^TABLE_FLOOR, a tail probability of 2^-65. */
#define TABLE_FLOOR (-33)

/* A row's uniforms, with each rare one replaced by a finer one from the row's own extra words. */
static vf32 refine(vf32 uniform, uint64_t seed, const lanes *l, int lane, int row)
{
    if (!any_below(abs_f32(uniform), RARE)) return uniform;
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
#define AHEAD 4
#define EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < AHEAD; i++)

/* Which of FITS and SHORT hold for one draw. */
INLINE int flags_of(int64_t ticks)
{
    return (ticks < LONGEST_DRAW ? FITS : 0) | (ticks <= INT32_MAX ? SHORT : 0);
}

/* A row's uniform, and for a mixture the word that picks its phase. */
typedef struct {
    vf32 uniform;
    vu32 choice;
} row_words;

INLINE row_words next_row(vu32 state[4], int kind)
{
    vf32 uniform = to_f32((vi32)next_word(state));
    return (row_words){uniform, kind == MIXTURE ? next_word(state) : splat_u32(0)};
}

/* log2(|uniform| / 2^31), never positive. The polynomial is a least-squares fit with a largest
 * error of 1e-7, constrained to a mean error of zero and to be exact at both ends.
 *
 * The next rows' words are made between its steps, by the units that those leave idle.
 */
INLINE void log2_uniforms(row_words words[AHEAD], vu32 state[4], int kind, vf32 sum[AHEAD],
                          vf32 exponent[AHEAD])
{
    static const float terms[] = {-0x1.230e2cp-7f, -0x1.52bad0p-6f, -0x1.f9b968p-6f,
                                  -0x1.206b9ap-7f, -0x1.dd39f0p-6f, 0x1.e1a162p-5f,
                                  -0x1.7196bcp-3f, 0x1.7153ecp-1f};
    vf32 t[AHEAD];
    EACH(i) split_f32(words[i].uniform, t + i, exponent + i);
    EACH(i) t[i] -= 2, sum[i] = splat_f32(terms[0]);
#pragma GCC unroll 8
    for (int term = 1; term < 8; term++) {
        EACH(i) sum[i] = fused_f32(sum[i], t[i], splat_f32(terms[term]));
        if (term % 2) {
            words[term / 2] = next_row(state, kind);
            COMPUTE_HERE(words[term / 2].uniform, sum[0], sum[AHEAD - 1]);
        }
    }
    EACH(i) sum[i] = fused_f32(sum[i], t[i], exponent[i] - 30);
}

/* An inverse distribution function, cubic in pieces that shrink towards both tails. The uniform's
 * sign picks the tail, and its size over 2^32 is the probability beyond the value.
 *
 * A float's exponent is its octave, and its first `bits` fraction bits are the piece within that.
 * So its bits, less those of 2^TABLE_FLOOR, are the piece's number followed by the place in it. */
INLINE vf32 interpolate(const float (*table)[4], int bits, vf32 uniform)
{
    int shift = 23 - bits;
    vi32 size = (vi32)max_f32(abs_f32(uniform), splat_f32(0x1p-33f)) - ((127 + TABLE_FLOOR) << 23);
    vf32 t = to_f32(size & ((1 << shift) - 1)) * (1.0f / (1 << shift));
    vf32 c[4];
    INVARIANT_FOR(i, WIDTH, size[i] >= 0 && size[i] >> shift <= (31 - TABLE_FLOOR) << bits);
    look_up(table, (size >> shift) * 2 + (vi32)((vu32)uniform >> 31), c);
    return max_f32(fused_f32(fused_f32(fused_f32(c[3], t, c[2]), t, c[1]), t, c[0]), splat_f32(0));
}

/* -mean * ln 2, which turns log2 of a uniform into an exponential. */
INLINE float exponential_factor(double mean) { return (float)(mean * -0x1.62e42fefa39efp-1); }

/* Round and store one row's values of any size, cut to LONGEST_DRAW. Returns their flags. */
static int store_carefully(vf32 value, const lanes *l, int lane, int row, tile *out)
{
    int flags = FITS | SHORT;
    for (int i = 0; i < WIDTH; i++) {
        int64_t ticks = value[i] < (float)LONGEST_DRAW ? llrintf(value[i]) : LONGEST_DRAW;
        CELL(out, lane + i, row) = ticks;
        if (row >= l->from[lane + i] && row < l->to[lane + i]) flags &= flags_of(ticks);
    }
    return flags;
}

/* Draw WIDTH lanes of a continuous law, from `lane` on, and return their flags.
 *
 * For SMALL_RANGE and WIDE_RANGE it rounds quickly, and returns 0 if it met a rare uniform, whose
 * draw may be out of that range. The caller then draws again with HUGE_RANGE, which refines rare
 * uniforms and checks every value. Up to AHEAD - 1 rows after l->rows are overwritten. */
INLINE int draw_continuous(const sampler *law, int kind, int range, uint64_t seed, const lanes *l,
                           int lane, tile *out, const tile *soon)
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
    int flags = range == WIDE_RANGE ? FITS : FITS | SHORT;
    row_words words[AHEAD];
    vu32 state[4];
    block_words(state, seed, l, lane, 0);
    for (int i = 0; range == SMALL_RANGE && i < 4; i++) state[i] = interleave(state[i]);
    EACH(i) words[i] = next_row(state, kind);

    for (int row = 0; row < rows; row += AHEAD) {
        vf32 factor[AHEAD], value[AHEAD], size[AHEAD];
        if (soon) EACH(i) {
            prefetch_to_second_level(soon->rows[lane / HALF] + row + i);
            prefetch_to_second_level(soon->rows[lane / HALF + 1] + row + i);
        }
        EACH(i) {
            if (careful) words[i].uniform = refine(words[i].uniform, seed, l, lane, row + i);
            factor[i] = splat_f32(scale);
        }
        for (int64_t phase = 1; kind == MIXTURE && phase < s.size; phase++) {
            uint32_t from = (uint32_t)(s.thresholds[phase - 1] >> 32);
            vf32 own = splat_f32(exponential_factor(s.scale * means[phase]));
            EACH(i) factor[i] = select_f32(words[i].choice >= from, own, factor[i]);
        }
        if (kind == TABLE) {
            EACH(i) value[i] = interpolate(s.values, (int)s.size, words[i].uniform);
            EACH(i) size[i] = abs_f32(words[i].uniform), words[i] = next_row(state, kind);
        } else {
            log2_uniforms(words, state, kind, value, size);
        }
        EACH(i) value[i] *= factor[i];
        if (careful) {
            EACH(i) flags &= store_carefully(value[i], l, lane, row + i, out);
        } else {
            EACH(i) smallest = min_f32(smallest, size[i]);
            EACH(i) {
                if (range == SMALL_RANGE)
                    round_interleaved(value[i], low + row + i, high + row + i);
                else round_to_i64(value[i], low + row + i, high + row + i);
            }
        }
    }
    /* The sizes are the uniforms' own for a TABLE, and otherwise their exponents. */
    return any_below(smallest, kind == TABLE ? RARE : RARE_BITS) ? 0 : flags;
}

static __attribute__((noinline)) int draw_carefully(const sampler *law, uint64_t seed,
                                                    const lanes *l, int lane, tile *out)
{
    return draw_continuous(law, (int)law->kind, HUGE_RANGE, seed, l, lane, out, NULL);
}

INLINE int draw_quickly(const sampler *law, int kind, uint64_t seed, const lanes *l, int lane,
                        tile *out, const tile *soon)
{
    int done = 0;
    if (law->range == SMALL_RANGE)
        done = draw_continuous(law, kind, SMALL_RANGE, seed, l, lane, out, soon);
    if (law->range == WIDE_RANGE)
        done = draw_continuous(law, kind, WIDE_RANGE, seed, l, lane, out, soon);
    return done ? done : draw_carefully(law, seed, l, lane, out);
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

/* A multiple of the fraction, modulo 2^32, is less than the fraction just when it has carried. */
INLINE int64_t round_atom(atom a, int64_t customer)
{
    return a.whole + ((uint32_t)(customer + 1) * a.fraction < a.fraction);
}

/* 128 random bits for each of WIDTH lanes. Two 32-bit words of a lane make each of 64 bits. */
static void toss_lanes(uint64_t seed, const lanes *l, int lane, coins *out)
{
    vu32 state[4];
    block_words(state, seed, l, lane, 0);
    for (int word = 0; word < BLOCK / 64; word++) {
        vu64 low = (vu64)interleave(next_word(state)), high = (vu64)interleave(next_word(state));
        out->tosses[word][lane / HALF] = (vi64)((low & UINT32_MAX) | high << 32);
        out->tosses[word][lane / HALF + 1] = (vi64)(low >> 32 | (high >> 32) << 32);
    }
}

bool toss(const sampler *law, uint64_t seed, const lanes *l, coins *out)
{
    if (law->kind != COIN || law->shift) return false;
    const atom a = atom_of(law->scale);
    if (a.fraction || !(flags_of(a.whole) & SHORT)) return false;
    for (int lane = 0; lane < LANES; lane += WIDTH) toss_lanes(seed, l, lane, out);
    out->ticks = a.whole;
    return true;
}

/* CONSTANT, and COIN, which is the same value or zero by one random bit. `phase` does round_atom()
 * for a vector: its low half is the running multiple of the fraction, and bit 32 is the carry. */
static int draw_level(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    const atom a = atom_of(law->scale);
    const vi64 whole = splat_i64(a.whole), none = {0};
    coins c;
    if (law->kind == COIN) toss_lanes(seed, l, lane, &c);

    for (int group = lane / HALF; group < lane / HALF + 2; group++) {
        vi64 *cells = out->rows[group];
        vi64 phase = load_i64(l->block + group * HALF) * BLOCK * a.fraction;
        for (int start = 0; start < l->rows; start += 64) {
            const int end = (int)min64(start + 64, l->rows);
            vi64 tosses = law->kind == COIN ? c.tosses[start / 64][group] : ~none, bit = none + 1;
            for (int row = start; a.fraction && row < end; row++, bit += bit) {
                phase = (phase & UINT32_MAX) + a.fraction;
                cells[row] =
                    add_chosen(with_bit(tosses, bit), none, whole + (vi64)((vu64)phase >> 32));
            }
            for (int row = start; !a.fraction && row < end; row++, bit += bit)
                cells[row] = add_chosen(with_bit(tosses, bit), none, whole);
        }
    }
    return flags_of(a.whole);
}

/* The index of the value that a random word stands for. The top half of word * size is uniform
 * on [0, size), but for a bias of size / 2^64. DISCRETE searches its thresholds by bisection. */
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
static int draw_listed(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    const double *values = law->values;
    int flags = FITS | SHORT;
    vu32 state[4];
    block_words(state, seed, l, lane, 0);
    for (int row = 0; row < l->rows; row++) {
        vu32 high = next_word(state), low = next_word(state);
        for (int i = 0; i < WIDTH; i++) {
            atom a = atom_of(values[pick(law, (uint64_t)high[i] << 32 | low[i])] * law->scale);
            CELL(out, lane + i, row) = round_atom(a, l->block[lane + i] * BLOCK + row);
            flags &= flags_of(a.whole);
        }
    }
    return flags;
}

/* A short DISCRETE list, such as a choice of routes, by comparing whole vectors. */
#define FEW 32
static int draw_from_few(const sampler *law, uint64_t seed, const lanes *l, int lane, tile *out)
{
    atom atoms[FEW];
    INVARIANT(law->size >= 1 && law->size <= FEW);
    int flags = FITS | SHORT;
    vu32 state[4];
    bool numbered = true; /* whether each value is its own index, as a route's is */
    for (int k = 0; k < law->size; k++) {
        atoms[k] = atom_of(((const double *)law->values)[k] * law->scale);
        numbered &= atoms[k].whole == k && !atoms[k].fraction;
    }
    block_words(state, seed, l, lane, 0);
    for (int row = 0; row < l->rows; row++) {
        vu32 high = next_word(state), low = next_word(state);
        vi32 index = {0};
        for (int k = 1; k < law->size; k++) {
            uint32_t above = law->thresholds[k - 1] >> 32, below = (uint32_t)law->thresholds[k - 1];
            index -= (high > above) | ((high == above) & (low >= below));
        }
        if (numbered) {
            const vu64 pairs = (vu64)interleave((vu32)index);
            out->rows[lane / HALF][row] = (vi64)(pairs & UINT32_MAX);
            out->rows[lane / HALF + 1][row] = (vi64)(pairs >> 32);
        }
        for (int i = 0; !numbered && i < WIDTH; i++) {
            atom a = atoms[index[i]];
            CELL(out, lane + i, row) = round_atom(a, l->block[lane + i] * BLOCK + row);
            flags &= flags_of(a.whole);
        }
    }
    return flags;
}

/* REPLAY: copy a trace's values, which Python has loaded for these customers. */
static int draw_replayed(const sampler *law, const lanes *l, int lane, tile *out)
{
    const int64_t *ticks = law->values;
    int flags = FITS | SHORT;
    for (int i = lane; i < lane + WIDTH; i++)
        for (int64_t row = l->from[i]; row < l->to[i]; row++) {
            INVARIANT(l->block[i] * BLOCK + row >= law->first);
            int64_t value = ticks[l->block[i] * BLOCK + row - law->first];
            CELL(out, i, row) = min64(value, LONGEST_DRAW);
            flags &= flags_of(value);
        }
    return flags;
}

/* Add a constant to every draw, rounded as in draw_level(). Returns the constant's flags. */
static int add_shift(atom a, const lanes *l, tile *out)
{
    for (int group = 0; group < GROUPS; group++) {
        vi64 phase = load_i64(l->block + group * HALF) * BLOCK * a.fraction;
        for (int row = 0; row < l->rows; row++) {
            phase = (phase & UINT32_MAX) + a.fraction;
            out->rows[group][row] += a.whole + (vi64)((vu64)phase >> 32);
        }
    }
    return flags_of(a.whole);
}

INLINE bool all_padding(const lanes *l, int lane)
{
    int64_t any = 0;
    for (int i = 0; i < WIDTH; i++) any |= l->to[lane + i];
    return !any;
}

int draw_fetching(const sampler *law, uint64_t seed, const lanes *l, tile *out, const tile *soon)
{
    int flags = FITS | SHORT;
    INVARIANT(law->kind >= CONSTANT && law->kind <= REPLAY && l->rows >= 0 && l->rows <= BLOCK);
    for (int lane = 0; lane < LANES; lane += WIDTH) {
        if (l->padded && all_padding(l, lane)) continue;
        switch (law->kind) {
        case EXPONENTIAL: flags &= draw_quickly(law, EXPONENTIAL, seed, l, lane, out, soon); break;
        case MIXTURE: flags &= draw_quickly(law, MIXTURE, seed, l, lane, out, soon); break;
        case TABLE: flags &= draw_quickly(law, TABLE, seed, l, lane, out, soon); break;
        case CONSTANT:
        case COIN: flags &= draw_level(law, seed, l, lane, out); break;
        case REPLAY: flags &= draw_replayed(law, l, lane, out); break;
        default:
            if (law->kind == DISCRETE && law->size <= FEW)
                flags &= draw_from_few(law, seed, l, lane, out);
            else flags &= draw_listed(law, seed, l, lane, out);
        }
    }
    if (law->shift) flags &= add_shift(atom_of(law->shift), l, out);
    if (l->padded)
        for (int group = 0; group < GROUPS; group++)
            for (int row = 0; row < l->rows; row++)
                out->rows[group][row] &= real_lanes(l, group, row);
    INVARIANT_FOR(i, l->rows * LANES, CELL(out, i % LANES, i / LANES) >= 0);
    INVARIANT_FOR(i, l->rows * LANES,
                  !(flags & SHORT) || CELL(out, i % LANES, i / LANES) <= 1L << 32);
    return flags;
}

int64_t mq_draw(const sampler *law, uint64_t seed, int64_t replication, int64_t stream,
                int64_t first, int64_t count, int64_t *out)
{
    int flags = FITS | SHORT;
    vi64 sums = {0};
    tile drawn;
    lanes l;
    for (int64_t index = 0; index < tiles_spanned(first, count); index++) {
        lanes_along(&l, replication, stream, first, count, index);
        flags &= draw(law, seed, &l, &drawn);
        if (out) unpack_tile(&drawn, &l, first, out);
        for (int row = 0; row < l.rows; row++) {
            vi64 across = {0};
            for (int group = 0; group < GROUPS; group++) across += drawn.rows[group][row];
            sums += across;
        }
    }
    int64_t sum = 0;
    for (int i = 0; i < HALF; i++) sum += sums[i];
    return flags ? sum & INT64_MAX : -1;
}

/* Philox in place on one counter, for checking against published answers. */
EXPORT void mq_philox(uint32_t counter[4], uint64_t key)
{
    vu32 words[4];
    for (int i = 0; i < 4; i++) words[i] = splat_u32(counter[i]);
    philox(words, key);
    for (int i = 0; i < 4; i++) counter[i] = words[i][WIDTH - 1];
}
