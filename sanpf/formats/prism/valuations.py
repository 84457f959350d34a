"""The valuations of some variables as codes, and what a case does to whole arrays of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from descriptors.arrays import distinct, spans
from descriptors.runtime.machine import require_memory
from sanpf.errors import ModelError, TooLarge
from sanpf.formats.common import limits
from sanpf.model.expressions import ONE, Expression, Variable, apply

from .cases import Case, Columns
from .codes import Codes, Indices
from .program import Declared
from .spans import Span, slices, span_of

_FEW_VALUES = 2048
"""Values of a range. Testing so many takes less time than narrowing it would."""


class CaseEffect(NamedTuple):
    """What a case does in some valuations, which are given by position."""

    sources: Indices
    changes: Codes
    """What it adds to their codes."""
    escapes: dict[str, Indices]
    """By variable, where it would be set outside its range."""


class Word(NamedTuple):
    """Some variables as one number below `size`, in which each counts for its stride."""

    strides: dict[str, int]
    size: int


class Box:
    """All the valuations in the ranges of some variables."""

    def __init__(self, variables: Sequence[Declared]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self._strides: dict[str, int] = {}
        self.size = 1
        for variable in reversed(variables):
            self._strides[variable.name] = self.size
            self.size *= variable.high - variable.low + 1
        self.kind: Any = np.int64 if self.size < 2**62 else object

    @cached_property
    def words(self) -> list[Word]:
        """The variables in runs that each fit 64 bits, since Python's long ints are slow."""
        words = [Word({}, 1)]
        for name, variable in reversed(self.variables.items()):
            if words[0].size * (width := variable.high - variable.low + 1) >= 2**62:
                words.insert(0, Word({}, 1))
            words[0] = Word({name: words[0].size} | words[0].strides, words[0].size * width)
        return words

    def split(self, codes: Codes) -> list[NDArray[np.int64]]:
        """The value of each of the `words` in each valuation."""
        values = []
        for word in self.words[:0:-1]:
            values.append((codes % word.size).astype(np.int64))
            codes = codes // word.size
        return [codes.astype(np.int64), *reversed(values)]

    def joined(self, values: NDArray[np.int64]) -> Codes:
        """The inverse of `split`."""
        codes: Codes = values[0].astype(self.kind)
        for word, own in zip(self.words[1:], values[1:], strict=True):
            codes = codes * word.size + own.astype(self.kind)
        return codes

    def decode(self, codes: Codes) -> Columns:
        """Each variable's value in each valuation."""
        columns = {}
        for word, rest in zip(self.words, self.split(codes), strict=True):
            for name, stride in word.strides.items():
                own = rest // stride
                rest -= own * stride
                columns[name] = own + self.variables[name].low
        return columns

    def encode(self, columns: Columns) -> Codes:
        """The distinct valuations in some columns, sorted."""
        shares = (
            (columns[name] - v.low).astype(self.kind) * self._strides[name]
            for name, v in self.variables.items()
        )
        return distinct(sum(shares, np.zeros(1, self.kind)))

    def initial(self) -> Codes:
        """The valuation that the declarations give."""
        code = sum((v.initial - v.low) * self._strides[n] for n, v in self.variables.items())
        return np.array([code], dtype=self.kind)

    def satisfying(self, conditions: list[Expression]) -> Codes:
        """Where all the conditions hold; each is tested as soon as its variables are chosen."""
        codes, chosen = np.zeros(1, dtype=self.kind), set()
        for name, variable in self.variables.items():
            low, high = variable.low, variable.high
            if high - low > _FEW_VALUES:
                low, high = starting_span(variable, apply("and", ONE, *conditions), self.variables)
            count = int(max(high - low + 1, 0))
            check_size(len(codes) * count, limits.LOCAL_STATES)
            offsets = (np.arange(count) + int(min(low, variable.high)) - variable.low).astype(
                self.kind
            )
            codes = (codes[:, None] + offsets * self._strides[name]).ravel()
            chosen.add(name)
            for condition in conditions:
                fields = {read.field for read in condition.variables}
                if name in fields and fields <= chosen:
                    codes = codes[evaluate(condition, self.decode(codes), len(codes)) != 0]
        if not len(codes) or any(not (test.reads or test.value) for test in conditions):
            raise ModelError("no values of these variables meet the condition in init ... endinit")
        return codes

    def step(self, case: Case, count: int, columns: Columns) -> CaseEffect:
        """The moves of a case out of so many valuations."""
        sources = case.sources(columns, count)
        changes, escapes = list[Codes](), {}
        valid = np.ones(len(sources), dtype=bool)
        for name, expression in case.assignments.items() if len(sources) else ():
            variable = self.variables[name]
            new = expression.evaluate(lambda read: columns[read.field][sources])
            inside = (variable.low <= new) & (new <= variable.high) & (new == np.floor(new))
            if not inside.all():
                escapes[name] = sources[np.broadcast_to(~inside, len(sources))]
                valid &= inside
            change = np.where(inside, new, variable.low).astype(np.int64) - columns[name][sources]
            changes.append(self._worth(change, name))
        total = reduce(np.add, changes) if changes else np.zeros(len(sources), self.kind)
        kept = valid if escapes else slice(None)
        return CaseEffect(sources[kept], total[kept], escapes)

    def _worth(self, change: NDArray[np.int64], name: str) -> Codes:
        """What changes of a variable add to the codes. Long ints are slow to make, so shared."""
        if self.kind is object and np.ptp(change) < len(change):
            least = int(change.min())
            table = np.arange(least, change.max() + 1).astype(object) * self._strides[name]
            return np.take(table, change - least)
        return np.multiply(change.astype(self.kind), self._strides[name], dtype=self.kind)


def paired(first: Indices, second: Indices) -> tuple[Indices, Indices]:
    """All the pairs of positions at which two arrays hold the same number."""
    if np.array_equal(first, second) and (first[1:] > first[:-1]).all():
        return np.arange(len(first)), np.arange(len(first))
    order = np.argsort(second, kind="stable")
    starts, stops = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    require_memory(64 * int((stops - starts).sum()), "the joint moves of some modules")
    left, right = spans(starts, stops - starts)
    return left, order[right]


def starting_span(own: Declared, condition: Expression, variables: Mapping[str, Declared]) -> Span:
    """Bounds on the values of a variable that can meet a condition."""
    starts, ends = slices([condition], [own.low, own.high])

    def read(variable: Variable) -> Span:
        other = variables[variable.field]
        return (starts, ends) if other is own else (other.low, other.high)

    met = (span_of(condition, read)[1] != 0) & (own.low <= starts) & (ends <= own.high)
    return starts[met].min(initial=np.inf), ends[met].max(initial=-np.inf)


def evaluate(expression: Expression, columns: Columns, count: int) -> NDArray[np.float64]:
    """An expression of one automaton's variables, in each of `count` valuations."""
    return np.broadcast_to(expression.evaluate(lambda variable: columns[variable.field]), count)


def check_size(count: int, most: int) -> None:
    """Refuse too many values."""
    if count > most:
        raise TooLarge(
            f"these variables take over {most:,} combinations of values, which is "
            "the limit for one module; narrow their ranges, or split it into several modules",
            needed=most + 1,
            available=most,
            unit="states",
        )
