"""Streams of customers from outside. Each has the one output ``"departure"``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sanpf.errors import Message, ModelError
from sanpf.model.checks import at
from sanpf.model.moves import STAY, Moves

from .arguments import amount, listed
from .station import DEPARTURE, Station

_ROW_ROUNDING = 1e-9
"""Share of a row's rates. A generator that was typed or computed misses 0 by less."""


class Source(Station):
    """A Poisson stream, as an automaton of one state."""

    def __init__(self, name: str, rate: Any) -> None:
        rate = amount(rate, Message(f"station {name!r}", station=name), "the rate")
        super().__init__(name, 1, outputs={DEPARTURE: rate * STAY})
        self._rate, self._is_bcmp = rate, not rate.reads


class MAP(Station):
    """A Markovian arrival process: `D1` holds the rates of the moves that bring a customer.

    `D0` holds the others. Its diagonal is 0, or makes the rows of ``D0 + D1`` sum to 0.
    """

    def __init__(self, name: str, D0: Any, D1: Any) -> None:
        with at(f"station {name!r}", station=name):
            hidden, shown = _square(D0, "D0"), _square(D1, "D1")
            if hidden.shape != shown.shape:
                raise ModelError(f"D0 has {len(hidden)} rows, but D1 has {len(shown)}")
            for k, row in enumerate(hidden):
                given, row[k] = amount(row[k], "D0", "an entry").value, 0
                total = sum(amount(r, "a matrix", "an entry").value for r in (*row, *shown[k]))
                if given and abs(given + total) > _ROW_ROUNDING * total:
                    raise ModelError(f"D0[{k}][{k}] is {given:g}; it must be {-total:g}, or 0")
        super().__init__(name, len(hidden), hidden.tolist(), outputs={DEPARTURE: shown.tolist()})


class MMPP(Station):
    """A Poisson stream with one of `rates` in each state; `switching` moves between the states."""

    def __init__(self, name: str, rates: Sequence[Any], switching: Any) -> None:
        with at(f"station {name!r}", station=name):
            rates = listed(rates, "rates", "state")
            arrivals = Moves.of({(k, k): rate for k, rate in enumerate(rates)})
        super().__init__(name, len(rates), switching, outputs={DEPARTURE: arrivals})


def _square(matrix: Any, what: str) -> Any:
    table = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=object)
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        raise ModelError(f"{what} is {matrix!r:.60}; give a square matrix")
    return table
