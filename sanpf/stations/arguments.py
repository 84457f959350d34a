"""Checks of what a user gives to a station or a network builder."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence, Set, Sized
from typing import Any, ParamSpec, TypeVar

import numpy as np

from sanpf.errors import Message, ModelError, UnknownOption
from sanpf.model.checks import NoNumber, unknown
from sanpf.model.expressions import Expression, as_expression

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")

_INSTEAD = {
    ("Queue", "capacity"): "a queue with a capacity is a Buffer",
    ("Buffer", "arrivals"): "for arrivals from outside, connect a Source to it",
}


def checked_call(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Turn Python's `TypeError` for a call that does not fit into an error with the mend."""

    @functools.wraps(function)
    def call(*given: Arguments.args, **named: Arguments.kwargs) -> Made:
        try:
            return function(*given, **named)
        except TypeError as error:
            if isinstance(error, ModelError) or error.__traceback__.tb_next:  # type: ignore[union-attr]
                raise
            known = [name for name in inspect.signature(function).parameters if name != "self"]
            title = (
                type(given[0]).__name__ if function.__name__ == "__init__" else function.__name__
            )
            stray = [name for name in named if name not in known]
            fault = f"{str(error).partition('() ')[2]}; it takes {', '.join(known) or 'none'}"
            mend = unknown("argument", stray[0], known) if stray else fault
            if stray and (instead := _INSTEAD.get((title, stray[0]))):
                mend = f"there is no argument '{stray[0]}'; {instead}"
            raise UnknownOption(f"{title}(): {mend}") from None

    return call


def station_title(name: str) -> Message:
    """What messages call a station."""
    return Message(f"station '{name}'", station=name)


def whole_number(value: Any, station: str, what: str, least: int = 0) -> int:
    """A count of customers or of places."""
    number = float(value) if isinstance(value, numbers.Real | Expression) else -1.0
    if not (number >= least and number.is_integer()):
        bound = f", at least {least}" * bool(least)
        raise ModelError(
            f"station '{station}': {what} is {value!r}; it must be a whole number{bound}"
        ).at(station=station)
    return int(number)


def amount(value: Any, place: str, what: str) -> Expression:
    """A rate, a time or a number of servers."""
    if isinstance(value, NoNumber):
        raise ModelError(f"{place}: {what}: {value._meant()}").at(place)
    if not isinstance(value, numbers.Real | Expression):
        raise ModelError(f"{place}: {what} is {value!r:.60}; give a number or an expression").at(
            place
        )
    return as_expression(value)


def positive(value: Any, place: str, what: str) -> Expression:
    """A number or a parameter above 0."""
    number = amount(value, place, what)
    if number.reads or not 0 < number.value < np.inf:
        raise ModelError(f"{place}: {what} is {number}; it must be a number above 0").at(place)
    return number


def server_count(value: Any, station: str) -> Expression:
    """A number of servers, which may follow a parameter or a state."""
    if isinstance(value, numbers.Real) and not float(value) >= 1:
        raise ModelError(f"station '{station}': servers is {value}; it must be at least 1").at(
            station=station
        )
    return amount(value, station_title(station), "servers")


def listed(values: Any, what: str, each: str) -> list[Any]:
    """A list, a tuple or an array, as a list."""
    if isinstance(values, Mapping | Set | str) or not isinstance(values, Sized):
        raise ModelError(f"{what} is {values!r:.60}; give a list with an entry for each {each}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)  # type: ignore[call-overload]


def queue_names(names: Sequence[str] | None, count: int) -> Sequence[str]:
    """The names given, or q0, q1, ..."""
    return [f"q{n}" for n in range(count)] if names is None else column("names", names, count)


def column(what: str, values: Sequence[Any] | None, count: int, default: Any = None) -> list[Any]:
    """An entry for each of `count` queues."""
    if values is None:
        return [default] * count
    values = listed(values, what, "queue")
    if len(values) != count:
        raise ModelError(f"{what} has {len(values)} entries, but there are {count} services")
    return values
