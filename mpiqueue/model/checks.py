"""Finds the faults of a general network before it runs, and gives each one line."""

import math
from collections import defaultdict
from collections.abc import Iterable

from mpiqueue.core.errors import InputError
from mpiqueue.model.topology import EXIT, Topology, trapped
from mpiqueue.stats.datasets import SYSTEM

MOST_QUEUES = MOST_FAILING_SERVERS = 10**6
#: A run stops when this many customers are inside at once, which takes about a gigabyte.
MOST_INSIDE = 2 * 10**6


def check(net: Topology) -> None:
    """Raise InputError for the first fault."""
    for place in range(len(net.places)):
        _check_station(net, place)
    _check_unused(net)
    _check_sizes(net)
    _check_services(net)
    _check_overflow(net)
    _check_zero_times(net)
    for class_, steps in net.chains.items():
        if net.homes[class_] is None:
            _check_open(net, class_, steps)
        else:
            _check_closed(net, class_, steps)


def _check_station(net: Topology, index: int) -> None:
    place, station = net.places[index], net.stations[index]
    steps = [net.steps[step] for step in net.steps_at[index]]

    def refuse(cause: str) -> InputError:
        return InputError(cause, "station", place.name)

    if not steps:
        raise refuse("nothing leads to it; name it in a `to`, or remove it")
    if place.capacity < place.servers < math.inf:
        raise InputError(
            f'station "{place.name}" has {place.servers:.0f} servers but a capacity of '
            f"{place.capacity}; capacity counts those in service, so it must be at least the "
            "servers"
        )
    if math.isinf(place.servers):
        for key in ("discipline", "failure"):
            if getattr(station, key) not in (None, "fifo"):
                raise refuse(f'{key} does not go with servers = "inf"; give a number of servers')
    if not place.has_line and (
        station.patience or any(x.patience for x in net.tables[index].values())
    ):
        why = 'discipline = "ps"' if place.discipline == "ps" else 'servers = "inf"'
        raise refuse(f"nobody waits with {why}, so nobody can run out of patience; leave it out")
    if place.preempt and place.discipline != "priority":
        raise refuse('preempt needs discipline = "priority"')
    if place.discipline == "ps" and place.servers > 1 and not place.fails_when_idle:
        raise refuse('shared servers are not busy one by one; use failure_when = "always"')
    # A capacity of "none" is accepted, so that a sweep can include it.
    bounded = station.capacity
    if station.full == "block" and not bounded:
        raise refuse("is never full, so it cannot block; give it a capacity")
    if not place.lost_to.leaves and not (bounded or place.baulk):
        raise refuse("turns nobody away, so lost_to has no use; give it a capacity or baulk")
    if not place.abandoned_to.leaves and not any(step.patience for step in steps):
        raise refuse("nobody gives up here, so abandoned_to has no use; give it a patience")
    for class_ in net.tables[index].keys() - {step.class_ for step in steps}:
        raise refuse(f'class "{net.class_names[class_]}" never comes here; check its routes')
    if place.discipline == "priority" and len(steps) > 1:
        for own in (net.classes[step.class_] for step in steps):
            if own.priority is None:
                raise refuse(f'serves by priority, and class "{own.name}" has none; give it one')
    present = sum(initial.customers for initial in net.initials if initial.place == index)
    if present > place.capacity * place.queues:
        room = place.capacity * place.queues
        raise refuse(f"{present:,} customers start here, but it has room for only {room:,}")
    for step in steps if net.classes else ():
        if (label := f"{place.name}/{net.class_names[step.class_]}") in net.station_numbers:
            raise InputError(
                "results give this name to a class at another station", "station", label
            )


def _check_unused(net: Topology) -> None:
    """The job's and the classes' keys must each apply somewhere."""
    defaults = net.defaults
    if defaults.patience and not any(place.has_line for place in net.places):
        cause = "nobody waits at unlimited or shared servers, so nobody can run out of patience"
        raise InputError(cause, "patience", str(defaults.patience))
    if defaults.discipline not in (None, "fifo") and all(x.servers == math.inf for x in net.places):
        cause = "nobody waits at unlimited servers; give a number of servers"
        raise InputError(cause, "discipline", defaults.discipline)
    if defaults.full == "block" and not any(station.capacity for station in net.stations):
        raise InputError("no station is ever full; give a capacity", "full", defaults.full)
    visited = defaultdict(list)
    for step in net.steps:
        visited[step.class_].append(net.places[step.place])
    for class_, own in enumerate(net.classes):
        if not visited[class_]:
            cure = "give it a source or a population, or name it in a `become`"
            raise InputError(f"has no customers; {cure}", "class", own.name)
        if own.patience and not any(place.has_line for place in visited[class_]):
            cause = "never waits at the stations that it visits, so it cannot run out of patience"
            raise InputError(cause, "class", own.name)
        if (label := f"{SYSTEM}/{own.name}") in net.station_numbers:
            raise InputError("results give this name to a class in the network", "station", label)


def _check_sizes(net: Topology) -> None:
    failing = sum(place.queues * place.servers for place in net.places if place.failure)
    for count, most, what in (
        (sum(place.queues for place in net.places), MOST_QUEUES, "stations, repeats included"),
        (failing, MOST_FAILING_SERVERS, "servers that can fail"),
        (
            sum(initial.customers for initial in net.initials),
            MOST_INSIDE // 2,
            "customers at time 0",
        ),
    ):
        if count > most:
            raise InputError(f"there can be at most {most:,} {what}, not {count:,.0f}")


def _check_services(net: Topology) -> None:
    """A step without a law serves for the customer's size, which only some sources give."""
    if all(step.service for step in net.steps):
        return
    origins = [([net.step_of[initial[:2]]], "") for initial in net.initials]
    for number, entry in enumerate(net.entries, 1):
        if entry.source.size is None:
            origins.append((list(net.first_steps(entry)), f", or source {number} needs a size"))
    passed: set[int] = set()
    for starts, cure in origins:
        reached = net.reached(set(starts) - passed, named=True)
        passed |= reached
        for step in (net.steps[index] for index in sorted(reached)):
            if step.service is None:
                whose = f' for class "{net.class_names[step.class_]}"' if net.classes else ""
                raise InputError(
                    f"needs a service law{whose}{cure}", "station", net.names[step.place]
                )


def in_words(names: Iterable[str]) -> str:
    """Such as: stations "a", "b" and 3 more."""
    names = list(dict.fromkeys(names))
    words = [f'"{name}"' for name in names[:5]] + [f"{len(names) - 5:,} more"] * (len(names) > 5)
    listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
    return f"station{'s' * (len(names) > 1)} {listed}"


def _check_overflow(net: Topology) -> None:
    """Overflow takes no time, so it must not be able to go round for ever."""
    refusing = {
        index: [target for target, share in place.lost_to.shares.items() if share]
        for index, place in enumerate(net.places)
        if math.isfinite(place.capacity) or 1 in place.baulk
    }
    if loop := trapped(refusing, {EXIT, *range(len(net.places))} - refusing.keys()):
        raise InputError(
            f"lost_to would send a customer round {in_words(net.names[i] for i in loop)} for ever, "
            "in no time; let some leave, or let them wait to retry at a station with "
            'servers = "inf"'
        )


def _check_zero_times(net: Topology) -> None:
    """det:0 may be a service or a repair, as long as time can pass."""
    for step in net.steps:
        place = net.places[step.place]
        if step.patience and str(step.patience) == "det:0":
            cure = "for customers who never wait, set the capacity to the number of servers"
            raise InputError(f"a patience cannot be 0; {cure}", "station", place.name)
        if place.failure and str(place.failure) == "det:0":
            cause = "the time to failure cannot be 0, as its servers would never work"
            raise InputError(cause, "station", place.name)
    instant = [index for index, step in enumerate(net.steps) if str(step.service) == "det:0"]
    others = {EXIT, *range(len(net.steps))} - set(instant)
    if loop := trapped(_successors(net, instant), others):
        raise InputError(
            f"customers would go round {_stations(net, loop)} for ever, in no time; give one of "
            "those a service time above 0"
        )
    # One who retries without a pause finds the station just as full. Blocking would hold it.
    onward = _successors(net, instant)
    for index, place in enumerate(net.places[step.place] for step in net.steps):
        refuses = (math.isfinite(place.capacity) and not place.blocks) or 1 in place.baulk
        if refuses and not place.lost_to.leaves:
            onward[index] = [x.target for x in net.links[index] if x.share and x.outcome == "lost"]
    if loop := trapped(onward, {EXIT, *range(len(net.steps))} - onward.keys()):
        raise InputError(
            f"a customer who is turned away would go round {_stations(net, loop)} for ever, in no "
            "time; let some leave, or give the pause before a retry a time above 0"
        )


def _successors(net: Topology, steps: Iterable[int]) -> dict[int, list[int]]:
    return {step: [link.target for link in net.links[step] if link.share] for step in steps}


def _stations(net: Topology, steps: Iterable[int]) -> str:
    return in_words(net.names[net.steps[step].place] for step in steps)


def _check_open(net: Topology, class_: int, steps: set[int]) -> None:
    successors = _successors(net, steps)
    # Customers who leave only when a station overflows would fill the network first.
    for step in steps:
        if not any(net.places[net.steps[step].place].baulk):
            links = net.links[step]
            successors[step] = [
                x.target for x in links if x.share and (x.outcome, x.target) != ("lost", EXIT)
            ]
    if stuck := trapped(successors, [EXIT]):
        who = f'customers of class "{net.class_names[class_]}"' if net.classes else "customers"
        raise InputError(
            f"{who} can never leave {_stations(net, stuck)}; let the probabilities of a `to` add "
            "up to less than 1, or make them a closed class with a population"
        )


def _check_closed(net: Topology, class_: int, steps: set[int]) -> None:
    def refuse(cause: str) -> InputError:
        return InputError(cause, "class", net.class_names[class_])

    links = [link for step in steps for link in net.links[step] if link.share]
    # Only those who hold a server can be blocked.
    unblockable = {link.target for link in links if link.outcome != "served"}
    for step in sorted(steps):
        index = net.steps[step].place
        place, where = net.places[index], f'station "{net.names[index]}"'
        exits = {link.outcome for link in net.links[step] if link.share and link.target == EXIT}
        if "served" in exits:
            raise refuse(
                f"is closed, but its customers can leave after {where}; the probabilities of "
                "its `to` there must add up to 1"
            )
        if "abandoned" in exits:
            raise refuse(f"is closed, but those who give up at {where} leave; add an abandoned_to")
        overflows = (not place.blocks or step in unblockable) and _most_at(
            net, index
        ) > place.capacity
        if "lost" in exits and (overflows or any(place.baulk)):
            cure = "" if place.blocks or not overflows else ', or full = "block"'
            raise refuse(f"is closed, but those turned away at {where} leave; add a lost_to{cure}")
    home = net.homes[class_]
    at_home = [step for step in steps if net.steps[step].place == home]
    if stuck := trapped(_successors(net, steps), at_home):
        raise refuse(
            f"its customers can never get back from {_stations(net, stuck)} to where they start, "
            "so a cycle would never end; start it at one of those"
        )


def _most_at(net: Topology, place: int) -> float:
    """How many customers could want to be at a place at once."""
    visitors = [x for x, steps in net.chains.items() if not steps.isdisjoint(net.steps_at[place])]
    return sum(net.classes[class_].population or math.inf for class_ in visitors)
