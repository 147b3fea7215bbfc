"""Plain sequential simulations of networks on the engine's own numbers, and random networks."""

import contextlib
import heapq
import itertools
from collections import Counter
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from plain_random import block_words

from mpiqueue import Network
from mpiqueue.engines.feedforward.settings import Settings
from mpiqueue.model.addresses import Use, stream
from mpiqueue.native.draw import Samplers
from mpiqueue.stats.histogram import edges


@contextlib.contextmanager
def rounds_of(size, *, drained=True):
    """Short rounds, and by default a run that ends with the network empty, as a trace's does."""
    with contextlib.ExitStack() as stack:
        if size:
            stack.enter_context(mock.patch.object(Settings, "round_size", lambda *_: size))
        if drained:
            stack.enter_context(mock.patch.object(Network, "steady", False))
        yield


def as_if_long():
    """Stations then stream their customers, unless lengths are asked for, and infer iterations."""
    return mock.patch("mpiqueue.engines.feedforward.station.RECOUNTED", 0)


class Numbers:
    def __init__(self, model):
        self.model, self.layout, self.case = model, model.layout, model.prepare()

    def draw(self, law, *address):
        index, count = self.model.laws().index(law), min(law.length or 10**9, self.case.customers)
        samplers = Samplers(self.case.samplers)
        return samplers.draw(index, self.model.seed, 0, stream(*address), 0, count).tolist()

    def uniforms(self, *address):
        """A number in [0, 1) for each customer of a stream, from two of its raw words."""
        for block in itertools.count():
            words = block_words(self.model.seed, 0, stream(*address), block)
            for _ in range(128):
                yield (next(words) * 2**32 + next(words)) / 2**64

    def router(self, node, *address):
        """way(k, time): the station for a node's k-th customer, who leaves at that time, or None
        if it leaves the network."""
        names = [station.name for station in self.layout.stations]
        if node.slots:
            cycle = round(self.case.clock.ticks(node.cycle or 1))
            return lambda _, time: names.index(node.slots[time % cycle * len(node.slots) // cycle])
        if isinstance(node.to, str):
            return lambda *_: names.index(node.to)
        if not node.to:
            return lambda *_: None
        # The stations share out [0, 1) in the order that they are listed, and the rest leave.
        ends = list(itertools.accumulate(node.to.get(name, 0) for name in names))
        uniforms = list(itertools.islice(self.uniforms(*address), self.case.customers))
        return lambda k, _: next((at for at, end in enumerate(ends) if uniforms[k] < end), None)

    def outside(self):
        """The first customers, as (time, source, k, station, size), and the number of sources."""
        customers, tag = [], 0
        for index, source in enumerate(self.layout.sources):
            for copy in range(source.copies):
                times = np.cumsum(self.draw(source.arrivals.law, Use.GAP, index, copy)).tolist()
                sizes = self.draw(source.size, Use.SIZE, index, copy) if source.size else times
                way = self.router(source, Use.FIRST_ROUTE, index, copy)
                pairs = enumerate(zip(times, sizes, strict=False))
                customers += [(time, tag, k, way(k, time), size) for k, (time, size) in pairs]
                tag += 1
        return sorted(customers)[: self.case.customers], tag


def simulate(model):
    """Event by event. Gives each station's (arrival, start, departure) of every customer, with
    None for the last two if it was lost, and then the system's (entry, entry, exit)."""
    numbers, layout = Numbers(model), model.layout
    stations = list(enumerate(layout.stations))
    services = [s.service and numbers.draw(s.service, Use.SERVICE, i) for i, s in stations]
    ways = [numbers.router(s, Use.ROUTE, i) for i, s in stations]
    free, inside = [[0] * servers for servers in layout.servers], [[] for _ in stations]
    logs, depth = [[] for _ in range(len(stations) + 1)], layout.order.index

    customers, sources = numbers.outside()
    events = sorted((t, depth(at), tag, k, at, t, size) for t, tag, k, at, size in customers)
    while events:
        now, _, _, _, at, entry, size = heapq.heappop(events)
        k = len(logs[at])
        while inside[at] and inside[at][0] <= now:
            heapq.heappop(inside[at])
        if len(inside[at]) == layout.capacities[at]:
            logs[at].append((now, None, None))
            continue
        start = max(now, heapq.heappop(free[at]))
        work = services[at][k] if services[at] else round(size * (layout.stations[at].scale or 1))
        heapq.heappush(free[at], end := start + work)
        heapq.heappush(inside[at], end)
        logs[at].append((now, start, end))
        if (way := ways[at](k, end)) is None:
            logs[-1].append((entry, entry, end))
        else:
            heapq.heappush(events, (end, depth(way), sources + at, k, way, entry, size))
    return logs


def first_station(model):
    numbers = Numbers(model)
    services = numbers.draw(model.layout.stations[0].service, Use.SERVICE, 0)
    return [customer[0] for customer in numbers.outside()[0]], services


def iterate(run, starts):
    """The paper's iterations, every batch in every one. `run(batch, start)` gives its end."""
    for passes in range(1, len(starts) + 1):
        ends = [run(batch, start) for batch, start in enumerate(starts)]
        if starts[1:] == ends[:-1]:
            return passes
        starts = starts[:1] + ends[:-1]
    raise AssertionError("no fixed point")


def cuts_of(items, batches):
    batches = min(batches, items)
    return [items * batch // batches for batch in range(batches + 1)]


def psm_d(model):
    """Section 4.1 on a single station. Gives its log and the iterations."""
    (arrivals, services), capacity = first_station(model), model.capacity
    events, last = [], 0
    for k, (arrival, service) in enumerate(zip(arrivals, services, strict=True)):
        last = max(last, arrival) + service
        events += [(arrival, k, 0, 1), (last, k, 1, -1)]
    events.sort()
    unlimited = np.cumsum([0] + [event[-1] for event in events]).tolist()
    cuts = cuts_of(len(events), model.batches)

    def run(batch, length):
        for *_, step in events[cuts[batch] : cuts[batch + 1]]:
            length = min(max(length + step, 0), capacity)
        return length

    guesses = [min(unlimited[cut], capacity) for cut in cuts[:-1]]
    passes = iterate(run, guesses) if max(unlimited) > capacity else 0
    log, inside, last = [], [], 0
    for time, *_, step in events:
        if step > 0 and len(inside) == capacity:
            log.append((time, None, None))
        elif step > 0:
            inside.append(time)
        elif inside:
            log.append((inside[0], max(inside.pop(0), last), last := time))
    return log, passes


def batched(model, state_of, departures_of):
    """Section 5 on a single station. A batch hands on `state_of` the departures still to come,
    and the next takes them to be `departures_of` that state and its first arrival."""
    (arrivals, services), capacity = first_station(model), model.capacity
    cuts, logs = cuts_of(len(arrivals), model.batches), {}

    def run(batch, state):
        inside = departures_of(state, arrivals[cuts[batch]])
        logs[batch] = ([], list(inside))
        for k in range(cuts[batch], cuts[batch + 1]):
            inside = [end for end in inside if end > arrivals[k]]
            logs[batch][0].append((arrivals[k], len(inside) < capacity))
            if len(inside) < capacity:
                inside.append(max([arrivals[k], *inside]) + services[k])
                logs[batch][1].append(inside[-1])
        if batch + 2 == len(cuts):
            return None
        now = arrivals[cuts[batch + 1]]
        logs[batch] = (logs[batch][0], [end for end in logs[batch][1] if end <= now])
        return state_of([end for end in inside if end > now])

    passes = iterate(run, [state_of([])] * (len(cuts) - 1))
    ends, log, last = (end for batch in sorted(logs) for end in logs[batch][1]), [], 0
    for arrival, admitted in (fate for batch in sorted(logs) for fate in logs[batch][0]):
        log.append(
            (arrival, max(arrival, last), last := next(ends)) if admitted else (arrival, None, None)
        )
    return log, passes


def full_matching(model):
    return batched(model, tuple, lambda inside, _: list(inside))


def psm_s(model):
    service = first_station(model)[1][0]
    return batched(model, len, lambda length, now: [now + k * service for k in range(length)])


def assert_matches(result, logs):
    """Counts and histograms equal those of the logs, and moments to rounding."""
    tick, bins = result.attributes["tick"], edges()
    for place, log in enumerate(logs):
        times = np.array([row for row in log if row[1] is not None], np.int64).reshape(-1, 3)
        arrivals, starts, ends = times.T
        whole = place == len(result["station"])
        assert result["served"][0, place] == len(times)
        assert whole or result["arrived"][0, place] == len(log)
        spans = {"delay": ends - arrivals} | ({} if whole else {"wait": starts - arrivals})
        for name, own in spans.items() if len(times) else ():
            found = result["response_moment"][0] if whole else result[f"{name}_moment"][0, place]
            moments = ((own[:, None] * tick) ** np.arange(1, 5)).mean(axis=0)
            np.testing.assert_allclose(found, moments, rtol=1e-12)
            counts = result[f"{name}_histogram"][place]
            expected = np.unique(bins.searchsorted(own, "right"), return_counts=True)[1]
            np.testing.assert_array_equal(counts[counts > 0], expected)
        if not whole and len(times) and "length_probability" in result:
            _assert_lengths(result, place, arrivals, ends)


def _assert_lengths(result, place, arrivals, ends):
    """Time at each length above 0, in proportion: how long it is idle at the end is not logged."""
    found, spent, length, now = result["length_probability"][place], Counter(), 0, 0
    for time, step in sorted(
        [(t, 1) for t in arrivals.tolist()] + [(t, -1) for t in ends.tolist()]
    ):
        spent[min(length, len(found) - 1)] += time - now
        length, now = length + step, time
    assert not ((found < 0) | (found > 1)).any()
    busy = np.array([spent[length] for length in range(1, len(found))], float)
    if busy.sum():
        np.testing.assert_allclose(found[1:] / found[1:].sum(), busy / busy.sum(), atol=1e-12)


#: Whole numbers and zeros make ties.
_LAWS = st.sampled_from(["exp:1", "exp:2", "det:1", "det:2", "bernoulli:1", "h2:1,scv=8"])
_COMMON = {"warmup": 0, "stats": "all"}


@st.composite
def _routes(draw, names, *, source=False):
    kind = draw(st.sampled_from(["to", "chances", "slots"] + ["exit"] * (not source)))
    if not names or kind == "exit":
        return {}
    chosen = draw(st.lists(st.sampled_from(names), min_size=1, max_size=3))
    if kind == "slots":
        return {"slots": chosen, "cycle": draw(st.sampled_from([1, 2.5, 30]))}
    share = draw(st.sampled_from([1] if source else [1, 0.7])) / len(set(chosen))
    return {"to": chosen[0] if kind == "to" else dict.fromkeys(chosen, share)}


@st.composite
def networks(draw, methods=("exact",)):
    names, method = list("abcde"[: draw(st.integers(1, 5))]), draw(st.sampled_from(methods))
    sized = method != "psm-s" and draw(st.booleans())
    sources = [
        {
            "arrivals": draw(_LAWS | st.just("onoff:batch=5,gap=0,idle=10")),
            "repeat": draw(st.sampled_from([1, 1, 3])),
            "size": draw(_LAWS) if sized else None,
        }
        | draw(_routes(names, source=True))
        for _ in range(draw(st.integers(1, 2)))
    ]
    stations, reached = [], set()
    for index, name in enumerate(names):
        for node in sources + stations:
            to = node.get("slots") or node.get("to") or ()
            reached |= set(to)
        if name in reached:
            servers = draw(st.sampled_from([1, 1, 2, 3, 30])) if method == "exact" else 1
            room = draw(st.sampled_from([None, 0, 1, 4, 20]))
            station = {"name": name, "servers": servers, "service": draw(_LAWS)}
            if method == "psm-s":
                station["service"] = "det:1"
            elif servers == 30:
                station["service"] = "exp:40"
            elif sized and draw(st.booleans()):
                station |= {"service": None, "scale": draw(st.sampled_from([None, 0.3]))}
            station["capacity"] = None if room is None else servers + room
            stations.append(station | draw(_routes(names[index + 1 :])))
    return Network(
        source=sources,
        station=draw(st.permutations(stations)),
        method=method,
        customers=draw(st.sampled_from([400, 150, 5, 1])),
        batches=draw(st.sampled_from([7, 64, 2, 1])),
        max_length=draw(st.sampled_from([3, 50])),
        seed=draw(st.integers(0, 99)),
        **_COMMON,
    )


@st.composite
def single_queues(draw, method):
    return Network(
        arrivals=draw(_LAWS | st.just("exp:0.7")),
        service="det:1" if method == "psm-s" else draw(_LAWS),
        capacity=draw(st.sampled_from([5, 1, 2, 30])),
        method=method,
        customers=draw(st.sampled_from([700, 101, 3, 1])),
        batches=draw(st.sampled_from([16, 5, 64, 1])),
        seed=draw(st.integers(0, 99)),
        **_COMMON,
    )
