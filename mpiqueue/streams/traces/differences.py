"""Durations from an end and a start: column=END-START."""

import numpy as np

from mpiqueue.streams.traces.exact import BadCell, Decimals, Kind, Spool, most_places, refuse

_DAY = 86400


def subtract(end: Spool, start: Spool, into: Spool) -> None:
    """Fill `into` with end less start. The two were read in the same blocks."""
    by_clock = _by_clock(end, start)
    largest = max(abs(x) for spool in (end, start) for x in (spool.low, spool.high))
    digits = min(max(end.digits, start.digits), most_places(2 * max(largest, _DAY * by_clock)))
    day, overnight = _DAY * 10**digits, 0
    for ends, starts in zip(end.blocks(digits), start.blocks(digits), strict=True):
        lengths = ends - starts
        if by_clock:
            lengths = ends % day - starts % day
            # 23:58 to 00:03 is five minutes, but 09:10 to 09:05 is a mistake.
            past_midnight = lengths < -day // 2
            lengths[past_midnight] += day
            overnight += int(np.count_nonzero(past_midnight))
        cure = "the end comes first, as in column=END-START; correct any wrong row, or remove it"
        refuse(lengths < 0, f"is negative; {cure}", into.rows)
        into.add(Decimals(lengths, digits))
    into.kind = Kind.NUMBER if end.kind is Kind.NUMBER else Kind.DURATION
    into.header, into.first_end = end.header, end.low
    into.like_clock = end.like_clock or start.like_clock
    into.skipped, into.first_skipped = end.skipped, end.first_skipped
    if overnight:
        into.remarks.append(f"rows that end on the day after they start: {overnight:,}")


def _by_clock(end: Spool, start: Spool) -> bool:
    """Whether to subtract times of day, since at least one of the columns has no dates."""
    if (end.kind is Kind.NUMBER) != (start.kind is Kind.NUMBER):
        raise BadCell(0, "has a plain number on one side only; write both columns alike")
    timed = [x.kind is not Kind.NUMBER and 0 <= x.low <= x.high < _DAY for x in (end, start)]
    if end.dated and start.dated and end.form != start.form and not any(timed):
        raise BadCell(0, "has two kinds of date or of time zone; write both columns alike")
    if end.dated != start.dated and not any(timed):
        raise BadCell(0, "has a date on one side only; write both columns alike")
    if any(timed) and any(x.form[1] == "known" for x in (end, start)) and end.form != start.form:
        raise BadCell(0, "has a time zone on one side only; give both columns their dates")
    return all(timed) or (any(timed) and (end.dated or start.dated))
