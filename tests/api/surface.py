"""The public surface as plain data. `released.json` is its output on each release, merged."""

import importlib
import inspect
import json

import typer

MODULES = ("sanpf", "descriptors", "sanpf.stations", "sanpf.plot", "sanpf.export")
# Attributes of results that belong to the engine, and that the manual never named.
INTERNAL = {"candidate", "region", "layout", "engine", "shares", "rows"}


def arguments(function):
    """Each argument as a caller sees it: `name`, `name=default`, `/`, `*` or `**options`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class with Python's own constructor
        return []
    bare = [each.replace(annotation=each.empty) for each in parameters]
    defaults = [each.default for each in bare]
    plain = (bool, int, float, str, tuple, type(None), type)
    bare = [
        each if isinstance(default, plain) else each.replace(default="?")
        for each, default in zip(bare, defaults, strict=True)
    ]
    return [text for text in str(inspect.Signature(bare))[1:-1].split(", ") if text]


def members(name, kind, instance=None):
    own = [c for c in kind.__mro__ if c.__module__.startswith(("sanpf", "descriptors"))]
    names = {n for c in own for n in vars(c)} | set(getattr(instance, "__dict__", ()))
    for member in sorted(names - INTERNAL):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}", arguments(value) if callable(value) else []


def results():
    import sanpf

    a, b = (sanpf.Automaton(n, sanpf.UP + 5 * sanpf.DOWN, sanpf.NATURALS) for n in "ab")
    lam = sanpf.parameter("lam", 1)
    network = sanpf.Network([a, b], [sanpf.Domino("d", (a, lam * sanpf.DOWN), (b, sanpf.UP))])
    for method in ("domino", "pit", "descriptor"):
        yield f"solve({method})", sanpf.solve(network, method)
    yield "marginal()", sanpf.solve(network).marginal("a")
    yield "transient()", sanpf.transient(network, 1.0)
    yield "compare()", sanpf.compare(network)
    yield "equations()", sanpf.equations(network)
    yield "sweep()", sanpf.sweep(network, {"lam": [1]}, workers=1)
    yield "network", network
    yield "descriptor()", network.descriptor(3)
    yield "plan", network.descriptor(3).plan
    yield "stationary()", importlib.import_module("descriptors").stationary(network.descriptor(3))
    yield from station_results()


def station_results():
    import sanpf
    from sanpf.stations import Queue, assemble

    network = assemble([Queue("q", 2.0, arrivals=sanpf.parameter("lam", 1))])
    for method in ("tensor-train", "simulation"):
        yield f"solve({method})", sanpf.solve(network, method, 0.05, seed=1)
    yield "transient(simulation)", sanpf.transient(network, 1, method="simulation", tol=0.1, seed=1)
    result = sanpf.solve(network)
    yield "station()", result.station("q")
    yield "waiting", result.station("q").waiting
    yield "stations()", result.stations()
    yield "sensitivities()", result.sensitivities("q")


def routes():
    """Each HTTP route, and each key that its body may have."""
    from sanpf.server.tasks import TASKS

    for name, task in TASKS.items():
        yield from (f"POST /api/{name} {key}" for key in task.body.model_fields)


def surface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            found[title] = arguments(value) if callable(value) else []
            if inspect.isclass(value):
                found.update(members(title, value))
    for name, result in results():
        found.update(members(name, type(result), result))
    from sanpf.cli import app

    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in each.opts]
        found[f"$ sanpf {name}"] = [f for f in flags if f[0] != "-"]
        found.update({f"$ sanpf {name} {flag}": [] for flag in flags if flag[0] == "-"})
    return found | {name: [] for name in routes()}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
