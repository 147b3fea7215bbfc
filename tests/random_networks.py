"""Small random jobs with chosen features. Times are 0 to 3, so that ties are everywhere."""

import random

NAMES = ["a", "b", "c"]
FEATURES = {}


def feature(change):
    FEATURES[change.__name__] = change
    return change


def law(rng):
    return rng.choice(
        [
            "det:1",
            "det:2",
            "discrete:values=0/1/2/3",
            "discrete:values=0/2",
            "discrete:values=1/2/3",
        ]
    )


def slow_law(rng):
    return rng.choice(["det:3", "discrete:values=0/2/5/9", "discrete:values=1/4/7"])


def trace(rng, rows=3000):
    return [1, *rng.choices(range(4), k=rows - 1)]


def job_with(features, seed):
    """A line of three stations, with each feature at the middle one, and here and there."""
    rng = random.Random(f"{features} {seed}")
    stations = [
        {"name": name, "service": law(rng), "servers": rng.choice([1, 1, 2, 3])} for name in NAMES
    ]
    stations[0]["to"], stations[1]["to"] = "b", "c"
    job = {"seed": seed, "station": stations, "source": [{"arrivals": law(rng), "to": "a"}]}
    for name in sorted(features, key=list(FEATURES).index):
        for station in stations:
            if station["name"] == "b" or rng.random() < 0.3:
                FEATURES[name](job, station, rng)
    for source in job.get("source", []) if "sizes" in features else ():
        source["size"] = law(rng)
    for station in stations:
        if "capacity" in station and station["servers"] != "inf":
            station["capacity"] += max(station.get("shifts", [station["servers"]])) - 1
        if "shifts" in station:
            del station["servers"]
    return job


def with_classes(job, rng):
    if "class" not in job:
        job["class"] = [{"name": name, "priority": rng.randrange(3)} for name in "xyz"]
        for source in job["source"]:
            source["class"] = "x"
        job["source"] += [
            {"arrivals": slow_law(rng), "to": rng.choice("ab"), "class": name} for name in "yz"
        ]


def own_table(station, name):
    return station.setdefault("class", {}).setdefault(name, {})


@feature
def feedback(job, station, rng):
    onward = {station["to"]: 0.5} if "to" in station else {}
    station["to"] = {rng.choice(NAMES[: NAMES.index(station["name"]) + 1]): 0.25} | onward


@feature
def sources(job, station, rng):
    job["source"].append({"arrivals": slow_law(rng), "to": {"a": 0.5, "b": 0.5}, "repeat": 2})


@feature
def slots(job, station, rng):
    sender = station if station["name"] == "a" else job["source"][0]
    sender.pop("to", None)
    sender |= {"slots": ["b", "c", "b"] if sender is station else ["a", "b"], "cycle": 3}


@feature
def balance(job, station, rng):
    sender = job["station"][0] if rng.random() < 0.6 else job["source"][0]
    for key in ("slots", "cycle", "choices"):
        sender.pop(key, None)
    sender["to"] = rng.sample(
        NAMES if "arrivals" in sender else ["b", "c"], 2 + ("arrivals" in sender)
    )
    sender["balance"] = rng.choice(["random", "round-robin", "shortest", "least-work"])
    if sender["balance"] in ("shortest", "least-work") and rng.random() < 0.4:
        sender["choices"] = 2


@feature
def sizes(job, station, rng):
    station.pop("service")
    station["scale"] = rng.choice([0.5, 1, 2])


@feature
def classes(job, station, rng):
    with_classes(job, rng)
    if station["name"] != "a":
        own_table(station, "x")["service"] = law(rng)
        own_table(station, "y")["to"] = {"c": 0.25}


@feature
def become(job, station, rng):
    with_classes(job, rng)
    own_table(station, "x")["become"] = rng.choice(["y", {"y": 0.25, "z": 0.5}])


@feature
def closed(job, station, rng):
    if station["name"] != "b":
        return
    job.setdefault("class", [{"name": "x", "priority": 1}])
    own = {"name": "w", "priority": rng.randrange(3), "start": rng.choice("abc")}
    job["class"].append(own | {"population": rng.randint(1, 4)})
    for other, to in zip(job["station"], ["b", {"a": 0.25, "c": 0.75}, "a"], strict=True):
        own_table(other, "w").update(to=to, service=law(rng))
    if len(job["class"]) == 2 and rng.random() < 0.5:
        del job["source"], job["class"][0]


@feature
def unlimited(job, station, rng):
    station["servers"] = "inf"


for _name in ("lifo", "random", "ps", "sjf", "srpt"):
    FEATURES[_name] = lambda job, station, rng, name=_name: station.update(discipline=name)


@feature
def priority(job, station, rng):
    with_classes(job, rng)
    station["discipline"] = "priority"


@feature
def resume(job, station, rng):
    priority(job, station, rng)
    station["preempt"] = "resume"


@feature
def restart(job, station, rng):
    priority(job, station, rng)
    station["preempt"] = "restart"


@feature
def initial(job, station, rng):
    station["initial"] = {"x": rng.randint(1, 3)} if "class" in job else rng.randint(1, 3)


def divert(job, station, key, rng):
    """Closed classes must have somewhere to go."""
    if any("start" in own for own in job.get("class", [])):
        station[key] = rng.choice([name for name in NAMES if name != station["name"]])


@feature
def lose(job, station, rng):
    station["capacity"] = rng.randint(1, 3)
    divert(job, station, "lost_to", rng)


@feature
def block(job, station, rng):
    # Blocking shows at the station before, so the last one should often do it too.
    for own in [station, *job["station"][2:] * rng.randrange(2)]:
        own |= {"capacity": rng.randint(1, 3), "full": "block"}


@feature
def blocking_cycle(job, station, rng):
    job["station"][2]["to"] = rng.choice([{"a": 0.25}, {"b": 0.25}, {"a": 0.25, "c": 0.25}])
    for own in job["station"]:
        own |= {"capacity": rng.randint(1, 3), "full": "block"}


@feature
def baulk(job, station, rng):
    station["baulk"] = rng.choice([[0, 0.25, 0.5, 1], [0.25], [0, 0, 0.75]])
    divert(job, station, "lost_to", rng)


@feature
def overflow(job, station, rng):
    station.setdefault("capacity", rng.randint(1, 3))
    station["lost_to"] = rng.choice(["c", {"a": 0.5}, {"b": 0.25, "c": 0.25}, ["a", "c"]])


@feature
def patience(job, station, rng):
    station["patience"] = law(rng)
    if "class" in job and rng.random() < 0.5:
        rng.choice([job["class"][0], own_table(station, job["class"][0]["name"])])["patience"] = (
            law(rng)
        )
    divert(job, station, "abandoned_to", rng)


@feature
def retries(job, station, rng):
    station |= {"patience": law(rng), "abandoned_to": rng.choice(["c", {"a": 0.25, "b": 0.25}])}


@feature
def failures(job, station, rng):
    station |= {"failure": slow_law(rng), "repair": law(rng)}


@feature
def wear(job, station, rng):
    station |= {"failure": slow_law(rng), "repair": law(rng), "failure_when": "busy"}


@feature
def pool(job, station, rng):
    station |= {"repeat": rng.randint(2, 4), "dispatch": rng.choice(["random", "round-robin"])}


@feature
def shortest(job, station, rng, rule="shortest"):
    station |= {
        "repeat": rng.randint(2, 5),
        "dispatch": rule,
        "servers": rng.choice([1, station["servers"]]),
    }
    if rng.random() < 0.3:
        station["choices"] = 2


@feature
def least_work(job, station, rng):
    shortest(job, station, rng, "least-work")


@feature
def shifts(job, station, rng):
    if station["servers"] != "inf":
        station["shifts"] = rng.sample([0, station["servers"], rng.randint(0, 3)], 3)
        station["every"] = rng.randint(1, 3)


@feature
def rates(job, station, rng):
    for source in job.get("source", [])[:2]:
        # With these means and rates no arrival falls between ticks.
        source["arrivals"] = rng.choice(["det:2", "discrete:values=0/2", "discrete:values=1/2/3"])
        source |= {"rates": rng.sample([0, 0.5, 1, 0.25], 3), "every": rng.randint(1, 4)}


@feature
def traces(job, station, rng):
    for key in {"service", "patience", "failure", "repair"} & station.keys():
        station[key] = trace(rng, rng.choice([5, 3000]) if key == "failure" else 3000)


#: One network with most features at once, and continuous laws.
BUSY = {
    "class_": [
        {"name": "x", "priority": 1},
        {"name": "y", "priority": 2, "population": 5, "start": "b"},
    ],
    "arrivals": "h2:2,scv=3",
    "station": [
        {"name": "a", "service": "lognormal:0.5,scv=2", "repeat": 2, "dispatch": "least-work"}
        | {"discipline": "ps", "to": "b", "failure": "exp:20", "repair": "erlang:1,k=2"},
        {"name": "b", "service": "exp:1", "servers": 2, "discipline": "priority"}
        | {"preempt": "restart", "to": {"a": 0.3}, "class": {"y": {"to": "a"}}},
    ],
}


#: A day with varying demand, a closed period, impatience and feedback.
DAY = {
    "source": {"rates": [2, 5, 0, 3], "every": 10},
    "station": [
        {"name": "a", "service": "exp:1", "patience": "exp:4", "to": "b"}
        | {"shifts": [3, 5, 0, 4], "every": 10},
        {"name": "b", "service": "gamma:0.15,scv=0.5", "to": {"a": 0.1}},
    ],
    "until": 40,
    "window": 10,
    "within": 0.5,
}
