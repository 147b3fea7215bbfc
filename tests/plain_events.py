"""A slow and obvious simulator of general networks, which imports nothing from mpiqueue.

It reads a job as a dictionary, and follows docs/background/events.md. It has no calendar, heaps or
running totals: at each step it looks at everything, finds the next event, and counts all the timers
down. Laws are "det:K", "discrete:values=A/B/..." or, for a trace, a list.
"""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from types import SimpleNamespace

WORD = 2**64
SERVICE, PATIENCE, ROUTE, CLASS, BALANCE, DISPATCH, BAULK, ORDER = range(8)
SHIFT, END, BREAKDOWN, ARRIVAL, ENTRY, ABANDON = range(6)


class Deadlock(Exception):
    """Its arguments are the time and the stations."""


class TraceEnded(Exception):
    pass


def derive(key, *indexes):
    for index in indexes:
        z = (key + (index + 1) * 0x9E3779B97F4A7C15) % WORD
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
        z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
        key ^= z ^ z >> 31
    return key


def one_of(items, word):
    return items[word * len(items) // WORD]


def by_chance(chances, order, word):
    """A name from a table of probabilities, or None for those left over."""
    total = 0
    for name in sorted(chances, key=order.index):
        total += Fraction(chances[name])
        if word < total * WORD:
            return name
    return None


class Thing(SimpleNamespace):
    __eq__, __hash__ = object.__eq__, object.__hash__


class Simulator:
    """`unit` is the ticks in a unit of time, and `stream(law, number)` iterates over the times of
    one of the vector streams, which have their own tests."""

    def __init__(self, job, replication, unit, stream):
        self.unit, self.key = unit, derive(job["seed"], replication)
        self.stations = {own["name"]: own for own in job["station"]}
        self.classes = {own["name"]: own for own in job.get("class", [{"name": None}])}
        self.now = self.count = self.stamp = 0
        self.last, self.customers, self.turns, self.traces = math.inf, [], Counter(), {}
        #: Every visit and journey that has ended, and the integrals over time. A visit or a
        #: response is (customer, place, outcome, wait, delay, arrival, departure).
        self.visits, self.journeys, self.responses, self.integrals = [], [], [], Counter()
        self.arrivals, self.lengths = Counter(), defaultdict(Counter)

        self.queues = {name: self._queues(i, name) for i, name in enumerate(self.stations)}
        self.all_queues = [queue for queues in self.queues.values() for queue in queues]
        self.servers = [server for queue in self.all_queues for server in queue.servers]
        self.sources = []
        for index, table in enumerate(job.get("source", [])):
            for copy in range(table.get("repeat", 1)):
                address = index << 14 | copy
                gaps = stream(table["arrivals"], 2 << 28 | address if address else 0)
                sizes = stream(table["size"], 3 << 28 | address) if "size" in table else None
                key = derive(self.key, index << 20 | copy)
                source = Thing(table=table, gaps=gaps, sizes=sizes, key=key, sent=0)
                source.left = self._gap(source)
                self.sources.append(source)
        self._populate()
        self.first_services = self._first_services(job, stream)

    def _queues(self, index, name):
        table, queues = self.stations[name], []
        count = float(max(table.get("shifts", [table.get("servers", 1)])))
        for member in range(table.get("repeat", 1)):
            queue = Thing(name=name, table=table, count=count, servers=[], spare=0, rank=0)
            queue.most, queue.count = count, table.get("shifts", [count])[0]
            queue.next_shift = table.get("every", math.inf) * self.unit
            queue.capacity = table.get("capacity", math.inf)
            queue.discipline = table.get("discipline", "fifo")
            for own in range(int(count) if "failure" in table else 0):
                key = derive(self.key, 2 << 40 | index << 20, member * int(count) + own)
                server = Thing(queue=queue, key=key, failures=0, free_since=self._tick())
                self._renew(server)
                queue.servers.append(server)
            queues.append(queue)
        return queues

    def _populate(self):
        groups = [
            (x["start"], name, x["population"]) for name, x in self.classes.items() if "start" in x
        ]
        for name, table in self.stations.items():
            given = table.get("initial", {})
            given = {self._only_open(): given} if isinstance(given, int) else given
            groups += [(name, class_, count) for class_, count in given.items()]
        for name, class_, count in groups:
            origin = (
                1 << 40 | list(self.stations).index(name) << 20 | list(self.classes).index(class_)
            )
            for index in range(count):
                customer = self._new(derive(self.key, origin, index), class_, len(self.customers))
                customer.visit, queues = 1, self.queues[name]
                self._admit(customer, queues[sum(map(self._present, queues)) % len(queues)])
        self.initial = len(self.customers)

    def _first_services(self, job, stream):
        """A station that only the one source feeds draws from the stream that a series would."""
        if "class" in job or len(self.sources) != 1 or any("initial" in x for x in job["station"]):
            return {}
        named = list(self._named(self.sources[0].table, "to", "slots"))
        keys = ("to", "slots", "lost_to", "abandoned_to")
        if len(named) > 1 or any(named[0] in self._named(x, *keys) for x in job["station"]):
            return {}
        law = self.stations[named[0]].get("service")
        if not isinstance(law, str):
            return {}
        return {named[0]: stream(law, list(self.stations).index(named[0]) + 1)}

    @staticmethod
    def _named(table, *keys):
        values = (table.get(key, []) for key in keys)
        return {name for value in values for name in ([value] if isinstance(value, str) else value)}

    def _only_open(self):
        return next(name for name, own in self.classes.items() if "start" not in own)

    def _tick(self):
        self.stamp += 1
        return self.stamp

    # ---- Random times and choices

    def _word(self, customer, purpose):
        return derive(customer.key, 8 * customer.visit + purpose)

    def _time(self, law, word):
        """None if a trace has run out."""
        if isinstance(law, list):
            row = next(self.traces.setdefault(id(law), iter(law)), None)
            return None if row is None else row * self.unit
        values = law.removeprefix("det:").removeprefix("discrete:values=").split("/")
        return one_of(sorted(map(int, values)), word) * self.unit

    def _gap(self, source):
        """With rates, the gap passes on a clock that runs at the rate times the mean gap."""
        gap, table, time = next(source.gaps, math.inf), source.table, self.now
        if "rates" not in table or gap == math.inf:
            return gap
        values = table["arrivals"].removeprefix("det:").removeprefix("discrete:values=").split("/")
        mean, every = Fraction(sum(map(int, values)), len(values)), table["every"] * self.unit
        while True:
            speed = Fraction(table["rates"][time // every % len(table["rates"])]) * mean
            left = every - time % every
            if speed and (ticks := math.floor(gap / speed + Fraction(1, 2))) < left:
                return time + ticks - self.now
            gap, time = max(gap - speed * left, 0), time + left

    def _own(self, customer, name):
        return self.stations[name].get("class", {}).get(customer.class_, {})

    def _times(self, customer, name):
        """The service time and the patience of an arrival. Each uses up a row of any trace."""
        table, own = self.stations[name], self._own(customer, name)
        law = own.get("service", table.get("service"))
        if name in self.first_services:
            service = next(self.first_services[name])
        elif law is None:
            service = round(customer.size * table.get("scale", 1))
        else:
            service = self._time(law, self._word(customer, SERVICE))
        law = own.get(
            "patience", self.classes[customer.class_].get("patience", table.get("patience"))
        )
        if law is None or table.get("servers") == "inf" or table.get("discipline") == "ps":
            return service, math.inf
        return service, self._time(law, self._word(customer, PATIENCE))

    def _route(self, customer, table, key="to"):
        """A station's name, a choice to be made on arrival, or None to leave."""
        if key == "to" and "slots" in table:
            cycle, slots = table.get("cycle", 1) * self.unit, table["slots"]
            return slots[self.now % cycle * len(slots) // cycle]
        to = table.get(key)
        if isinstance(to, dict):
            return by_chance(to, list(self.stations), self._word(customer, ROUTE))
        return (table, key) if isinstance(to, list) else to

    def _choose(self, candidates, rule, choices, load, word, turn):
        if rule == "random":
            return one_of(candidates, word)
        if rule == "round-robin":
            self.turns[turn] += 1
            return candidates[(self.turns[turn] - 1) % len(candidates)]
        if choices and choices < len(candidates):
            drawn = list(candidates)
            for i in range(choices):
                other = one_of(range(i, len(drawn)), derive(word, i))
                drawn[i], drawn[other] = drawn[other], drawn[i]
            return min(drawn[:choices], key=load)
        least = min(map(load, candidates))
        return one_of([x for x in candidates if load(x) == least], word)

    def _dispatch(self, customer):
        name = customer.destination
        if isinstance(name, tuple):
            table, key = name

            def load(name):
                queues = self.queues[name]
                if table["balance"] == "shortest":
                    return sum(map(self._present, queues))
                servers = len(queues) * queues[0].count
                return sum(map(self._work, queues)) // servers if servers else math.inf

            rule, word = table.get("balance", "random"), self._word(customer, BALANCE)
            name = self._choose(
                table[key], rule, table.get("choices"), load, word, (id(table), key)
            )
        table, word = self.stations[name], self._word(customer, DISPATCH)
        rule = table.get("dispatch", "random")
        load = self._present if rule == "shortest" else self._work
        return self._choose(self.queues[name], rule, table.get("choices"), load, word, name)

    # ---- Queues

    def _at(self, queue, *states):
        return [x for x in self.customers if x.queue is queue and (not states or x.state in states)]

    def _present(self, queue):
        return len(self._at(queue))

    def _work(self, queue):
        return max(sum(x.left for x in self._at(queue, "waiting", "served")) - queue.spare, 0)

    def _up(self, queue):
        return sum(x.up for x in self._on_duty(queue)) if queue.servers else queue.count

    def _on_duty(self, queue):
        return queue.servers and queue.servers[: int(queue.count)]

    def _change_shift(self, name):
        for queue in self.queues[name]:
            shifts, every = queue.table["shifts"], queue.table["every"] * self.unit
            before, queue.count = queue.count, shifts[self.now // every % len(shifts)]
            queue.next_shift = every
            for server in self._on_duty(queue)[before:]:
                server.free_since = self._tick()
            self._serve(queue)

    def _running(self, customer):
        if customer.state != "served":
            return False
        if customer.queue.discipline == "ps":
            return self._up(customer.queue) > 0
        return not customer.server or customer.server.up

    def _priority(self, customer):
        return self.classes[customer.class_].get("priority", 0)

    def _serve(self, queue):
        """Start everyone who can."""
        if queue.discipline == "ps":
            sharers = len(self._at(queue, "served", "blocked"))
            queue.spare *= sharers > self._up(queue)
            self._share(queue, 0)
            return
        order = {
            "fifo": lambda x: x.joined,
            "lifo": lambda x: -x.joined,
            "random": lambda x: x.rank,
            "priority": lambda x: (self._priority(x), x.joined),
        }.get(queue.discipline, lambda x: (x.left, x.joined))
        while waiting := self._at(queue, "waiting"):
            first, holders = min(waiting, key=order), self._at(queue, "served", "blocked")
            held = [x.server for x in holders]
            free = [x for x in self._on_duty(queue) if x.up and x not in held]
            if len(holders) < queue.count and (free or not queue.servers):
                self._start(first, min(free, key=lambda x: x.free_since, default=None))
                continue
            preempts = queue.discipline == "srpt" or "preempt" in queue.table
            if not preempts or len(holders) > queue.count:
                return
            worth = self._priority if queue.discipline == "priority" else lambda x: x.left
            running = list(filter(self._running, holders))
            victim = max(running, key=lambda x: (worth(x), x.began), default=None)
            if victim is None or worth(victim) <= worth(first) or not victim.left:
                return
            self._start(first, victim.server)
            victim.state, victim.server = "waiting", None
            if queue.table.get("preempt") == "restart":
                victim.left = victim.service

    def _start(self, customer, server):
        customer.server, customer.queue.rank = server, customer.rank
        customer.state, customer.began = "served", self._tick()
        customer.started, customer.patience = min(customer.started, self.now), math.inf

    def _share(self, queue, span):
        """Give each customer of a shared queue its part of a span of time."""
        sharers, up = self._at(queue, "served", "blocked"), self._up(queue)
        if len(sharers) > up:
            span, queue.spare = divmod(span * int(up) + queue.spare, len(sharers))
        for customer in sharers:
            self._use_server(customer, span)

    def _use_server(self, customer, span):
        name = "busy" if customer.state == "served" else "blocked"
        self.integrals[name, customer.place] += span
        customer.left -= span * (name == "busy")

    # ---- Customers

    def _new(self, key, class_, number):
        customer = Thing(key=key, visit=0, class_=class_, first_class=class_, number=number)
        customer.entered, customer.queue, customer.server, customer.rank = self.now, None, None, 0
        self.customers.append(customer)
        self.arrivals["system", class_] += 1
        return customer

    def _home(self, customer):
        return self.classes[customer.first_class].get("start")

    def _admit(self, customer, queue):
        customer.queue, customer.place = queue, (queue.name, customer.class_)
        customer.state, customer.arrived, customer.started = "joining", self.now, math.inf
        self.arrivals[customer.place] += 1
        if self._home(customer) == queue.name and customer.visit > 1:
            self._respond(customer, "served")

    def _respond(self, customer, outcome):
        place = "system", customer.first_class
        times = self.now - customer.entered, customer.entered, self.now
        self.responses.append((customer.number, place, outcome, 0, *times))

    def _join(self, customer):
        queue = customer.queue
        customer.service, customer.patience = self._times(customer, queue.name)
        if customer.service is None:
            raise TraceEnded
        customer.left, customer.joined, customer.state = customer.service, self._tick(), "waiting"
        customer.rank = queue.rank - math.log1p(-self._word(customer, ORDER) / WORD)
        if queue.discipline == "ps":
            customer.state, customer.started = "served", self.now
        self._serve(queue)
        if customer.patience is None:
            raise TraceEnded

    def _vacate(self, customer, outcome):
        queue, arrived = customer.queue, customer.arrived
        times = (customer.started - arrived, self.now - arrived) if outcome == "served" else (0, 0)
        self.visits.append((customer.number, customer.place, outcome, *times, arrived, self.now))
        if customer.server:
            customer.server.free_since = self._tick()
        customer.queue = customer.server = None
        customer.state = "arriving"
        self._serve(queue)
        if self._home(customer) == queue.name:
            self.journeys.append((("system", customer.first_class), "served"))
            self.arrivals["system", customer.first_class] += 1
            customer.number, customer.entered = self.initial + self.count, self.now
            self.count += 1

    def _send(self, customer, destination, outcome):
        customer.destination, customer.state = destination, "arriving"
        if destination is None:
            self._respond(customer, outcome)
            self.journeys.append((("system", customer.first_class), outcome))
            self.customers.remove(customer)

    def _refusal(self, customer, queue, can_wait):
        present, chances = self._present(queue), queue.table.get("baulk", [0])
        if present >= queue.capacity and not (can_wait and queue.table.get("full") == "block"):
            return "lost"
        chance = Fraction(chances[min(present, len(chances) - 1)])
        return "baulked" if self._word(customer, BAULK) < chance * WORD else None

    def _turn_away(self, customer, queue, outcome):
        place = queue.name, customer.class_
        self._times(customer, queue.name)
        self.arrivals[place] += 1
        self.visits.append((customer.number, place, outcome, 0, 0, self.now, self.now))
        self._send(customer, self._route(customer, queue.table, "lost_to"), outcome)

    def _arrive(self, customer):
        customer.visit += 1
        queue = self._dispatch(customer)
        if outcome := self._refusal(customer, queue, can_wait=False):
            self._turn_away(customer, queue, outcome)
        else:
            self._admit(customer, queue)
            self._join(customer)

    def _enter(self, source):
        class_ = source.table.get("class") or self._only_open()
        customer = self._new(derive(source.key, source.sent), class_, self.initial + self.count)
        self.count, source.sent = self.count + 1, source.sent + 1
        source.left = self._gap(source)
        customer.size = next(source.sizes) if source.sizes else None
        customer.destination = self._route(customer, source.table)
        self._arrive(customer)

    def _end(self, customer, counted):
        queue, own = customer.queue, self._own(customer, customer.queue.name)
        destination = self._route(customer, own if "to" in own or "slots" in own else queue.table)
        become = own.get("become", {})
        if isinstance(become, dict):
            stays = become.get(customer.class_, 0) + 1 - sum(become.values())
            word = self._word(customer, CLASS)
            become = by_chance(become | {customer.class_: stays}, list(self.classes), word)
        customer.class_, customer.left = become, 0
        if self.count >= self.last and self._home(customer) and not counted(customer.number):
            destination = None
        names = destination[0][destination[1]] if isinstance(destination, tuple) else [destination]
        if not any(self.stations.get(name, {}).get("full") == "block" for name in names):
            self._vacate(customer, "served")
            self._send(customer, destination, "served")
            return
        customer.visit, customer.destination = customer.visit + 1, destination
        target = self._dispatch(customer)
        if outcome := self._refusal(customer, target, can_wait=True):
            self._vacate(customer, "served")
            self._turn_away(customer, target, outcome)
        else:
            customer.state, customer.target, customer.blocked = "blocked", target, self._tick()
            self._serve(queue)

    def _let_in(self):
        blocked = lambda: (x for x in self.customers if x.state == "blocked")  # noqa: E731
        while able := [x for x in blocked() if self._present(x.target) < x.target.capacity]:
            customer = min(able, key=lambda x: x.blocked)
            self._vacate(customer, "served")
            self._admit(customer, customer.target)

    def _abandon(self, customer):
        table = customer.queue.table
        self._vacate(customer, "abandoned")
        self._send(customer, self._route(customer, table, "abandoned_to"), "abandoned")

    # ---- Servers that fail

    def _renew(self, server):
        time = self._time(server.queue.table["failure"], derive(server.key, 2 * server.failures))
        server.up, server.left = True, math.inf if time is None else time

    def _fail_or_repair(self, server):
        if server.up:
            word = derive(server.key, 2 * server.failures + 1)
            server.up, server.left = False, self._time(server.queue.table["repair"], word)
            server.failures += 1
            if server.left is None:
                raise TraceEnded
        else:
            self._renew(server)
            server.free_since = self._tick()
            for customer in (x for x in self.customers if x.server is server):
                customer.began = self._tick()
        self._serve(server.queue)

    def _ticking(self, server):
        if not server.up or server.queue.table.get("failure_when") != "busy":
            return True
        served = list(filter(self._running, self._at(server.queue)))
        return any(x.server is server or server.queue.discipline == "ps" for x in served)

    # ---- The clock

    def _events(self, counted):
        """(delay, phase, number, action, whose) for all that could happen next."""
        for x in self.customers:
            if x.state in ("arriving", "joining"):
                yield 0, ARRIVAL, x.number, self._arrive if x.queue is None else self._join, x
            elif x.state == "waiting":
                yield x.patience, ABANDON, x.number, self._abandon, x
            elif self._running(x) and x.queue.discipline != "ps":
                yield x.left, END, x.number, lambda x: self._end(x, counted), x
        for queue in (own for own in self.all_queues if own.discipline == "ps"):
            if running := list(filter(self._running, self._at(queue))):
                x = min(running, key=lambda x: (x.left, x.number))
                sharers, up = len(self._at(queue, "served", "blocked")), int(self._up(queue))
                delay = x.left if sharers <= up else -((queue.spare - x.left * sharers) // up)
                yield max(delay, 0), END, x.number, lambda x: self._end(x, counted), x
        for index, (name, queues) in enumerate(self.queues.items()):
            yield queues[0].next_shift, SHIFT, index, self._change_shift, name
        for index, server in enumerate(self.servers):
            if self._ticking(server):
                yield server.left, BREAKDOWN, index, self._fail_or_repair, server
        for index, source in enumerate(self.sources if self.count < self.last else ()):
            yield source.left, ENTRY, index, self._enter, source

    def _pass(self, span):
        self.now += span
        present = Counter()
        for server in list(filter(self._ticking, self.servers)):
            server.left -= span
            self.integrals["downtime", server.queue.name] += span * (not server.up)
        for source in self.sources:
            source.left -= span
        for queue in self.all_queues:
            queue.next_shift -= span
            self.integrals["duty", queue.name] += span * min(queue.count, 2**31 - 1)
        for x in self.customers:
            self.integrals["area", ("system", x.first_class)] += span
            self.integrals["area", x.place] += span
            present.update([x.place, x.queue.name])
            x.patience -= span
            if x.queue.discipline != "ps" and (x.state == "blocked" or self._running(x)):
                self._use_server(x, span)
        for place, count in present.items():
            self.lengths[place][count] += span
        for queue in (own for own in self.all_queues if own.discipline == "ps"):
            self._share(queue, span)

    def _check_deadlock(self):
        """Strike off the queues that someone can leave, and those that wait for one of them."""
        stuck = {x.queue for x in self.customers if x.state == "blocked"}
        for queue in list(stuck):
            blocked, present = len(self._at(queue, "blocked")), self._at(queue)
            no_server = blocked == queue.most and queue.discipline != "ps"
            may_go = any(x.state == "joining" or x.patience < math.inf for x in present)
            if may_go or not (no_server or blocked == len(present)):
                stuck.remove(queue)
        while free := {
            q for q in stuck if any(x.target not in stuck for x in self._at(q, "blocked"))
        }:
            stuck -= free
        if stuck:
            raise Deadlock(self.now, {queue.name for queue in stuck})

    def run(self, going_on, counted, until=math.inf):
        """Stops just before the time `until`, if it gets that far."""
        while going_on():
            span, _, _, action, whose = min(self._events(counted), key=lambda event: event[:3])
            if self.now + span >= until:
                if until > self.now:
                    self._pass(until - self.now)
                return
            if span:
                self._pass(span)
            action(whose)
            self._let_in()
            self._check_deadlock()
