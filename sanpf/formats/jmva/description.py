"""The classes and stations of a file, with any values that are given from outside."""

from __future__ import annotations

import math
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants
from sanpf.model.expressions import Constant, Expression

from .document import Document

_STATIONS = ("delaystation", "listation", "ldstation")
_NO_PRODUCT_FORM = {
    "prsstation": "pre-emptive priorities",
    "holstation": "priorities",
    "blockingRegion": "a finite capacity region",
}
_ARRIVALS = "Arrival Process"
"""The reference of an open class. JMVA leaves it in place when the class is made closed."""
_WHOLE = 1e-8
"""Customers. A share of a population, such as 0.07 * 100, is whole if it is this near to it."""


@dataclass
class JobClass:
    """A class. Its `load` is its population if it is `closed`, and else its arrival rate."""

    element: Element
    closed: bool
    load: float
    reference: str | None = None


@dataclass
class Centre:
    """A station.

    Attributes
    ----------
    servers
        Infinite at a delay station.
    times
        By class, the service time with 1, 2, ... customers present. The last holds from there on.
    """

    element: Element
    servers: float
    times: dict[str, list[Expression]]
    visits: dict[str, float]


class Description:
    """What the ``<parameters>`` say. `settable` lists the constants that may replace a value."""

    def __init__(self, document: Document, constants: Constants) -> None:
        self.document, self._constants = document, constants
        self.settable: list[str] = []
        for tag, feature in _NO_PRODUCT_FORM.items():
            for element in document.root.iter(tag):
                raise document.error(
                    element,
                    f"with {feature} the answer depends on the routes, and the file gives only "
                    "visits; build this network from sanpf.stations",
                )
        document.children(
            document.root, "description", "parameters", "algParams", "whatIf", "solutions"
        )
        parameters = document.child(document.root, "parameters")
        document.children(parameters, "classes", "stations", "ReferenceStation")
        classes = self._named(document.child(parameters, "classes"), "closedclass", "openclass")
        stations = self._named(document.child(parameters, "stations"), *_STATIONS)
        if len(classes) * len(stations) > limits.AUTOMATA:
            raise document.error(
                parameters, f"classes times stations pass the limit of {limits.AUTOMATA:,}"
            )
        self.classes = {name: self._class(name, element) for name, element in classes.items()}
        self.centres = {name: self._centre(name, element) for name, element in stations.items()}
        self._read_references(document.optional(parameters, "ReferenceStation"))

    def whole(self, element: Element, value: float, what: str, least: int = 0) -> int:
        """A count of customers or of servers."""
        if not (least <= value < 2**53 and abs(value - round(value)) <= _WHOLE):
            raise self.document.error(
                element, f"{what} is {value:.12g}; it must be a whole number, {least} or more"
            )
        return round(value)

    def value(self, constant: str, element: Element, text: str) -> float:
        """The number in the file, unless the constant replaces it."""
        self.settable.append(constant)
        if constant not in self._constants:
            return self.document.number(element, text)
        if (value := float(self._constants[constant])) < 0:
            raise self.document.error(element, f"{constant} is {value:g}; it must be 0 or more")
        return value

    def reference(self, job: str) -> str:
        """The station at which a closed class's cycles are counted."""
        return self.classes[job].reference or next(iter(self.centres))

    def _named(self, parent: Element, *tags: str) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in self.document.children(parent, *tags):
            if (name := self.document.attribute(element, "name")) in found:
                raise self.document.error(element, f"two {parent.tag} are named '{name}'")
            found[name] = element
        if not found:
            raise self.document.error(parent, f"the model has no {parent.tag}")
        if "number" in parent.attrib and parent.attrib["number"].strip() != str(len(found)):
            self.document.warn(parent, f"the number is wrong: {len(found)} {parent.tag} are listed")
        return found

    def _class(self, name: str, element: Element) -> JobClass:
        closed = element.tag == "closedclass"
        key = "population" if closed else "rate"
        load = self.value(f"{name}.{key}", element, self.document.attribute(element, key))
        if closed:
            load = self.whole(element, load, f"the population of '{name}'")
        return JobClass(element, closed, load)

    def _centre(self, name: str, element: Element) -> Centre:
        document, servers = self.document, math.inf
        document.children(element, "servicetimes", "visits")
        if element.tag != "delaystation":
            for key in element.attrib.keys() - {"name", "servers"}:
                document.warn(element, f"the attribute {key} is ignored; is it meant for servers?")
            servers = self.value(f"{name}.servers", element, element.get("servers", "1"))
            servers = self.whole(element, servers, f"the number of servers of '{name}'", least=1)
        times: dict[str, list[Expression]] = {}
        for job, entry in self._by_class(element, "servicetimes", "servicetime", "servicetimes"):
            text = document.text(entry)
            if element.tag == "ldstation":
                pieces = text.strip().removesuffix(";").split(";")
                times[job] = [document.expression(entry, piece) for piece in pieces]
            else:
                times[job] = [Constant(self.value(f"{name}.{job}.service_time", entry, text))]
        visits = {
            job: self.value(f"{name}.{job}.visits", entry, document.text(entry))
            for job, entry in self._by_class(element, "visits", "visit")
        }
        return Centre(element, servers, times, visits)

    def _by_class(self, station: Element, tag: str, *inner: str) -> list[tuple[str, Element]]:
        parent, found = self.document.child(station, tag), {}
        for entry in self.document.children(parent, *inner):
            job = self.document.name(entry, "customerclass", "class", self.classes)
            if job in found:
                raise self.document.error(entry, f"class '{job}' is listed twice; keep one")
            found[job] = entry
        for job in self.classes:
            if job not in found:
                raise self.document.error(
                    parent, f"class '{job}' is missing; give it a value, or 0"
                )
        return [(job, found[job]) for job in self.classes]

    def _read_references(self, parent: Element | None) -> None:
        for entry in () if parent is None else self.document.children(parent, "Class"):
            job = self.classes[self.document.name(entry, "name", "class", self.classes)]
            if job.closed:  # an open class is counted where it arrives, whatever is named
                known = dict.fromkeys([*self.centres, _ARRIVALS])
                name = self.document.name(entry, "refStation", "station", known)
                job.reference = name if name in self.centres else None
