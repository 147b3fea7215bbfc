"""The obvious sequential simulation of a fork-join queue, on the product's own random numbers."""

import itertools

import numpy as np
import plain_tandem
from hypothesis import strategies as st

from mpiqueue import ForkJoin

ARRIVALS = ["exp:2", "exp:1.1", "det:1", "h2:1.5,scv=8", "bernoulli:1.5", "exp:0.4"]


@st.composite
def forkjoins(draw, most_customers=5000):
    customers = draw(st.integers(1, 12) | st.integers(100, 400) | st.integers(1, most_customers))
    repeats = [1, 2, 19, 70] if customers <= 400 else [1, 3]
    laws = st.tuples(st.sampled_from(plain_tandem.LAWS), st.sampled_from(repeats))
    runs = draw(st.lists(laws, min_size=1, max_size=2))
    branches = sum(repeat for _, repeat in runs)
    return ForkJoin(
        customers=customers,
        arrivals=draw(st.sampled_from(ARRIVALS)),
        service=[f"{law},repeat={repeat}" for law, repeat in runs],
        branches=branches,
        quorum=draw(st.none() | st.integers(1, branches)),
        replications=draw(st.sampled_from([1, 2, 19] if customers * branches < 1500 else [1, 2])),
        warmup=draw(st.integers(0, customers - 1)),
        initial=draw(st.just(0) | st.integers(0, customers)),
        record=draw(st.just("all") | st.lists(st.integers(1, customers), max_size=3)),
        stats=draw(st.sampled_from(["", "", "moments", "percentiles", "all"])),
        seed=draw(st.integers(0, 2**64 - 1)),
    )


def simulate(case, replication):
    """In ticks: arrivals [job], services [job, branch], and departures [job, place]."""
    gaps, *services = plain_tandem.draws(case, replication)
    arrivals, last, departures = list(itertools.accumulate(gaps)), [0] * len(services), []
    for arrival, tasks in zip(arrivals, zip(*services, strict=True), strict=True):
        last = [max(free, arrival) + task for free, task in zip(last, tasks, strict=True)]
        departures.append([*last, sorted(last)[case.description.needed - 1]])
    return np.array(arrivals), np.array(services).T, np.array(departures)


def check(model, result):
    """Assert that the datasets and the means of a result are what the plain recursion gives."""
    case = model.prepare()
    clock, warm = case.clock, slice(case.warmup, None)
    spans = {"wait": [], "delay": [], "response": [], "join_wait": []}
    for replication in range(model.replications):
        arrivals, services, departures = simulate(case, replication)
        expected = clock.time(departures[result["customer"] - 1].astype(float))
        np.testing.assert_array_equal(result["departure"][replication], expected)
        delays = (departures - arrivals[:, None])[warm]
        spans["wait"].append(delays[:, :-1] - services[warm])
        spans["delay"].append(delays[:, :-1])
        spans["response"].append(delays[:, -1:])
        spans["join_wait"].append(np.maximum(delays[:, -1:] - delays[:, :-1], 0))

    for name, ticks in spans.items():
        times = clock.time(np.array(ticks, float))
        places = slice(-1, None) if name == "response" else slice(-1)
        estimates = result["estimate"][result["metric"].tolist().index(name), places]
        np.testing.assert_allclose(estimates, times.mean(axis=(0, 1)), rtol=1e-12)
        if name == "response" or (name != "join_wait" and "moments" in model.stats):
            moments = (times[..., None] ** np.arange(1, 5)).mean(axis=1)
            found = result[f"{name}_moment"].reshape(moments.shape)
            np.testing.assert_allclose(found, moments, rtol=1e-12)
        if name == "response" or (name != "join_wait" and "percentiles" in model.stats):
            edges = np.append(clock.ticks(result["bin"]) * (1 - 1e-14), np.inf)
            counts = [np.histogram(column, edges)[0] for column in np.concatenate(ticks).T]
            found = np.atleast_2d(result[f"{name}_histogram"])[places]
            np.testing.assert_array_equal(found, counts)
