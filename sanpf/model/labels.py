"""Who sends and who receives each label."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sanpf.errors import ModelError

from .automaton import Automaton
from .checks import row_sums
from .matrices import ROW_TOLERANCE
from .moves import Moves
from .synchronisations import Active, Domino, Passive, Synchronisation


@dataclass(frozen=True, eq=False)
class Label:
    """All that a network says about one label.

    Attributes
    ----------
    senders
        The timed moves that send it.
    emitters
        The reactions, to any label, that send it on.
    reactions
        The entries of its one receiver.
    """

    name: str
    senders: tuple[Active, ...]
    emitters: tuple[Passive, ...]
    reactions: tuple[Passive, ...]

    @property
    def receiver(self) -> Automaton:
        """The automaton that reacts."""
        return self.reactions[0].automaton

    @property
    def stays(self) -> bool:
        """Whether missing weight is a silent self-loop, and not a block."""
        return any(reaction.otherwise == "stay" for reaction in self.reactions)

    @property
    def weights(self) -> Moves:
        """The weights of all its reactions together."""
        return sum((reaction.weights for reaction in self.reactions[1:]), self.reactions[0].weights)


def collect_labels(synchronisations: Iterable[Synchronisation]) -> dict[str, Label]:
    """Group the active and passive entries by label, and check each group."""
    senders: dict[str, list[Active]] = defaultdict(list)
    emitters: dict[str, list[Passive]] = defaultdict(list)
    reactions: dict[str, list[Passive]] = defaultdict(list)
    for entry in synchronisations:
        if isinstance(entry, Active):
            senders[entry.label].append(entry)
        elif isinstance(entry, Passive):
            reactions[entry.label].append(entry)
            if entry.emits is not None:
                emitters[entry.emits].append(entry)
    for name in [*senders, *emitters]:
        if name not in reactions:
            source = (senders[name] or emitters[name])[0]
            raise ModelError(
                f"label '{name}' is sent by automaton '{source.automaton.name}', but nothing "
                f"receives it; add a Passive('{name}', ...), or make the move local"
            ).at(synchronisation=name, automaton=source.automaton.name)
    labels = {
        name: Label(name, tuple(senders[name]), tuple(emitters[name]), tuple(entries))
        for name, entries in reactions.items()
    }
    for label in labels.values():
        _check(label)
    return labels


def _check(label: Label) -> None:
    for reaction in label.reactions:
        if reaction.automaton is not label.receiver:
            raise ModelError(
                f"label '{label.name}' is received by both '{label.receiver.name}' and "
                f"'{reaction.automaton.name}'; a label has one receiver, which may emit another"
            ).at(synchronisation=label.name, automaton=label.receiver.name)
    window, sums = row_sums(label.weights, label.receiver.states)
    if not sums.max() <= 1 + ROW_TOLERANCE:
        row = int(np.argmax(sums))
        raise ModelError(
            f"passive label '{label.name}', automaton '{label.receiver.name}': the weights out of "
            f"state {window.describe(row)} sum to {sums[row]:.12g}; they may not pass 1"
        ).at(
            synchronisation=label.name,
            automaton=label.receiver.name,
            states=(window.describe(row),),
        )


def step_label(domino: str, step: int) -> str:
    """The label that reaches step 1, 2, ... of a domino; the first bears the domino's name."""
    return domino if step == 1 else f"{domino}#{step}"


def as_labels(domino: Domino) -> list[Active | Passive]:
    """The same behaviour as a chain of propagating labels."""
    master, *followers = domino.parts
    entries: list[Active | Passive] = [Active(domino.name, *master)]
    if not followers:
        return [*entries, Passive(domino.name, master.automaton, None, otherwise="stay")]
    for step, part in enumerate(followers, start=1):
        emits = step_label(domino.name, step + 1) if step < len(followers) else None
        entries.append(Passive(step_label(domino.name, step), *part, emits, "stay"))
    return entries
