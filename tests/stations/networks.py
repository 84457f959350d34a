"""Seeded networks of a sender "a" and a receiver "b" that cover every pair of options.

Each is described twice: with sanpf's stations, and for the oracle.
"""

import itertools
import random

from sanpf import LEVEL, parameter
from sanpf.stations import (
    FCFS,
    IS,
    LCFS,
    MAP,
    MMPP,
    PS,
    Buffer,
    Coxian,
    GQueue,
    Priority,
    Queue,
    Retrial,
    Source,
    assemble,
    connect,
)
from tests.stations.customers import Oracle, Place, Stream

ROOM, POPULATION = 2, 3
BUFFERS = ("block", "lose", "skip", "wait")
IN_ORDER = ("queue", *BUFFERS)
# A kind that ends in "+" has no capacity.
WITH_CLASSES = ("ps", "is", "lcfs", "lcfs+", "fcfs", "fcfs+", "preempt", "preempt+", "hol", "hol+")
KINDS = (*IN_ORDER, *WITH_CLASSES, "g", "retrial")
FINITE = (*BUFFERS, "lcfs", "fcfs", "preempt", "hol")
SKIPS = ("skip", "lcfs")
ORDERS = {"ps": "shared", "is": "all", "lcfs": "last", "preempt": "preempt", "hol": "priority"}
ORDERS |= {"retrial": "retry"}

SPEEDS = {
    "fixed": lambda own, other: 1,
    "load": lambda own, other: own**0.5,
    "threshold": lambda own, other: own >= 2,
    "gated": lambda own, other: other < 2,
}
STATION = {
    "stages": ((1, 2), (*IN_ORDER, *WITH_CLASSES)),
    "speed": (tuple(SPEEDS), KINDS),
    "servers": ((1, 2), tuple(k for k in KINDS if k not in ("is", "lcfs", "lcfs+", "g"))),
    "classes": ((1, 2), WITH_CLASSES),
    "patience": ((False, True), IN_ORDER),
    "breakdowns": ((False, True), IN_ORDER),
    "deletions": (("none", "signals", "trigger", "negative"), ("g",)),
}
"""Each option's values, with the default first, and the kinds that have it."""
FACTORS = {
    "a.kind": KINDS,
    "b.kind": KINDS,
    **{f"{name}.{option}": values for name in "ab" for option, (values, _) in STATION.items()},
    "b.speed": ("fixed", "load", "threshold"),  # it is built first, so it cannot read "a"
    "feed": ("closed", "source", "mmpp", "map", "arrivals"),
    "routing": ("forward", "both", "back", "self"),
    "spelling": ("plain", "parameters", "document"),
}


def stands_in(case, name):
    kinds = case[f"{name}.classes"] * case[f"{name}.stages"]
    return case[f"{name}.kind"] == "lcfs+" and kinds > 1


def is_allowed(case):
    """Whether the manual allows it, and its customers are few and do not all drain away."""
    a, b, feed, routing = (case[key] for key in ("a.kind", "b.kind", "feed", "routing"))
    returns = feed == "closed" or routing == "back"
    if feed == "closed" and routing in ("both", "back"):
        return False
    if feed == "map" and not (a in FINITE and b in FINITE):
        return False
    if feed == "arrivals" and a not in ("queue", "g", "retrial"):
        return False
    if feed != "closed" and a in SKIPS and (routing == "self" or (returns and b in SKIPS)):
        return False  # the oracle cannot follow a customer round a cycle in no time
    for name, kind, other, peer in (("a", a, "b", b), ("b", b, "a", a)):
        is_sent = name == "b" or returns
        if any(case[f"{name}.{o}"] != v[0] for o, (v, has) in STATION.items() if kind not in has):
            return False
        deletions = case[f"{name}.deletions"]
        if feed == "closed" and (case[f"{name}.patience"] or deletions in ("signals", "negative")):
            return False
        if deletions == "trigger" and (peer == "wait" or case[f"{other}.deletions"] == "negative"):
            return False
        if kind == "wait" and is_sent and peer not in ("queue", "block", "lose", "wait"):
            return False
        if kind == "wait" and returns and peer in ("block", "lose"):
            return False
        is_bcmp = peer in ("ps", "is") and case["a.speed"] == case["b.speed"] == "fixed"
        if stands_in(case, name) and not (feed == "closed" and is_bcmp):
            return False
        if kind == "fcfs+" and case[f"{name}.classes"] == 2:
            senders = is_sent * case[f"{other}.classes"] + (case[f"{other}.deletions"] == "trigger")
            senders += (routing == "both") if name == "b" else 1 + (routing == "self")
            if senders > 1:
                return False
    starts_empty = a in ("g", "retrial") or (a == "fcfs+" and case["a.stages"] > 1)
    return not (feed == "closed" and starts_empty)


def pairs_of(case):
    return set(itertools.combinations(case.items(), 2))


def covering(seed):
    """Cases in which every pair of options occurs that any allowed case was found to have."""
    draw, covered, cases = random.Random(seed), set(), []

    def completed(pair):
        case = dict(pair)
        for name in "ab":
            needs = [
                has for o, (v, has) in STATION.items() if case.get(f"{name}.{o}", v[0]) != v[0]
            ]
            kinds = [kind for kind in KINDS if all(kind in has for has in needs)]
            kind = case.setdefault(f"{name}.kind", draw.choice(kinds or KINDS))
            if kind not in kinds:
                return None
            case |= {f"{name}.{o}": v[0] for o, (v, has) in STATION.items() if kind not in has}
        return {key: case[key] if key in case else draw.choice(v) for key, v in FACTORS.items()}

    for first, second in itertools.combinations(FACTORS, 2):
        for pair in itertools.product(*([(f, v) for v in FACTORS[f]] for f in (first, second))):
            if pair in covered:
                continue
            tries = itertools.takewhile(bool, (completed(pair) for _ in range(300)))
            if found := list(itertools.islice(filter(is_allowed, tries), 5)):
                cases.append(max(found, key=lambda case: len(pairs_of(case) - covered)))
                covered |= pairs_of(cases[-1])
    return cases


class Twins:
    """The `network` and the `oracle` of a case.

    Spelt with parameters, the network is built at other values, and `values` are the right ones.
    """

    def __init__(self, case, seed):
        self.case, self.draw, self.values = case, random.Random(seed), {}
        self.places, self.streams, self.routes = {}, {}, {}
        self.stations, self.connections = {}, []
        self.add_station("b", "a")
        self.add_station("a", "b")
        self.add_routes()
        self.network = assemble([self.stations["a"], self.stations["b"], *self.connections])
        self.oracle = Oracle(self.places, self.streams, self.routes)

    def number(self, value, before):
        if self.case["spelling"] != "parameters":
            return value
        name = f"p{len(self.values)}"
        self.values[name] = value
        return parameter(name, before)

    def rate(self):
        return round(self.draw.uniform(0.6, 3), 2)

    def add_station(self, name, other):
        option = {key[2:]: value for key, value in self.case.items() if key[:2] == f"{name}."}
        kind, servers, speed = option["kind"], option["servers"], SPEEDS[option["speed"]]
        jobs = [None] if option["classes"] == 1 else ["x", "y"]
        stages = {
            job: [(self.rate(), 0.7)] * (option["stages"] - 1) + [(self.rate(), 0)] for job in jobs
        }
        place = self.places[name] = Place(
            ORDERS.get(kind.rstrip("+"), "first"),
            stages,
            servers,
            ROOM if kind in FINITE else None,
            kind if kind in BUFFERS else "skip" if kind == "lcfs" else "lose",
            lambda present: speed(present[name], present[other]),
        )
        factor = speed(LEVEL, self.stations[other].count() if other in self.stations else 0)
        services = {}
        for job, own in stages.items():
            rates = [self.number(rate, self.draw.choice([0, 1])) * factor for rate, _ in own]
            services[job] = Coxian(rates, [self.number(0.7, 1)]) if own[1:] else rates[0]
        service, more = services.get(None, services), {}
        if self.case["feed"] == "closed" and name == "a":
            held = ROOM if kind in FINITE else POPULATION
            place.customers = {None: held} if None in jobs else {"x": 1, "y": held - 1}
            more["customers"] = place.customers.get(None, place.customers)
        if option["patience"]:
            more["patience"] = place.patience = self.rate()
        if option["breakdowns"]:
            wear, repair = 0.2 * (option["speed"] == "load"), self.rate()
            place.breakdowns = (lambda present: 0.4 + wear * present[name], repair)
            more["breakdowns"] = (0.4 + wear * LEVEL if wear else 0.4, repair)
        if option["deletions"] in ("signals", "trigger"):
            place.signals = self.rate()
            more["signals"] = self.number(place.signals, 0)
        if self.case["feed"] == "arrivals" and name == "a":
            rate = self.rate()
            more["arrivals"] = self.number(rate, 0) * (
                LEVEL + self.stations["b"].count() < POPULATION
            )
            self.streams["outside"] = Stream([(0, 0, rate, True)], has_room)
            self.routes["outside", None] = [("a", None, 1)]
        match kind.rstrip("+"):
            case "queue":
                station = Queue(name, service, servers, **more)
            case "ps":
                station = PS(name, service, servers, **more)
            case "is":
                station = IS(name, service, **more)
            case "lcfs":
                station = LCFS(name, service, place.capacity, **more)
            case "fcfs":
                station = FCFS(name, service, servers, capacity=place.capacity, **more)
            case "preempt" | "hol":
                more |= {"preemptive": place.order == "preempt", "capacity": place.capacity}
                station = Priority(name, service, servers, **more)
            case "g":
                station = GQueue(name, service, **more)
            case "retrial":
                place.retry = self.rate()
                station = Retrial(name, service, place.retry, servers, **more)
            case _:
                station = Buffer(name, service, ROOM, servers, full=kind, **more)
        self.stations[name] = station

    def add_source(self):
        feed, first, second = self.case["feed"], self.rate(), self.rate()
        is_finite = all(place.capacity for place in self.places.values())
        room = 1 if is_finite else has_room({n: s.count() for n, s in self.stations.items()})
        if feed == "source":
            source, moves = Source("in", self.number(first, 0) * room), [(0, 0, first, True)]
        elif feed == "mmpp":
            source = MMPP("in", [first * room, second * room], [[0, 0.5], [0.8, 0]])
            moves = [(0, 0, first, True), (1, 1, second, True)]
            moves += [(0, 1, 0.5, False), (1, 0, 0.8, False)]
        else:
            source = MAP("in", [[0, first], [0, 0]], [[0.3, 0], [second, 0]])
            moves = [(0, 1, first, False), (0, 0, 0.3, True), (1, 0, second, True)]
        self.stations["in"] = source
        self.streams["in"] = Stream(moves) if is_finite else Stream(moves, has_room)

    def join(self, sender, receiver, chance, outputs=None, inputs=None):
        """Each output goes to each input, so customers change their class."""
        inputs = inputs or list(self.places[receiver].stages)
        for output in outputs or self.places[sender].stages:
            shares = [1] if len(inputs) == 1 else self.draw.choice([(0.25, 0.75), (0.6, 0.4)])
            for port, share in zip(inputs, shares, strict=True):
                self.routes.setdefault((sender, output), []).append(
                    (receiver, port, chance * share)
                )
                self.connections.append(
                    connect(
                        self.stations[sender][output or "departure"],
                        self.stations[receiver][port or "arrival"],
                        self.number(chance * share, 0.1),
                    )
                )

    def add_routes(self):
        feed, routing = self.case["feed"], self.case["routing"]
        again = 0.3 * (routing == "self")
        self.join("a", "b", 1 - again if feed == "closed" else 0.55)
        if again:
            self.join("a", "a", again)
        if feed == "closed" or routing == "back":
            self.join("b", "a", 1 if feed == "closed" else 0.4)
        if feed in ("source", "mmpp", "map"):
            self.add_source()
            self.join("in", "a", 0.7 if routing == "both" else 1, [None])
            if routing == "both":
                self.join("in", "b", 0.3, [None])
        for name, other in ("ab", "ba"):
            if self.case[f"{name}.deletions"] == "trigger":
                self.join(name, other, 1 if feed == "closed" else 0.8, ["deleted"])
            if self.case[f"{name}.deletions"] == "negative":
                self.join(other, name, 0.1, inputs=["negative"])


def has_room(present):
    """Arrivals stop at a few customers, so that the oracle can list the states."""
    return present["a"] + present["b"] < POPULATION
