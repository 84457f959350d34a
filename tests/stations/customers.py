"""An oracle for stations that follows each customer, written from docs/stations.md.

It imports nothing from sanpf. A state lists the customers of each station in their order of
arrival, so it is finite only if their number is.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components


@dataclass
class Place:
    """A station. `stages` has, by class, each stage's rate and its chance to go on.

    `speed` multiplies the rates, and is a function of the customers present, by station.
    """

    order: str  # "first", "last", "shared", "all", "preempt", "priority" or "retry"
    stages: dict
    servers: int = 1
    capacity: int | None = None
    full: str = "lose"
    speed: Callable = lambda present: 1
    patience: float | None = None
    breakdowns: tuple | None = None
    retry: float = 0
    signals: float = 0
    customers: dict = field(default_factory=dict)


@dataclass
class Stream:
    """A source: (phase, next phase, rate, whether a customer comes), and a factor on arrivals."""

    moves: list
    speed: Callable = lambda present: 1


class Customer(NamedTuple):
    job: str | None
    stage: int = 0
    has_server: bool = False


class State(NamedTuple):
    """`held` lists (sender, target) for the served who wait for room, the oldest first."""

    lines: tuple
    phases: tuple
    down: frozenset = frozenset()
    held: tuple = ()


class Oracle:
    """The long-run means of a network, from its start.

    `routes` gives (station, input, chance) by (station, output). A port is a class, which may be
    None, or "deleted" or "negative". `means` is by (quantity, station, class).
    """

    def __init__(self, places, streams, routes):
        self.places, self.streams, self.routes = places, streams, routes
        self.index = {name: k for k, name in enumerate(places)}
        state = State(((),) * len(places), (0,) * len(streams))
        for name, place in places.items():
            line = [Customer(job) for job, n in place.customers.items() for _ in range(n)]
            state = self.with_line(state, name, sorted(line, key=lambda c: self.rank(name, c)))
        self.states, number, arcs, rewards = [state], {state: 0}, [], []
        for source, state in enumerate(self.states):
            rewards.append(self.occupancy(state))
            for rate, target, events in self.moves(state):
                if not rate:
                    continue
                if target not in number:
                    number[target] = len(self.states)
                    self.states.append(target)
                arcs.append((source, number[target], rate))
                for event in events:
                    rewards[-1][event] += rate
        rates = np.zeros((len(number),) * 2)
        for source, target, rate in arcs:
            rates[source, target] += rate * (source != target)
        self.means = Counter()
        for chance, reward in zip(limit(rates), rewards, strict=True):
            self.means.update({key: chance * value for key, value in reward.items()})

    def total(self, quantity, name=None, job=None):
        """The sum of a mean over all stations and classes, but for those given."""
        return sum(
            value
            for (what, where, whose), value in self.means.items()
            if what == quantity and name in (None, where) and job in (None, whose)
        )

    def rank(self, name, customer):
        return list(self.places[name].stages).index(customer.job)

    def line(self, state, name):
        return state.lines[self.index[name]]

    def free(self, state, name):
        """The servers that no served customer keeps."""
        return self.places[name].servers - sum(sender == name for sender, _ in state.held)

    def present(self, state):
        kept = Counter(sender for sender, _ in state.held)
        return {name: len(self.line(state, name)) + kept[name] for name in self.places}

    def with_line(self, state, name, line):
        place, line, k = self.places[name], list(line), self.index[name]
        if place.order in ("preempt", "priority"):
            line.sort(key=lambda customer: (not customer.has_server, self.rank(name, customer)))
        if place.order == "priority":
            line[: place.servers] = [c._replace(has_server=True) for c in line[: place.servers]]
        if place.order in ("shared", "all", "retry"):  # their order means nothing
            line.sort(key=str)
        return state._replace(lines=(*state.lines[:k], tuple(line), *state.lines[k + 1 :]))

    def shares(self, state, name):
        """The share of a server that each customer has."""
        place, line = self.places[name], self.line(state, name)
        match place.order:
            case "first" | "preempt":
                return [int(k < self.free(state, name)) for k in range(len(line))]
            case "last":
                return [int(k == len(line) - 1) for k in range(len(line))]
            case "shared":
                return [min(1, place.servers / len(line)) for _ in line]
            case "all":
                return [1] * len(line)
        return [int(customer.has_server) for customer in line]

    def speed(self, state, name):
        return 0 if name in state.down else self.places[name].speed(self.present(state))

    def occupancy(self, state):
        found = Counter()
        for name, place in self.places.items():
            for customer, share in zip(
                self.line(state, name), self.shares(state, name), strict=True
            ):
                rate = place.stages[customer.job][customer.stage][0] * self.speed(state, name)
                found["present", name, customer.job] += 1
                found["serving", name, customer.job] += share * (rate > 0)
                found["waiting", name, customer.job] += 1 - share * (rate > 0)
        for sender, _ in state.held:
            found.update([("present", sender, None), ("waiting", sender, None)])
        return found

    def moves(self, state):
        """Each move's rate, its target, and the events that it counts for."""
        for k, (name, stream) in enumerate(self.streams.items()):
            for phase, following, rate, brings in stream.moves:
                if phase != state.phases[k]:
                    continue
                moved = state._replace(
                    phases=(*state.phases[:k], following, *state.phases[k + 1 :])
                )
                if not brings:
                    yield rate, moved, []
                    continue
                rate *= stream.speed(self.present(state))
                for chance, after, events in self.send(moved, name, None, from_source=True):
                    yield rate * chance, after or moved, events if after else []
        for name in self.places:
            yield from self.moves_at(state, name)

    def moves_at(self, state, name):
        place, line = self.places[name], self.line(state, name)

        def replaced(k, *customer):
            return self.with_line(state, name, (*line[:k], *customer, *line[k + 1 :]))

        if place.breakdowns:
            rate = place.breakdowns[name in state.down]
            rate = rate(self.present(state)) if callable(rate) else rate
            yield rate, state._replace(down=state.down ^ {name}), []
        for chance, after, events in self.delete(state, name) if place.signals else ():
            yield place.signals * chance, after or state, events if after else []
        for k, (customer, share) in enumerate(zip(line, self.shares(state, name), strict=True)):
            job = customer.job
            if not share:
                if place.patience:
                    after, events = self.pass_room(replaced(k), name)
                    yield 1 / place.patience, after, [("removed", name, job), *events]
                if place.retry and sum(c.has_server for c in line) < place.servers:
                    yield place.retry, replaced(k, customer._replace(has_server=True)), []
                continue
            rate, proceed = place.stages[job][customer.stage]
            rate *= share * self.speed(state, name)
            if proceed:
                yield rate * proceed, replaced(k, customer._replace(stage=customer.stage + 1)), []
            ended = ("ended", name, job)
            for chance, after, events in self.send(replaced(k), name, job):
                if after is None:  # it is served again
                    after, events = replaced(k, customer._replace(stage=0)), []
                elif len(after.held) == len(state.held):
                    after, more = self.pass_room(after, name)
                    events = [("served", name, job), *events, *more]
                yield rate * (1 - proceed) * chance, after, [ended, *events]

    def pass_room(self, state, name):
        """If a station has room, the one who has waited longest for it comes in."""
        waiting = [k for k, (_, target) in enumerate(state.held) if target == name]
        if not waiting or self.present(state)[name] == self.places[name].capacity:
            return state, []
        k, sender = waiting[0], state.held[waiting[0]][0]
        state = state._replace(held=state.held[:k] + state.held[k + 1 :])
        state = self.with_line(state, name, [*self.line(state, name), Customer(None)])
        state, more = self.pass_room(state, sender)
        return state, [("served", sender, None), ("admitted", name, None), *more]

    def send(self, state, sender, output, from_source=False):
        """Each outcome's chance, state and events. The state is None if the move is blocked."""
        routes = self.routes.get((sender, output), [])
        if (left := 1 - sum(chance for _, _, chance in routes)) > 1e-12:
            leaves = sender in self.places and output != "deleted"
            yield left, state, [("exits", sender, output)] * leaves
        for name, port, chance in routes:
            if port == "negative":
                outcomes = self.delete(state, name)
            else:
                outcomes = self.arrive(state, name, port, sender, from_source)
            entering = [("offered", name, port)] * (sender in self.streams and port != "negative")
            for share, after, events in outcomes:
                ends = [("exits", sender, output)] * (port == "negative" and sender in self.places)
                yield chance * share, after, [*entering, *ends, *events]

    def arrive(self, state, name, job, sender, from_source):
        place, line = self.places[name], self.line(state, name)
        refused = ("refused", name, job)
        if self.present(state)[name] != place.capacity:
            seizes = place.order == "retry" and sum(c.has_server for c in line) < place.servers
            joined = self.with_line(state, name, [*line, Customer(job, 0, seizes)])
            yield 1, joined, [("admitted", name, job)]
        elif place.full == "skip" and (name, job) in self.routes:
            for chance, after, events in self.send(state, name, job, from_source):
                yield chance, after, [refused, *events]
        elif place.full in ("lose", "skip") or from_source:
            yield 1, state, [refused] + [("turned away", name, job)] * from_source
        elif place.full == "wait":
            yield 1, state._replace(held=(*state.held, (sender, name))), []
        else:
            yield 1, None, []

    def delete(self, state, name):
        if not (line := self.line(state, name)):
            yield 1, state, []
            return
        for chance, after, events in self.send(
            self.with_line(state, name, line[:-1]), name, "deleted"
        ):
            yield chance, after, [("removed", name, None), *events]

    @property
    def has_deadlock(self):
        """Whether stations come to keep all their servers for each other, with no way out."""

        def stuck(state, name):
            place = self.places[name]
            may_give_up = place.patience and self.line(state, name)
            is_kept = not self.free(state, name) or not self.line(state, name)
            return any(sender == name for sender, _ in state.held) and is_kept and not may_give_up

        return any(
            state.held and all(stuck(state, target) for _, target in state.held)
            for state in self.states
        )


def limit(rates):
    """The law in the long run from state 0, of a chain that need not be irreducible."""
    _, labels = connected_components(rates > 0, connection="strong")
    sources, targets = np.nonzero(rates)
    passing = np.isin(labels, labels[sources[labels[sources] != labels[targets]]])
    generator = rates - np.diag(rates.sum(axis=1))
    entering = np.eye(1, len(rates))[0]
    if passing.any():
        stays = np.linalg.solve(-generator[passing][:, passing].T, entering[passing])
        entering = stays @ rates[passing]
    law = np.zeros(len(rates))
    for label in set(labels[~passing]):
        inside = labels == label
        balance = generator[inside][:, inside].T
        balance[0] = 1
        law[inside] = entering[inside].sum() * np.linalg.solve(balance, np.eye(1, len(balance))[0])
    return law
