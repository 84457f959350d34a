"""The public `Network`: a model, joined to the engine that the model itself may not import."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from sanpf.errors import ModelError
from sanpf.measures.resolve import MeasureReader
from sanpf.model.expressions import Parameter
from sanpf.model.model import Model
from sanpf.model.queries import Query
from sanpf.numerical.building import compile_closed
from sanpf.results.display import Displayed, Section, abridged

if TYPE_CHECKING:
    from descriptors import Descriptor


class Network(Model, Displayed):
    """A Stochastic Automata Network: checked when made, and immutable.

    Parameters
    ----------
    automata
        Its `Automaton` objects.
    synchronisations
        Its `Event`, `Domino`, `Active` and `Passive` objects.
    initial
        By automaton name, a state or a dict of chances by state; by default the first state
        (0 for `INTEGERS`). Or one condition, to start uniformly over the states that meet it.
    results
        Named measures, which `evaluate` and the command line answer.
    forbidden
        Conditions, by message, that are an error if they hold in a reachable state.
    """

    def descriptor(self, truncate: Any = None, *, comm: Any = None) -> Descriptor:
        """The generator on the reachable states, as a SciPy `LinearOperator`.

        Its dimensions are the automata, in order. Infinite automata need `truncate`, the highest
        level to keep.
        """
        return compile_closed(self, truncate, comm, declared=True).descriptor

    def to_pepa(self) -> str:
        """The network in the process algebra of ``.pepa`` files."""
        from sanpf.formats.pepa import write

        return write(self)

    def _read_result(self, value: Any, earlier: Mapping[str, Query]) -> Query:
        if not isinstance(value, str):
            return self.expression(value)
        return MeasureReader(self, {**self.results, **earlier}).query(value)

    def _sections(self) -> Iterator[Section]:
        yield from abridged(["automaton", "states"], [(a.name, a.states) for a in self.automata])
        yield from abridged(["synchronisation", "kind", "automata"], list(self._routes()))
        values = [
            (p.name, p.value, "free" if p.free else "size" * p.counts)
            for p in self._settable().values()
        ]
        yield from abridged(["parameter", "value", ""], values)

    def _settable(self) -> dict[str, Parameter]:
        """The parameters of its rates, and those that only its file reads, such as a size."""
        return {each.name: each for each in self.declared} | dict(self.parameters)

    def _routes(self) -> Iterator[tuple[str, str, str]]:
        for event in self.events:
            yield event.name, "event", ", ".join(part.automaton.name for part in event.parts)
        for domino in self.dominoes:
            yield domino.name, "domino", " → ".join(part.automaton.name for part in domino.parts)
        for name, label in self.labels.items():
            senders = dict.fromkeys(e.automaton.name for e in label.senders + label.emitters)
            onward = ", ".join(dict.fromkeys(r.emits for r in label.reactions if r.emits))
            route = f"{', '.join(senders)} → {label.receiver.name}"
            yield name, "label", route + (f", on as {onward}" if onward else "")


def as_network(network: Any) -> Network:
    """Check the argument of a public function."""
    if not isinstance(network, Model):
        raise ModelError(f"{network!r:.60} is not a Network; for a file, use sanpf.load(path)")
    return network if isinstance(network, Network) else Network.of(network)
