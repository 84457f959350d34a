"""Where in a model an error or a warning lies, as data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypedDict, Unpack


@dataclass(frozen=True, repr=False)
class Place:
    """What a message is about. A part that is not known is None, or empty.

    Attributes
    ----------
    automaton, synchronisation, station
        Their names. A synchronisation is an event, a domino or a label.
    states
        States of that automaton, as messages show them.
    joint
        A joint state: by automaton, its state as messages show it.
    file, line, column
        Lines and columns count from 1.
    pointer
        A JSON pointer into the model's document.
    """

    automaton: str | None = None
    synchronisation: str | None = None
    station: str | None = None
    states: tuple[str, ...] = ()
    joint: Mapping[str, str] = field(default_factory=dict, hash=False)
    file: str | None = None
    line: int | None = None
    column: int | None = None
    pointer: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """The parts that are known."""
        return {name: part for name, part in vars(self).items() if part}

    def updated(self, *sources: object, **parts: Unpack[PlaceParts]) -> Place:
        """With the known parts of the sources' places, and then with these. The last one wins."""
        known = self.as_dict()
        given = {name: part for name, part in parts.items() if part}
        for new in (*(place_of(source).as_dict() for source in sources), given):
            for whole, details in (("automaton", ["states"]), ("file", ["line", "column"])):
                if whole in known and new.get(whole, known[whole]) != known[whole]:
                    known = {name: part for name, part in known.items() if name not in details}
            known |= new
        return Place(**known)

    def __repr__(self) -> str:
        return f"Place({', '.join(f'{name}={part!r}' for name, part in self.as_dict().items())})"


class PlaceParts(TypedDict, total=False):
    """The attributes of a `Place`, as keywords."""

    automaton: str | None
    synchronisation: str | None
    station: str | None
    states: tuple[str, ...]
    joint: Mapping[str, str]
    file: str | None
    line: int | None
    column: int | None
    pointer: str | None


NOWHERE = Place()


class Message(str):
    """Text with a `place`, for a message that is made long before it is raised."""

    place: Place

    def __new__(cls, text: str, *sources: object, **parts: Unpack[PlaceParts]) -> Self:
        """The arguments after the text are those of `Place.updated`."""
        message = super().__new__(cls, text)
        message.place = place_of(text).updated(*sources, **parts)
        return message


class Placed(Exception):
    """An error or a warning with a `place`, which is at first that of its `Message`."""

    place: Place = NOWHERE

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if args and isinstance(args[0], Message):
            self.place, self.args = args[0].place, (str(args[0]), *args[1:])

    def at(self, *sources: object, **parts: Unpack[PlaceParts]) -> Self:
        """Itself, with its place updated as by `Place.updated`."""
        self.place = self.place.updated(*sources, **parts)
        return self


def place_of(source: object) -> Place:
    """The place of an error, a warning or a message. Plain text has none."""
    return source.place if isinstance(source, Placed | Message) else NOWHERE
