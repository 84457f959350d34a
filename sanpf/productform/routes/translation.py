"""Labels as Dominoes, where that is possible.

A chain of labels is a Domino if it visits no automaton twice, is never blocked, and each receiver
either follows for certain and passes on one and the same label, or stays and ends it.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from sanpf.errors import Message, NoProductForm
from sanpf.model.checks import row_sums
from sanpf.model.labels import Label, step_label
from sanpf.model.lowering import Roles
from sanpf.model.matrices import ROW_TOLERANCE
from sanpf.model.model import Model
from sanpf.model.moves import Moves
from sanpf.model.synchronisations import Domino, Part, Synchronisation

from .roles import role_assignments


class Translation(NamedTuple):
    """A network of Dominoes.

    Attributes
    ----------
    local
        Its events, each of one automaton.
    steps
        For each label of the original, the steps of dominoes that stand for it.
    """

    model: Model
    local: Roles
    steps: dict[str, list[str]]


def as_dominoes(model: Model) -> Translation:
    """The same behaviour without labels, or `NoProductForm` with what stands in the way."""
    for event in model.events:
        if len(event.parts) > 1:
            raise NoProductForm(f"event '{event.name}' is a rendez-vous, which is not a Domino").at(
                synchronisation=event.name
            )
    local = next(role_assignments(model))
    if not model.labels:
        return Translation(model, local, {})
    followers = {name: _follower(label) for name, label in model.labels.items()}
    dominoes, steps = [], {name: list[str]() for name in model.labels}
    for name, label in model.labels.items():
        rates: dict[str, Moves] = defaultdict(Moves)
        for sender in label.senders:
            rates[sender.automaton.name] += sender.rates
        for master, moves in rates.items():
            title = name if len(rates) == 1 else f"{name}@{master}"
            chain, heard = {master: Part(model.automaton(master), moves)}, name
            while True:
                part, emits = followers[heard]
                if part.automaton.name in chain:
                    raise NoProductForm(
                        f"label '{name}' comes back to automaton '{part.automaton.name}' as "
                        f"'{heard}', and a Domino visits each automaton once"
                    ).at(synchronisation=name, automaton=part.automaton.name)
                steps[heard].append(step_label(title, len(chain)))
                chain[part.automaton.name] = part
                if emits is None:
                    break
                heard = emits
            dominoes.append(Domino.chain(title, *chain.values()))
    entries: list[Synchronisation] = [*model.events, *model.dominoes, *dominoes]
    translated = Model(model.automata, entries, model.initial, forbidden=model.forbidden)
    return Translation(translated, local, steps)


def _follower(label: Label) -> tuple[Part, str | None]:
    """The receiver's matrix in a Domino, and the label that it passes on."""
    space, name = label.receiver.states, label.receiver.name
    place = Message(f"label '{label.name}' in '{name}'", synchronisation=label.name, automaton=name)
    window, sums = row_sums(label.weights, space)
    if not label.stays and sums.min() < 1 - ROW_TOLERANCE:
        state = window.describe(int(sums.argmin()))
        raise NoProductForm(f"{place} is blocked in state {state}, and a Domino never is").at(
            place, states=(state,)
        )
    acting = [r for r in label.reactions if r.emits or not _is_invisible(r.weights, label)]
    if len({reaction.emits for reaction in acting}) > 1:
        raise NoProductForm(f"{place} branches, and a Domino is a single list of steps").at(place)
    emits = acting[0].emits if acting else None
    moves = sum((reaction.weights for reaction in acting), Moves())
    window, sums = row_sums(moves, space)
    partial = (sums != 0) & (np.abs(sums - 1) > ROW_TOLERANCE)
    if partial.any():
        row = int(partial.argmax())
        raise NoProductForm(
            f"{place} is followed with the chance {sums[row]:.6g} in state {window.describe(row)}, "
            "and a Domino's steps are certain or impossible"
        ).at(place, states=(window.describe(row),))
    return Part(label.receiver, moves), emits


def _is_invisible(weights: Moves, label: Label) -> bool:
    window, _ = row_sums(weights, label.receiver.states)
    found = weights.entries(window, np.ones(window.size))
    same = (found.level == window.level[found.source]) & (found.phase == window.phase[found.source])
    return bool(same.all())
