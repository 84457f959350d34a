"""Documents as a client would write them."""

from itertools import pairwise


def document(**sections):
    return {"format": "sanpf", "version": 1, **sections}


def line(arrivals=1, services=(2, 4)):
    """Queues in a row. Each is an M/M/1, by Burke's theorem."""
    names = ["in", *(f"q{k}" for k in range(len(services)))]
    queues = [{"name": f"q{k}", "type": "Queue", "rate": mu} for k, mu in enumerate(services)]
    return document(
        parameters={"lam": arrivals},
        stations=[{"name": "in", "type": "Source", "rate": "lam"}, *queues],
        connections=[{"from": a, "to": b} for a, b in pairwise(names)],
    )


def trigger(room="naturals"):
    """The tutorial's Domino."""

    def queue(name, arrivals, service, states="naturals"):
        moves = [{"rate": arrivals, "shift": 1}, {"rate": service, "shift": -1}]
        return {"name": name, "states": states, "moves": moves}

    steps = [
        {"automaton": "a", "moves": [{"rate": 1.6, "shift": -1}]},
        {"automaton": "b", "moves": [{"shift": -1}]},
        {"automaton": "c", "moves": [{"shift": 1}]},
    ]
    return document(
        automata=[queue("a", 1, 2.4), queue("b", 1, 3, room), queue("c", 0, 4)],
        synchronisations=[{"type": "domino", "name": "move", "steps": steps}],
    )


ENDLESS = {"model": line(), "parameters": {"lam": [k / 1e5 for k in range(1, 100_000)]}}
"""A sweep that no test waits for."""
