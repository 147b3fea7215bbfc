"""What `mpiqueue fit` prints."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from mpiqueue.analysis.arrival_rates import DAY, FEWEST_ARRIVALS, HOUR, Rates
from mpiqueue.analysis.fitting import Fit, Sample, correlated
from mpiqueue.core.numbers import counted, duration, figure
from mpiqueue.core.printing import display_width, printable, short
from mpiqueue.store.table import WIDTH, align, wrap
from mpiqueue.streams.law import Floats
from mpiqueue.streams.traces.survey import ROWS, Survey
from mpiqueue.streams.traces.units import NAMES, unit_in

_MOST_LAWS, _MOST_PERIODS = 4, 48
#: A distance below this is too small to matter, however many values show it.
_CLOSE = 0.02
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def columns(file: str, survey: Survey) -> str:
    rows = [["column", "kind", "first cell", "read as", ""]]
    for x in survey.columns:
        rows.append([printable(x.column), x.kind, short(x.cell, 32), x.value, printable(x.remark)])
    heading = f"{file} is {survey.format}, with {counted(survey.width, 'column')}."
    legend = f"This is judged from the first rows, at most {ROWS:,}."
    if survey.width > len(survey.columns):
        legend += f" Only the first {len(survey.columns)} columns are shown."
    return "\n\n".join([wrap(heading), _flush_left(rows), legend])


def _flush_left(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    padded = (
        (x + " " * (width - display_width(x)) for x, width in zip(row, widths, strict=True))
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)


def findings(sample: Sample, fits: Sequence[Fit], lags: Floats, rates: Rates | None) -> str:
    trace = sample.trace
    what = counted(trace.length, "value" if rates is None else "arrival")
    if rates is not None:
        what += f" over {_time(rates.span, rates)}"
    heading = f"{str(trace).removeprefix('trace:')}: {what}"
    sections = [wrap(heading + "; times are in seconds" * trace.in_seconds)]
    if rates is not None:
        sections += [_rate_table(rates), _source(rates), "\n".join(map(wrap, _verdict(rates)))]
    sections += [_statistics(sample, lags, "values" if rates is None else "gaps"), _laws(fits)]
    sections.append("\n".join(map(wrap, _advice(sample, fits[0], lags, rates))))
    notes = trace.notes()
    if not trace.in_seconds and "scale" not in trace.parameters:
        if unit := unit_in(trace.column.header):
            notes.append(f"The header names {NAMES[unit]}; add unit={unit} to have seconds.")
        elif rates is not None:
            notes.append("For rates by time of day, say what the numbers count, as in unit=s.")
    sections.append("\n".join(wrap(f"Note: {note}") for note in notes))
    return "\n\n".join(filter(None, sections))


def _statistics(sample: Sample, lags: Floats, noun: str) -> str:
    cells = {"count": f"{sample.count:,}", "mean": figure(sample.mean), "scv": f"{sample.scv:.3g}"}
    for name, share in ("least", 0), ("median", 0.5), ("p90", 0.9), ("p99", 0.99), ("most", 1):
        cells[name] = figure(float(f"{sample.quantile(share):.3g}"), 3)
    shown = [f"{lags[lag - 1]:.3f} at lag {lag}" for lag in (1, 2, 5, 10) if lag <= len(lags)]
    table = align([["", *cells], [noun, *cells.values()]])
    return table + f"\nautocorrelation: {', '.join(shown)}" * bool(shown)


def _laws(fits: Sequence[Fit]) -> str:
    rows = [[str(x.law), f"{x.distance:.4f}"] for x in fits[:_MOST_LAWS]]
    rows += [[str(x.law), f"{x.distance:.4f}"] for x in fits[_MOST_LAWS:] if x.law.exponential]
    return align([["law", "distance"], *rows])


def _advice(sample: Sample, best: Fit, lags: Floats, rates: Rates | None) -> Iterator[str]:
    trace = sample.trace
    yield (
        "The distance is the largest difference between the law's distribution function and the "
        f"data's (Kolmogorov-Smirnov). Chance alone gives up to about {sample.noise:.2g}."
    )
    resampled = re.sub(r"^trace:|,origin=\w+", "", str(trace))
    if sample.count < FEWEST_ARRIVALS:
        yield "There are too few values to tell the laws apart."
    elif rates is not None and sample.resolution > sample.mean:
        yield (
            f"The times are rounded to {_time(sample.resolution, rates)}, which is more than the "
            "mean gap. So these laws, and a replay, bunch the arrivals; prefer the rates."
        )
        return
    elif rates is not None and rates.varies:
        yield "These laws mix the gaps of busy and quiet periods; prefer the rates."
    elif best.distance > max(sample.noise, _CLOSE):
        yield f"No law fits well. To draw from the data: empirical:{resampled}"
    else:
        yield f"{best.law} fits well."
    if correlated(lags, sample.count) and not (rates is not None and rates.varies):
        effect = "understate" if lags[:10].sum() > 0 else "overstate"
        yield f"The values are correlated, so any law may {effect} waits. To replay them: {trace}"


def _time(value: float, rates: Rates) -> str:
    return duration(value) if rates.in_seconds else figure(value, 3)


def _label(rates: Rates, period: int) -> str:
    """When a period starts."""
    time = period * rates.every + (0 if rates.cycle else rates.start)
    if not rates.in_seconds or rates.every % 1:
        return f"{time:.12g}"
    day, seconds = divmod(round(time), DAY)
    text = f"{seconds // HOUR:02}:{seconds // 60 % 60:02}" + f":{seconds % 60:02}" * bool(
        rates.every % 60
    )
    if rates.cycle == 7 * DAY and rates.dated:
        return f"{_WEEKDAYS[day]} {text}"
    day -= 0 if rates.cycle else int(rates.start // DAY)
    return f"day {day + 1} {text}" if len(rates.rates) * rates.every > DAY else text


def _rate_table(rates: Rates) -> str:
    if len(rates.rates) > _MOST_PERIODS:
        return ""
    hourly = rates.in_seconds and rates.every >= 60
    head = ["from", "arrivals", "an hour" if hourly else "rate"]
    totals = rates.counts.sum(axis=0)
    rows = [
        [_label(rates, n), f"{totals[n]:,.0f}", figure(rate * (HOUR if hourly else 1), 4)]
        for n, rate in enumerate(rates.rates)
        if rate
    ]
    return align([head, *rows])


def _source(rates: Rates) -> str:
    """The rates as the keys of a [[source]]."""
    about = f"# From {_label(rates, 0)}"
    if rates.cycle:
        noun = "day" if rates.cycle == DAY else "cycle"
        about += f", the mean of {counted(rates.cycles, noun)}"
        about += f", leaving out {rates.empty_cycles:,} without arrivals" * bool(rates.empty_cycles)
    listed = ", ".join(f"{rate:.4g}" for rate in rates.rates)
    text = textwrap.fill(
        f"rates = [{listed}]", WIDTH, subsequent_indent="    ", break_on_hyphens=False
    )
    return f"{about}\n{text}\nevery = {rates.every:.12g}"


def _verdict(rates: Rates) -> Iterator[str]:
    if rates.count < FEWEST_ARRIVALS:
        yield "There are too few arrivals to say whether a Poisson model would mislead."
        return
    bursts, peak, unlike = rates.bursts, rates.rates[rates.peak], rates.between_cycles
    if rates.varies:
        yield (
            f"One Poisson rate would mislead: from {_label(rates, rates.peak)} the rate is "
            f"{peak / rates.mean:.3g} times the mean. Use the rates, or exp:{1 / peak:.4g} for "
            "that period alone."
        )
    if bursts.significant:
        kind, effect = ("come in bursts", "under") if bursts.ratio > 1 else ("are regular", "over")
        yield (
            f"Poisson arrivals would mislead{', even at these rates' * rates.varies}, and "
            f"{effect}state waits. These {kind}: counts in {_time(bursts.window, rates)} have "
            f"{bursts.ratio:.2g} times a Poisson count's variance."
        )
    if unlike:
        noun = "days" if rates.cycle == DAY else "cycles"
        yield (
            f"The same Poisson rates for all {noun} would mislead: whole {noun} differ by about "
            f"{unlike:.0%} more than chance explains."
            + " For a weekly pattern, try --cycle 7d."
            * (rates.cycle == DAY and rates.span >= 7 * DAY)
        )
    if not (bursts.significant or unlike):
        law = "at these rates" if rates.varies else f"at one rate, exp:{1 / rates.mean:.4g}"
        yield (
            f"Nothing speaks against Poisson arrivals {law}: counts in "
            f"{_time(bursts.window, rates)} have {bursts.ratio:.2f} times "
            "a Poisson count's variance."
        )
