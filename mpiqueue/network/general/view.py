"""The planner's view of a general network: exact means where there are any, and otherwise a pilot
run's, with the pilot's variances."""

import numpy as np

from mpiqueue.core.errors import NoSteadyState
from mpiqueue.model.view import View
from mpiqueue.network.general import theory
from mpiqueue.network.general.cautions import heavy_tails
from mpiqueue.network.general.metrics import possible_at, ratios
from mpiqueue.network.general.model import General
from mpiqueue.stats.intervals import divide
from mpiqueue.theory.forecasts import Forecast

_GROWING = ("wait", "delay", "response", "length")


def measured_view(general: General) -> View:
    model, net, rows, flows = general.model, general.net, general.rows, general.flows
    if model.until is not None:
        raise NoSteadyState("a run to a time has no steady state")
    if model.replayed:
        raise NoSteadyState(
            "no formula describes a trace in this network; resample it with empirical:"
        )
    pilot = general.long_pilot()
    if pilot.failure:
        raise NoSteadyState(f"a pilot run, with its own seed, could not go on: {pilot.failure}")
    size, starved = pilot.batches["count"][0], general.on_places(flows.starved)
    infinite, erratic = heavy_tails(general)
    known, allowed = theory.of_network(general, flows.sure_traffic >= 1), possible_at(general)
    # Those who are there only at the start have left by steady state.
    lasting = [x for x in net.chains if net.homes[x] is not None or flows.chain_rate(x)]
    visited = general.on_places(np.isin(range(len(net.steps)), _steps(general, lasting)))
    visited[rows.journeys][:-1] &= np.isin(rows.begun, lasting)

    forecasts, masks, exact = {}, {}, {}
    for metric, (where, ratio) in ratios(general, model.load().time).items():
        amounts, units = ratio(pilot.batches)
        mean, variance = np.full((2, len(rows)), np.nan)
        mean[where] = divide(amounts.sum(axis=0), units.sum(axis=0))
        errors = divide(amounts - mean[where] * units, units.mean(axis=0))
        variance[where] = size * errors.var(axis=0, ddof=1)
        masks[metric] = np.zeros(len(rows), bool)
        masks[metric][where] = (visited & allowed.get(metric, True))[where]
        if metric in allowed:
            # An event that the pilot never saw is rare, not impossible.
            variance[(mean == 0) & allowed[metric]] = np.nan
        if metric in known:
            exact[metric] = known[metric][1] == 1
            mean = np.where(exact[metric], known[metric][0], mean)
        if metric in _GROWING or "_within_" in metric:
            mean[starved | (infinite & (metric in _GROWING))] = np.inf
        if masks[metric].any() or metric == "wait":
            forecasts[metric] = Forecast(mean, variance)

    traffic = np.nan_to_num(forecasts.get("utilisation", Forecast(np.zeros(len(rows)), mean)).mean)
    traffic = np.where(starved, rows.spread(flows.sure_traffic, 0), traffic)
    nowhere = np.zeros(len(rows) - 1, bool)
    view = View(
        "station",
        np.array(rows.labels, np.dtypes.StringDType()),
        traffic[:-1],
        np.fmax(pilot.relaxation, general.relaxation())[:-1],
        forecasts,
        exact=exact,
        solved=nowhere,
        overloaded=starved[:-1],
        erratic=erratic[:-1],
        bounded=nowhere,
        masks=masks,
        measured=True,
    )
    if "percentiles" in model.stats:
        view.add_percentiles(("wait", "delay", "response"), model.percents)
    unseen = [x for x in forecasts if np.isnan(forecasts[x].variance[masks[x]]).any()]
    if wanted := [
        x for x in unseen if x in {y.partition(":")[0] for y in model.precision_of or ()}
    ]:
        view.cautions.append(
            f"The {wanted[0]} was too rare for the pilot, so its length is a guess."
        )
    view.cautions.append(
        "The variances, and any means that are not exact, come from a pilot run of "
        f"{size * len(pilot.batches['count']):,.0f} customers. The length may be out by a half."
    )
    if not (pilot.settled | starved).all():
        view.cautions.append(
            f"The pilot had not settled at {view.name(int(pilot.relaxation.argmax()))}. The "
            "network may be unstable, and otherwise needs a far longer run than planned."
        )
    return view


def _steps(general: General, chains: list[int]) -> list[int]:
    return [step for chain in chains for step in general.net.chains[chain]]
