"""Mean value analysis in fractions, and random ``.jmva`` files. It shares nothing with sanpf."""

import functools
import math
from fractions import Fraction
from typing import NamedTuple


class Place(NamedTuple):
    """`servers` is None at a delay. With n present, times are multiplied by ``stretch[n - 1]``."""

    name: str
    servers: int | None
    times: dict
    visits: dict
    stretch: tuple = ()

    def speed(self, n):
        busy = n if self.servers is None else min(n, self.servers)
        return Fraction(busy) / (self.stretch[min(n, len(self.stretch)) - 1] if self.stretch else 1)

    def demand(self, job):
        return Fraction(self.times[job]) * Fraction(self.visits[job])


def written(closed, opened, places, references=None, extra=""):
    classes = [f'<closedclass name="{job}" population="{n}"/>' for job, n in closed.items()]
    classes += [f'<openclass name="{job}" rate="{float(x)}"/>' for job, x in opened.items()]
    stations = []
    for place in places:
        tag = "ldstation" if place.stretch else "listation" if place.servers else "delaystation"
        inner = "servicetimes" if place.stretch else "servicetime"
        times = "".join(
            f'<{inner} customerclass="{job}">'
            f"{';'.join(str(float(time * k)) for k in place.stretch or [1])}</{inner}>"
            for job, time in place.times.items()
        )
        visits = "".join(
            f'<visit customerclass="{job}">{float(v)}</visit>' for job, v in place.visits.items()
        )
        servers = f' servers="{place.servers}"' if place.servers else ""
        stations.append(
            f'<{tag} name="{place.name}"{servers}>\n<servicetimes>{times}</servicetimes>\n'
            f"<visits>{visits}</visits>\n</{tag}>\n"
        )
    named = "".join(f'<Class name="{c}" refStation="{s}"/>' for c, s in (references or {}).items())
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<model><parameters>\n'
        f'<classes number="{len(classes)}">{"".join(classes)}</classes>\n'
        f'<stations number="{len(stations)}">\n{"".join(stations)}</stations>\n'
        f"<ReferenceStation>{named}</ReferenceStation></parameters>\n{extra}</model>\n"
    )


def analysed(closed, opened, places, references=None):
    """Each result by name. Open classes are summed out, which changes each station's speeds."""
    jobs, depth = list(closed), 120 if opened else 1
    loads = [float(sum(x * place.demand(job) for job, x in opened.items())) for place in places]

    @functools.cache
    def open_weights(i, n):
        """With n closed customers at station i, the weights of 0, 1, ... open ones."""
        weights = [math.prod(1 / float(places[i].speed(j)) for j in range(1, n + 1))]
        for k in range(1, depth):
            weights.append(weights[-1] * loads[i] * (n + k) / k / float(places[i].speed(n + k)))
        return weights

    def slowness(i, n):
        return Fraction(sum(open_weights(i, n))) / Fraction(sum(open_weights(i, n - 1)))

    @functools.cache
    def step(population):
        """Throughputs, and by station and class the chance of n, weighed by the class's share."""
        total, flows, shares = sum(population), {}, {}
        for c, job in enumerate(jobs):
            if population[c]:
                fewer = step(tuple(n - (k == c) for k, n in enumerate(population)))[2]
                terms = [
                    {
                        n: p.demand(job) * slowness(i, n) * fewer[i][n - 1]
                        for n in range(1, total + 1)
                    }
                    for i, p in enumerate(places)
                ]
                flows[job] = population[c] / sum(n * t for row in terms for n, t in row.items())
                shares[job] = [{n: flows[job] * t for n, t in row.items()} for row in terms]
        laws = [
            [sum(share[i][n] for share in shares.values()) for n in range(1, total + 1)]
            for i in range(len(places))
        ]
        return flows, shares, [[1 - sum(law), *law] for law in laws]

    flows, shares, laws = step(tuple(closed.values()))
    flows, found = flows | opened, {}
    for i, place in enumerate(places):

        def mean(function, law, i=i):
            return sum(
                float(chance)
                * sum(w * function(n, k) for k, w in enumerate(weights))
                / sum(weights)
                for n, chance in law
                for weights in [open_weights(i, n)]
            )

        def share(n, k, servers=place.servers or math.inf):
            return min(n + k, servers) / max(n + k, 1)

        for job, flow in flows.items():
            if job in closed:
                count = mean(lambda n, k: n, shares[job][i].items())
                busy = mean(lambda n, k: n * share(n, k), shares[job][i].items())
            else:
                part = float(flow * place.demand(job)) / (loads[i] or 1)
                count = part * mean(lambda n, k: k, enumerate(laws[i]))
                busy = part * mean(lambda n, k: k * share(n, k), enumerate(laws[i]))
            pair = f"({place.name}, {job})"
            found[f"customers{pair}"], found[f"utilisation{pair}"] = count, busy
            found[f"throughput{pair}"] = float(flow * place.visits[job])
            found[f"residence_time{pair}"] = count / float(flow)
    for job, flow in flows.items():
        reference = (references or {}).get(job, places[0].name)
        found[f"throughput({job})"] = (
            found[f"throughput({reference}, {job})"] if job in closed else float(flow)
        )
        present = sum(found[f"customers({place.name}, {job})"] for place in places)
        found[f"response_time({job})"] = present / found[f"throughput({job})"]
    return found


def random_network(random):
    """Closed classes, open classes, stations and reference stations. No open load passes 0.6."""
    closed = {f"c{k}": random.randint(1, 3) for k in range(random.randint(0, 2))}
    names = [f"o{k}" for k in range(random.randint(0 if closed else 1, 2))]
    opened = {job: Fraction(random.randint(1, 5), 100) for job in names}
    jobs, places = [*closed, *opened], []
    for k in range(random.randint(1, 4)):
        servers = random.choice([None, 1, 1, 2, 3])
        length = bool(servers and random.random() < 0.4) * max(sum(closed.values()), 3)
        places.append(
            Place(
                f"s {k}",
                servers,
                {job: Fraction(random.choice([0, 1, 2, 3, 7, 10]), 10) for job in jobs},
                {job: Fraction(random.choice([0, 1, 2, 2, 3, 6]), 2) for job in jobs},
                tuple(Fraction(random.randint(3, 20), 10) for _ in range(length)),
            )
        )
    references = {}
    for job in closed:
        home = random.choice(places)
        home.times[job], home.visits[job] = home.times[job] or 1, home.visits[job] or 2
        references[job] = random.choice([place.name for place in places if place.visits[job]])
    return closed, opened, places, references
