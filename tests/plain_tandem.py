"""The obvious sequential simulation of queues in series, on the product's own random numbers."""

import itertools

import numpy as np
from hypothesis import strategies as st

from mpiqueue import Tandem
from mpiqueue.native.draw import Samplers
from mpiqueue.stats import histogram

LAWS = [
    "exp:1",
    "exp:0.6",
    "det:0.7",
    "det:0.333333333333",
    "bernoulli:0.5",
    "erlang:0.8,k=2",
    "h2:0.9,scv=8",
    "pareto:0.5,shape=2.5",
    "discrete:values=0/0.5/1.5",
]


@st.composite
def tandems(draw, most_customers=5000):
    customers = draw(st.integers(1, 12) | st.integers(100, 300) | st.integers(1, most_customers))
    arrivals = draw(st.none() | st.sampled_from(LAWS))
    small = customers <= 300
    runs = st.tuples(st.sampled_from(LAWS), st.sampled_from([1, 2, 19] if small else [1, 2]))
    return Tandem(
        customers=customers,
        arrivals=arrivals,
        service=[f"{law},repeat={n}" for law, n in draw(st.lists(runs, min_size=1, max_size=2))],
        replications=draw(st.sampled_from([1, 2, 19] if small else [1, 2])),
        warmup=draw(st.integers(0, customers - 1)),
        initial=draw(st.integers(0, customers)) if arrivals and draw(st.booleans()) else 0,
        record=draw(st.just("all") | st.lists(st.integers(1, customers), max_size=3)),
        stats=draw(st.sampled_from(["", "percentiles,gaps", "all"])),
        max_length=draw(st.sampled_from([1, 3, 40])),
        seed=draw(st.integers(0, 2**64 - 1)),
    )


@st.composite
def lines(draw, most_customers=3000):
    model = draw(tandems(most_customers).filter(lambda model: model.width > 1))
    rooms = st.sampled_from([1, 1, 2, 3, 7, 128, 150, 10**9, "none"])
    others = model.width - 1
    capacity = draw(rooms | st.lists(rooms, min_size=others, max_size=others))
    return model.replace(capacity=capacity, queues=model.width)


def draws(case, replication):
    """Ticks [stage][customer]: the gaps between arrivals, and then each queue's services."""
    model, samplers = case.description, Samplers(case.samplers)
    drawn = [
        samplers.draw(law, model.seed, replication, stage, 0, case.customers).tolist()
        if law >= 0
        else [0] * case.customers
        for stage, law in enumerate(model.law_of_stage().tolist())
    ]
    drawn[0][: model.initial] = [0] * model.initial
    return drawn


def simulate(case, replication):
    """Times [customer, stage] in ticks, the arrivals first, and services [customer, queue]."""
    gaps, *queues = draws(case, replication)
    if case.description.line:
        return with_blocking(case.description, gaps, queues)
    times = [list(itertools.accumulate(gaps))]
    for services in queues:
        last, departures = 0, []
        for arrival, service in zip(times[-1], services, strict=True):
            last = max(last, arrival) + service
            departures.append(last)
        times.append(departures)
    return np.array(times, object).T, np.array(queues, object).T


def with_blocking(model, gaps, queues):
    """Without arrivals, a customer comes as the one before it leaves the first queue."""
    rooms = [*model.capacities.tolist()[1:], 0]
    times, last = [], [0] * (len(queues) + 1)
    for k, gap in enumerate(gaps):
        own = [last[1] if model.arrivals is None else last[0] + gap]
        for q, (services, room) in enumerate(zip(queues, rooms, strict=True), 1):
            done = max(last[q], own[-1]) + services[k]
            own.append(max(done, times[k - room][q + 1]) if 0 < room <= k else done)
        times.append(last := own)
    return np.array(times, object), np.array(queues, object).T


def time_at_lengths(arrivals, departures, start, longest):
    events = sorted([(t, 1) for t in arrivals] + [(t, -1) for t in departures])
    time, inside, now = np.zeros(longest + 1), 0, start
    for when, change in events:
        if when > now:
            time[min(inside, longest)] += when - now
            now = when
        inside += change
    return time


def check(model, result):
    """Assert that every dataset of a result is what the plain recursion gives."""
    case = model.prepare()
    clock, warm = case.clock, slice(case.warmup, None)
    counts, lengths = {"wait": 0, "delay": 0}, 0
    blocked = elapsed = 0
    for replication in range(model.replications):
        times, services = simulate(case, replication)
        expected = clock.time(times[result["customer"] - 1, 1:].astype(float))
        np.testing.assert_array_equal(result["departure"][replication], expected)

        starts = np.maximum(times[:, :-1], np.vstack([0 * times[:1, 1:], times[:-1, 1:]]))
        blocked += (times[:, 1:] - starts - services)[warm].sum(axis=0)
        elapsed += times[-1, 1:] - times[case.warmup - 1, 1:] * (case.warmup > 0)
        spans = {
            "delay": np.diff(times, axis=1),
            "wait": starts - times[:, :-1],
            "response": times[:, -1] - times[:, 0],
        }
        if "gaps" in model.stats:
            spans["gap"] = np.diff(times[:, 1:], axis=0, prepend=0)
        spans = {name: span[warm].astype(float) for name, span in spans.items()}
        for name, span in spans.items():
            moments = (clock.time(span)[..., None] ** np.arange(1, 5)).mean(axis=0)
            np.testing.assert_allclose(result[f"{name}_moment"][replication], moments, rtol=1e-12)

        if "percentiles" in model.stats:
            edges = np.append(clock.ticks(result["bin"]) * (1 - 1e-14), np.inf)
            for name, columns in (("wait", []), ("delay", [spans["response"]])):
                columns = [*spans[name].T, *columns]
                counts[name] += np.array([np.histogram(column, edges)[0] for column in columns])
        if "lengths" in model.stats:
            ends = [*itertools.pairwise(range(model.width + 1)), (0, -1)]
            starts = times[case.warmup - 1] * (case.warmup > 0)
            lengths += np.array(
                [
                    time_at_lengths(times[:, a], times[:, b], starts[a], model.max_length)
                    for a, b in ends
                ]
            )

    if model.line and elapsed.all():
        shares = result["estimate"][result["metric"].tolist().index("blocked"), :-1]
        np.testing.assert_allclose(shares, (blocked / elapsed).astype(float), rtol=1e-12)
    if "percentiles" in model.stats:
        np.testing.assert_array_equal(result["wait_histogram"][:-1], counts["wait"])
        np.testing.assert_array_equal(result["delay_histogram"], counts["delay"])
        assert len(result["bin"]) <= histogram.BINS
    if "lengths" in model.stats:
        with np.errstate(invalid="ignore"):
            shares = lengths / lengths.sum(axis=1, keepdims=True)
        np.testing.assert_allclose(result["length_probability"], shares, rtol=1e-12)
