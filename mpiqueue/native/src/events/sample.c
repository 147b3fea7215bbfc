/* One time from one random word, for each kind of sampler, and the buffers of the feeds.
 *
 * A larger word gives a longer time (within a phase, for a mixture), so that variants of a model
 * with different laws still share their luck. Only +, -, * and / are used, which round alike
 * everywhere.
 */
#include "events/sample.h"

void tabulate_logs(simulation *s)
{
    const int pieces = 1 << LOG_BITS;
    for (int piece = 0; piece < pieces; piece++) {
        /* -log x = 2 atanh z, where z is at most 1/3. */
        const double middle = 0.5 + (piece + 0.5) / (2 * pieces), z = (1 - middle) / (1 + middle);
        const double width = 1 / (2 * pieces * middle); /* relative to the middle */
        double sum = 0;
        for (int power = 35; power > 0; power -= 2) sum = sum * (z * z) + 1.0 / power;
        s->logs[piece].value = (int64_t)(2 * z * sum * 0x1p57);
        s->logs[piece].slope = (int32_t)(-width * 0x1p38);
        s->logs[piece].curve = (int32_t)(width * width / 2 * 0x1p40);
    }
}

/* A fixed time that is no whole number of ticks is rounded up or down at random, to keep its mean.
 * The word's low bits decide, and its high bits are left for choosing the time. */
static int64_t round_at_random(simulation *s, double ticks, uint64_t word)
{
    const int64_t nearest = to_ticks(s, ticks);
    /* A typed decimal is a whole number of ticks but for its own floating-point error. */
    if (fabs(ticks - (double)nearest) <= 0x1p-50 * ticks) return nearest;
    const int64_t whole = (int64_t)ticks;
    return whole + ((double)(uint32_t)word < (ticks - (double)whole) * 0x1p32);
}

static int64_t listed(const sampler *law, uint64_t word)
{
    int64_t index = 0;
    for (int64_t left = law->size; left > 1; left -= left / 2)
        index += word >= law->thresholds[index + left / 2 - 1] ? left / 2 : 0;
    return index;
}

/* The inverse distribution function of `mpiqueue.streams.table`. */
static double interpolate(const sampler *law, uint64_t word)
{
    const uint64_t upper = word >> 63;
    /* The probability beyond the value, times 2^64. The table starts from 1/2 on this scale. */
    const uint64_t bits = bits_of((double)(int64_t)(upper ? ~word : word) + 0.5) - bits_of(0.5);
    const int shift = FRACTION_BITS - (int)law->size;
    const float *c = ((const float (*)[4])law->values)[(bits >> shift) * 2 + !upper];
    const double t = (double)(int64_t)(bits << (64 - shift) >> 1) * 0x1p-63;
    return (c[0] + c[1] * t) + (c[2] + c[3] * t) * (t * t);
}

static int64_t unshifted(simulation *s, const sampler *law, uint64_t word)
{
    const double *values = law->values;
    switch (law->kind) {
    case TABLE: return to_ticks(s, interpolate(law, word) * law->scale);
    case EXPONENTIAL: return exponential_ticks(unit_exponential(s, word), fixed_mean(law->scale));
    case MIXTURE: {
        const double mean = values[listed(law, derive(word, 0))] * law->scale;
        return to_ticks(s, (double)(int64_t)unit_exponential(s, word) * 0x1p-57 * mean);
    }
    case CONSTANT: return round_at_random(s, law->scale, word);
    case COIN: return word >> 63 ? round_at_random(s, law->scale, word) : 0;
    case DISCRETE: return round_at_random(s, values[listed(law, word)] * law->scale, word);
    default:
        INVARIANT(law->kind == RESAMPLE); /* a trace is always a feed */
        return round_at_random(s, values[below(word, law->size)] * law->scale, word);
    }
}

int64_t sample(simulation *s, const sampler *law, uint64_t word)
{
    const int64_t ticks = unshifted(s, law, word);
    return law->shift ? ticks + round_at_random(s, law->shift, derive(word, 1)) : ticks;
}

/* Fill a feed's buffer, so that it holds the value at its position. */
void refill(simulation *s, int64_t index)
{
    const feed_spec *spec = s->net.feeds + index;
    const sampler *law = s->net.laws + spec->law;
    feed *f = s->feeds + index;
    if (!has_more(s, index)) fail(s, TRACE_ENDED, index);
    f->first = f->position - f->position % BLOCK;
    f->count = min64(f->room, spec->length - f->first);
    if (law->kind == REPLAY) {
        if (!s->net.read_trace(spec->law, f->first, f->count, f->buffer)) fail(s, READ_FAILED, 0);
    } else if (mq_draw(law, s->net.seed, s->replication, spec->stream, f->first, f->count,
                       f->buffer) < 0) {
        fail(s, TOO_LONG, 0);
    }
}

/* The times that some words give, for checking the samplers. Gives 0 if one is too long. */
EXPORT int64_t mq_events_sample(const sampler *law, const uint64_t *words, int64_t count,
                                int64_t *out)
{
    simulation s;
    tabulate_logs(&s);
    if (setjmp(s.on_failure)) return 0;
    for (int64_t i = 0; i < count; i++) out[i] = sample(&s, law, words[i]);
    return 1;
}
