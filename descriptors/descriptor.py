"""The generator of a Markov chain as a sum of Kronecker products, on its reachable states."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator

from descriptors.errors import InvalidInput

from . import costs
from .arrays import Indices, Vector, is_plain
from .blocks.matrix import Layout, build_layout
from .blocks.partition import divide, row_work
from .errors import TooLarge
from .kronecker.shuffle import Shuffle, shuffle_cost
from .kronecker.split import Expansion, Grid
from .kronecker.terms import StateFunction, Table, Term, digest, merge_local_terms
from .regions.restriction import restrict
from .regions.spreading import spread
from .runtime.communicator import as_communicator
from .runtime.machine import format_bytes, require_memory, thread_count
from .states.reachability import reachable
from .states.stateset import Patterned, StateSet

if TYPE_CHECKING:
    from .kernels.engine import Engine

COMPILE_ABOVE = 20_000
"""Up to this many states, products use a sparse matrix, so that nothing waits for a compiler."""

_ENTRIES_BEFORE_KERNELS = costs.within(costs.LOAD_KERNELS, costs.SPARSE_ENTRY)
"""Entries of that matrix. Reading so many takes as long as loading the kernels."""

_ENTRIES_PER_CALL = 10_000
"""Entries. A call of a kernel costs as much, so a smaller matrix never gains by one."""


@dataclass(frozen=True)
class Plan:
    """What a descriptor costs. Making it allocates no vector."""

    states: int
    product_states: int
    terms: int
    transitions: int
    rows: int
    inner_sets: int
    blocks: int
    bytes: int

    @property
    def vector_bytes(self) -> int:
        """The size of one vector."""
        return 8 * self.states

    def lines(self) -> list[tuple[str, str]]:
        """Its figures in words, each with a name."""
        whole = self.product_states
        product = f"{whole:,}" if whole < 10**24 else f"10^{int(math.log10(whole))}"
        return [
            ("states", f"{self.states:,} reachable, of {product}"),
            ("terms", f"{self.terms:,}"),
            ("transitions", f"{self.transitions:,}"),
            ("layout", f"{self.rows:,} rows, {self.inner_sets:,} sets, {self.blocks:,} blocks"),
            (
                "bytes",
                f"{format_bytes(self.bytes)}, and {format_bytes(self.vector_bytes)} a vector",
            ),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:12} {value}" for name, value in self.lines())


class Descriptor(LinearOperator):
    """A generator Q whose rates are a sum of `Term`, as a SciPy `LinearOperator`.

    The diagonal follows from the rates, and self-loops have no effect. Vectors list the
    reachable states in lexicographic order.

    Parameters
    ----------
    sizes
        The number of local states in each dimension.
    terms
        The rates.
    start
        The law at time 0: a state, or `StateFunction` factors whose product weighs the states.
        By default all states are equally likely, and so all are reachable.
    comm
        An mpi4py communicator. Each rank then holds only its own part of any vector.
    like
        An earlier descriptor. If only the values of rates differ, its reachable set is reused.
    fixed
        Split the dimensions by their sizes alone, and search the states by saturation alone.

    Attributes
    ----------
    root
        The starting state, as a region, if there is only one. It leads to all the others.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        terms: Iterable[Term],
        start: Sequence[int] | Sequence[StateFunction] = (),
        *,
        comm: Any = None,
        like: Descriptor | None = None,
        fixed: bool = False,
        _known: StateSet | None = None,
        _split: int | None = None,
    ) -> None:
        self.sizes, self.terms = tuple(map(int, sizes)), tuple(terms)
        if not self.sizes or min(self.sizes) < 1:
            raise InvalidInput(f"sizes is {self.sizes}; give at least one, each at least 1")
        for term in self.terms:
            term.check(self.sizes)
        self.start = start_functions(start, self.sizes)
        self.comm = as_communicator(comm)
        merged = merge_local_terms(self.terms)
        self._structure = self._digest(merged, values=False)
        if like is not None and like._structure == self._structure:
            states = like.layout.states
            expansion = Expansion(states.grid, merged)
        else:
            grid, machines = Grid.balanced(self.sizes, fixed), self.comm.size / self.comm.neighbours
            expansion, states = reachable(grid, merged, self.start, machines, _known)
            # A rank that is short of memory may search in another way, and number its sets so.
            if len(set(self.comm.gather(digest(states.grid.split, states.set_of_row)))) > 1:
                states = self.comm.gather(None if self.comm.rank else states)[0]
                expansion = Expansion(states.grid, merged)
        if _split is not None and _split != states.grid.split and _split in Grid.splits(self.sizes):
            states = states.regridded(_split)
            expansion = Expansion(states.grid, merged)
        layout = build_layout(expansion, states)
        starts = states.region(self.start)
        self.root = starts if starts.count() == 1 else None
        self._adopt(layout, divide(row_work(layout), self.comm.size))

    def _adopt(self, layout: Layout, shares: list[range]) -> None:
        self.layout, self.shares, self.rows = layout, shares, shares[self.comm.rank]
        offsets = layout.states.offsets
        self.own = slice(int(offsets[self.rows.start]), int(offsets[self.rows.stop]))
        self.own_size, self._entries_read = self.own.stop - self.own.start, 0
        self.threads = max(thread_count() // self.comm.neighbours, 1)
        super().__init__(np.float64, (layout.states.size,) * 2)

    def _digest(self, terms: Iterable[Term], values: bool) -> bytes:
        starts = (function.fingerprint for function in self.start)
        return digest(self.sizes, *starts, *(term.fingerprint(values) for term in terms))

    @property
    def fingerprint(self) -> bytes:
        """Equal only for descriptors of the same chain."""
        return digest(self._structure, self._digest(self.terms, values=True))

    @property
    def plan(self) -> Plan:
        """Its size and cost; print it."""
        layout, states = self.layout, self.layout.states
        return Plan(
            states=states.size,
            product_states=math.prod(self.sizes),
            terms=len(self.terms),
            transitions=layout.transitions,
            rows=len(states.rows),
            inner_sets=len(states.sets),
            blocks=len(layout.blocks),
            bytes=layout.nbytes,
        )

    def states(self) -> Indices:
        """The local states of each entry of a vector: a line per state, a column per dimension."""
        return self.layout.states.listed(self.rows)

    def diagonal(self) -> Vector:
        """The diagonal of Q."""
        return np.negative(self.layout.exit_rates(self.rows))

    def initial(self) -> Vector:
        """The law at time 0."""
        weights = self.evaluate(self.start)
        weights /= self.comm.sum(weights.sum())
        return weights

    def evaluate(self, functions: Sequence[StateFunction]) -> Vector:
        """The product of the functions in each state."""
        vector: Vector = self.layout.states.evaluate(functions).dense(self.rows)
        return vector

    def marginal(self, vector: Vector, dimensions: Sequence[int]) -> Vector:
        """Sum a vector over all the other dimensions."""
        table: Vector = self.comm.sum(self.layout.states.marginal(vector, dimensions, self.rows))
        return table

    def inner(self, first: Vector, second: Vector) -> float:
        """The dot product of two vectors."""
        # BLAS would leave threads spinning beside the kernels' own.
        return float(self.comm.sum(np.einsum("i,i", first, second)))

    def spread(self, vector: Vector) -> float:
        """The largest entry of a vector, less the smallest."""
        low, high = vector.min(initial=math.inf), vector.max(initial=-math.inf)
        return self.comm.max(high) + self.comm.max(-low)

    def whole(self, vector: Vector) -> Vector:
        """The parts of a vector that all the processes hold, joined."""
        return vector if self.comm.size == 1 else np.concatenate(self.comm.gather(vector))

    def support(self, vector: Any) -> Patterned:
        """The region in which a vector is not zero."""
        ends = self.layout.states.offsets[self.rows.start + 1 : self.rows.stop + 1]
        seen: dict[bytes, bytes] = {}
        own = [(row != 0).tobytes() for row in np.split(vector, ends - self.own.start)[:-1]]
        shared = self.comm.gather([seen.setdefault(row, row) for row in own])
        return Patterned.of_rows(row for part in shared for row in part)

    def to_sparse(self) -> csr_array:
        """Q as an explicit matrix."""
        exits = self.layout.exit_rates(self.layout.states.rows)
        return csr_array(self.layout.rates() - diags_array(exits))

    def to_tensor(self) -> Any:
        """Q as a `sparse.COO` tensor with an axis for each source, then each target, dimension."""
        import sparse

        if math.prod(self.sizes) ** 2 >= 2**63:
            raise TooLarge(f"a sparse tensor cannot index the shape {self.sizes * 2}")
        entries, states = self.to_sparse().tocoo(), self.layout.states.listed()
        require_memory(48 * entries.nnz * len(self.sizes), "the generator as a tensor")
        coordinates = np.hstack([states[entries.coords[0]], states[entries.coords[1]]])
        return sparse.COO(coordinates.T, entries.data, shape=self.sizes * 2)

    def multiply(self, x: Vector, out: Vector, shift: float = 0.0, scale: float = 1.0) -> Vector:
        """Put ``shift * x + scale * x Q`` in `out`, which is not `x`, and return it.

        The product is computed in doubles, so contiguous doubles spare a copy of each vector.
        """
        if np.shape(out) != (self.own_size,) or np.may_share_memory(x, out):
            raise InvalidInput(f"give two separate vectors of length {self.own_size}")
        if not (isinstance(out, np.ndarray) and out.dtype.kind == "f" and out.flags.writeable):
            raise InvalidInput("out must be a writeable array of real floating-point numbers")
        x = self._doubles(x)
        if self._by_matrix():
            out[:] = shift * x + scale * (self._explicit_transposed @ x)
        elif is_plain(out):
            self.engine.multiply(x, out, float(shift), float(scale))
        else:
            out[:] = self.multiply(x, np.empty(self.own_size), shift, scale)
        return out

    def reached(
        self, seeds: Patterned, within: Patterned | None = None, *, backward: bool = False
    ) -> Patterned:
        """The region that moves lead to from `seeds` (or from which they lead to them)."""
        return spread(self.layout.transposed() if backward else self.layout, seeds, within)

    def restricted(self, region: Patterned) -> Descriptor:
        """The part of Q within a region. Its vectors are ``x[region.dense(self.rows, bool)]``."""
        part = object.__new__(Descriptor)
        part.sizes, part.terms, part.start, part.comm = (
            self.sizes,
            self.terms,
            self.start,
            self.comm,
        )
        part._structure = digest(self._structure, region.pattern_of_row, *region.patterns)
        part.root = None
        before = np.append(0, np.cumsum(region.by_row(np.any)))
        shares = [range(before[share.start], before[share.stop]) for share in self.shares]
        part._adopt(restrict(self.layout, region), shares)
        return part

    @cached_property
    def engine(self) -> Engine:
        """The compiled form of x·Q."""
        return self._compile(self.layout)

    @cached_property
    def column_engine(self) -> Engine:
        """The compiled form of Q·x."""
        return self._compile(self.layout.transposed())

    def _compile(self, layout: Layout) -> Engine:
        from .kernels.engine import Engine

        return Engine(layout, self.shares, self.comm, self.threads)

    @property
    def _small(self) -> bool:
        return self.shape[0] <= COMPILE_ABOVE and self.comm.size == 1

    def _by_matrix(self) -> bool:
        """Whether the next product uses the sparse matrix, as until the kernels would have paid."""
        if not self._small or self._entries_read > _ENTRIES_BEFORE_KERNELS:
            return False
        self._entries_read += max(self._explicit_transposed.nnz - _ENTRIES_PER_CALL, 0)
        return True

    @cached_property
    def _explicit_transposed(self) -> csr_array:
        return csr_array(self.to_sparse().T)

    def _doubles(self, x: Any) -> Vector:
        """A vector as the kernels read it."""
        x = np.asarray(x)
        if x.shape != (self.own_size,) or x.dtype.kind not in "biufO":
            raise InvalidInput(
                f"give a real vector of length {self.own_size}, not {x.dtype} of shape {x.shape}"
            )
        return x if is_plain(x) else np.array(x, np.float64, order="C")

    def multiply_right(self, x: Vector) -> Vector:
        """Q·x, on this process's part of the vectors."""
        x = self._doubles(x)
        if self._by_matrix():
            product: Vector = self._explicit_transposed.T @ x
            return product
        out = np.empty(self.own_size)
        self.column_engine.multiply(x, out, 0.0, 1.0)
        return out

    @cached_property
    def _shuffle(self) -> Shuffle | None:
        """The shuffle product, if the factors are so dense that it is the quicker one."""
        whole = self.shape[0] == math.prod(self.sizes) and self.comm.size == 1
        if (
            not whole
            or self._small
            or shuffle_cost(self.sizes, self.terms) > self.layout.transitions
        ):
            return None
        return Shuffle(self.sizes, self.terms)

    def _rmatvec(self, x: Any) -> Any:
        if self._shuffle:
            return self._shuffle.rmatvec(x)
        return _by_parts(lambda part: self.multiply(part, np.empty(self.own_size)), x)

    def _matvec(self, x: Any) -> Any:
        if self._shuffle:
            return self._shuffle.matvec(x)
        return _by_parts(self.multiply_right, x)

    def matvec(self, x: Any) -> Any:
        """Q·x. Under MPI, `x` and the result are this rank's parts."""
        # SciPy would compare a part's length with the whole shape.
        return super().matvec(x) if self.comm.size == 1 else self._matvec(x).reshape(np.shape(x))

    def rmatvec(self, x: Any) -> Any:
        """x·Q. Under MPI, `x` and the result are this rank's parts."""
        return super().rmatvec(x) if self.comm.size == 1 else self._rmatvec(x).reshape(np.shape(x))

    def __matmul__(self, x: Any) -> Any:
        is_vector = isinstance(x, np.ndarray) and x.ndim == 1
        return self.matvec(x) if is_vector else super().__matmul__(x)

    def __rmatmul__(self, x: Any) -> Any:
        # SciPy's own route conjugates, and so copies, both vectors.
        is_vector = isinstance(x, np.ndarray) and x.ndim == 1
        return self._rmatvec(x) if is_vector else super().__rmatmul__(x)

    def __repr__(self) -> str:
        return f"<Descriptor of {self.shape[0]:,} states and {len(self.terms)} terms>"


def _by_parts(product: Any, x: Any) -> Any:
    """Apply a real product to a real or complex vector or column."""
    if np.iscomplexobj(x):
        return _by_parts(product, x.real) + 1j * _by_parts(product, x.imag)
    return product(np.asarray(x).ravel())


def start_functions(start: Sequence[Any], sizes: tuple[int, ...]) -> tuple[StateFunction, ...]:
    """A start, given as a state or as functions, as functions whose product weighs the states."""
    if all(isinstance(each, StateFunction) for each in start):
        return tuple(start)
    if len(start) != len(sizes) or not all(0 <= s < n for s, n in zip(start, sizes, strict=True)):
        raise InvalidInput(f"the start {tuple(start)} is no state of the sizes {sizes}")
    return tuple(Table(d, np.arange(size) == start[d]) for d, size in enumerate(sizes))
