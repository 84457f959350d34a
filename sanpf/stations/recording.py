"""Keeping the arguments of stations, from which `assemble` makes a network's blueprint."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from sanpf.errors import ModelError
from sanpf.model.blueprint import Blueprint, StationCall
from sanpf.model.model import Model


def recorded(initialise: Callable[..., None]) -> Callable[..., None]:
    """Wrap an ``__init__``. The outermost call ends last, so its arguments are those that stay."""

    @functools.wraps(initialise)
    def call(station: Any, *given: Any, **named: Any) -> None:
        initialise(station, *given, **named)
        station._arguments = tuple(map(_copied, given)), _copied(named)

    return call


def _copied(value: Any) -> Any:
    """A loop may fill one dict anew for each station."""
    if hasattr(value, "shape"):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    is_list = isinstance(value, Collection) and not isinstance(value, str)
    return list(map(_copied, value)) if is_list else value


def blueprint_for(
    network: Model,
    parts: Sequence[Any],
    fitted: Sequence[Any],
    connections: Iterable[Any],
    asked: Any,
) -> Blueprint:
    """`fitted` are the stations `parts` as they were built, and `asked` is what a user forbade."""
    calls = tuple(_call(*pair, network) for pair in zip(parts, fitted, strict=True))
    routes = tuple((a.name, output, b.name, label, p) for (a, output), (b, label), p in connections)
    brought = tuple(text for text in network.forbidden if text not in (asked or ()))
    return Blueprint(calls, routes, len(network.synchronisations), brought)


def _call(station: Any, built: Any, network: Model) -> StationCall:
    kind, name = type(station), station.name
    starts = {title: automaton.initial for title, automaton in built.components.items()}
    if not kind.__module__.startswith(f"{__package__}."):
        return StationCall(name, None, (), {}, starts, {})
    if hasattr(station, "_arguments"):
        given, named = station._arguments
        counts = {}
        for job_class in (*getattr(station, "services", ()), None):
            with suppress(ModelError):  # not every station can count each class
                counts[job_class] = station.count(*filter(None, [job_class]))
        return StationCall(name, kind, given, named, starts, counts)
    # A plain `Station` takes its moves in many forms, and has read them all by now.
    own = station.components[name]
    named = {
        "local": own.local if own.local.terms else None,
        "outputs": {label: rates for label, [(_, rates)] in station.outputs.items()},
        "inputs": {label: [rule[1:] for rule in rules] for label, rules in station.inputs.items()},
        "lossy": sorted(station.lossy & station.inputs.keys()),
    }
    named = {key: value for key, value in named.items() if value} | {"initial": own.initial}
    return StationCall(name, kind, (name, network.automaton(name).states), named, starts, {})
