"""The root of the one error hierarchy, and the errors that `descriptors` raises.

`sanpf` exports these same classes, so one ``except`` serves both packages.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from .places import Placed


class SanpfError(Placed):
    """Base of every error that sanpf raises on purpose. Its `place` says what it is about."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Python would call the constructor with the message, which not every subclass takes.
        return _restored, (type(self), self.args), vars(self)

    def without_frames(self) -> Self:
        """A copy to keep. A traceback would keep the arrays of its frames alive."""
        bare = type(self).__new__(type(self), *self.args)
        vars(bare).update(vars(self), **({"best": None} if hasattr(self, "best") else {}))
        return bare

    def reworded(self, message: str) -> Self:
        """A copy with another message, and with that message's place on top of its own."""
        same = type(self).__new__(type(self), str(message))
        vars(same).update(vars(self))
        return same.at(message)


def _restored(kind: type[SanpfError], arguments: tuple[Any, ...]) -> SanpfError:
    return kind.__new__(kind, *arguments)


class ModelError(SanpfError, ValueError):
    """The model, or a question about it, is faulty."""


class DescriptorError(SanpfError):
    """Base of every error that this package raises on purpose."""


class InvalidInput(DescriptorError, ModelError):
    """An argument of this package's functions is faulty."""


class InvalidRate(InvalidInput):
    """A term gives a reachable state a rate that is negative, infinite or NaN."""

    def __init__(self, term: str, state: tuple[int, ...], value: float) -> None:
        super().__init__(f"{term} has the rate {value:g} in state {state}")
        self.term, self.state, self.value = term, state, value


class EmptyStart(InvalidInput):
    """The start gives no state any weight."""


class CheckpointError(InvalidInput):
    """A checkpoint file cannot be used."""


class TooLarge(DescriptorError):
    """The work would not fit in memory, or within another limit.

    Attributes
    ----------
    needed, available, unit
        The least that the work needs and the limit that it met, in a unit such as "bytes" or
        "states". None where they are not known.
    is_regular
        Whether a decision diagram of the reachable states was built within its budget, so that a
        tensor train could take the model. None if that was not tried.
    """

    needed: float | None = None
    available: float | None = None
    unit: str | None = None
    is_regular: bool | None = None

    def __init__(
        self,
        *args: Any,
        needed: float | None = None,
        available: float | None = None,
        unit: str | None = None,
        is_regular: bool | None = None,
    ) -> None:
        super().__init__(*args)
        self.needed, self.available, self.unit = needed, available, unit
        self.is_regular = is_regular


class OutOfMemory(TooLarge):
    """The states are too many. The message gives sizes; the caller knows what to advise."""


class NotConverged(DescriptorError):
    """No answer of the required accuracy was reached, or could be confirmed.

    Attributes
    ----------
    best
        The best vector found, if any. It is not a trustworthy answer.
    history
        The solver's steps, oldest first.
    """

    def __init__(self, message: str, best: Any = None, history: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.best = best
        self.history = tuple(history)
