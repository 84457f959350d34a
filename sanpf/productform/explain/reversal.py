"""The reversed process of a product-form network, as a network (Harrison's Theorem 1).

Each move i → j turns round and is weighed by g(i)/g(j). A chain of labels runs backwards: the move
that ended it becomes active, and the timed move that began it becomes the last reaction. Each
sender's reversed rate s moves from it to the new active end, so that reactions are chances again.
The product of the rates along a chain is unchanged by that, so blocking reverses too.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array

from descriptors.arrays import totals
from sanpf.errors import NoProductForm
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import LEVEL, PHASE, Lookup, as_expression
from sanpf.model.model import Model
from sanpf.model.moves import FLUSH, H_RESET, Moves, shift
from sanpf.model.patterns import Jump, Reset
from sanpf.model.synchronisations import Active, Passive
from sanpf.productform.equations.candidate import Candidate
from sanpf.productform.isolation.frames import OUTSIDE, Frame
from sanpf.productform.routes.pit import solve_pit
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING, LocalTerm
from sanpf.productform.terms.shapes import Floats, Integers

from .kolmogorov import kolmogorov

_MOST_CHECKED = 12
"""Automata. With more, a few hundred states near the start hold hardly any cycle."""
_MOST_TURNS = 100
"""Turns round a cycle of labels. Rates that go on growing for so long are no chances."""


def reversed_model(model: Model) -> Model:
    """The time reversal. A label with several senders becomes ``label@sender`` for each."""
    solution = solve_pit(model, pools=False)  # a pool's moves must be turned round too
    candidate, cooperation = solution.candidate, solution.candidate.cooperation
    ports = _ports(candidate)
    local, sent, heard = [Moves()] * len(cooperation.names), [], []
    for term, moves in _turned(candidate):
        here = ports[term.sends].get(term.automaton)
        onward = ports[term.hears].values() if term.hears != NONE else [(None, 1.0)]
        for label, rate in onward:
            if here is not None:
                heard.append((here[0], term.automaton, moves * (rate / here[1]), label))
            elif label is not None:
                sent.append((label, term.automaton, moves * rate))
            else:
                local[term.automaton] += moves
    automata = list(map(Automaton, cooperation.names, local, cooperation.spaces))
    entries: list[Active | Passive] = [Active(name, automata[n], m) for name, n, m in sent]
    entries += [Passive(name, automata[n], moves, emits) for name, n, moves, emits in heard]
    backward = Model(automata, entries, solution.network.initial)
    # The turned moves of a listed or guarded set could lead out of it, so it is tested.
    if len(automata) <= _MOST_CHECKED or solution.region.is_listed or candidate.setting.guarded:
        states = max(300, min(solution.states or 0, 50_000) * solution.region.is_listed)
        for condition, error in kolmogorov(solution.network, backward, solution, states):
            if not error < 1e-8:
                raise NoProductForm(f"the reversal misses by {error:.2g} that {condition}")
    return backward


def _ports(candidate: Candidate) -> dict[int, dict[int, tuple[str, float]]]:
    """By label and sender, the reversed label's name and the sender's reversed rate."""
    rates: dict[int, dict[int, float]] = defaultdict(dict)
    sums = candidate.values
    for _ in range(_MOST_TURNS):  # where a reversed rate varies, its largest value is passed on
        before, sums = sums, np.zeros(len(sums))
        for labels, automata, _, values in candidate.reversed_rates(before):
            for label, number, row in zip(labels.tolist(), automata.tolist(), values, strict=True):
                rates[label][number] = float(row.max())
                sums[label] += row.max()
        if np.allclose(sums, before, rtol=1e-10, atol=0):
            break
    else:
        raise NoProductForm("the reversed reactions round a cycle of labels are no chances")
    cooperation = candidate.cooperation
    ports: dict[int, dict[int, tuple[str, float]]] = defaultdict(dict)
    for label, senders in rates.items():
        for number, rate in senders.items():
            suffix = f"@{cooperation.names[number]}" * (len(senders) > 1)
            ports[label][number] = (cooperation.labels[label] + suffix, rate)
    return ports


def _turned(candidate: Candidate) -> list[tuple[LocalTerm, Moves]]:
    """Each term that can fire with its moves turned round, and each label's silent self-loops."""
    chains, cooperation = candidate.chains, candidate.cooperation
    speeds = {n: own[0] for group in candidate.setting.groups for n, own in group.items() if own}
    terms = [term for term in chains.terms if term.automaton not in candidate.setting.guarded]
    terms += [t for t in cooperation.terms if t.automaton in candidate.setting.guarded and t.rate]
    turned, weights = [], defaultdict[int, Floats | float](float)
    for term in terms:
        frame, name = chains.frame(term.automaton), cooperation.names[term.automaton]
        if term.shape not in frame.enabled:
            continue
        moves = _turn(candidate, term) * term.rate
        if term.foreign is not None:
            if term.sends != NONE or name in term.foreign.reads:
                raise NoProductForm(f"the rate {term.foreign} of '{name}' cannot be reversed")
            moves *= term.foreign
        if term.automaton in speeds and getattr(term.shape.pattern, "step", 0) > 0:
            moves *= speeds[term.automaton]
        turned.append((term, moves))
        if term.hears != NONE:
            weights[term.hears] += term.rate * frame.totals[frame.shapes.index(term.shape)]
    for label in np.unique(chains.sends[chains.sends != NONE]).tolist():
        number = cooperation.receiver[label]
        frame = chains.frame(number)
        missing = np.where(frame.support, 1 - weights[label], 0)
        states = np.flatnonzero(missing > NOTHING_MISSING)
        if cooperation.stays[label] and len(states):
            loops = _as_moves(frame, states, states, missing[states], cooperation.names[number])
            turned.append((terms[0]._replace(automaton=number, hears=label, sends=NONE), loops))
    return turned


def _turn(candidate: Candidate, term: LocalTerm) -> Moves:
    (laws, row), pattern = candidate.law(term.automaton), term.shape.pattern
    frame, log, name = laws.frame, laws.log[row], candidate.cooperation.names[term.automaton]
    own = frame.shapes.index(term.shape)
    if isinstance(pattern, Reset):
        flow = float(laws.reset_flows[row] @ frame.resets[:, own])
        return flow * (FLUSH.where((LEVEL > 0) | (PHASE > 0)) if pattern.busy else FLUSH)
    if isinstance(pattern, Jump) and frame.is_open:
        if pattern.level or term.shape.factor.reads or frame.window.space.low != 0:
            raise NoProductForm(f"the move {term.shape.moves} of '{name}' has no reversed pattern")
        return H_RESET / float(laws.mass[row, 0])
    kept = (frame.shape == own) & (frame.target != OUTSIDE)
    source, target = frame.source[kept], frame.target[kept]
    return _as_moves(
        frame, target, source, frame.weight[kept] * np.exp(log[source] - log[target]), name
    )


def _as_moves(frame: Frame, source: Integers, target: Integers, rate: Floats, name: str) -> Moves:
    """Moves among a frame's states. Past the checked levels, the last one's rates go on."""
    window, space = frame.window, frame.window.space
    if space.finite:
        return Moves.of(coo_array((rate, (source, target)), shape=(window.size,) * 2))
    levels = window.level[frame.checked]
    low, high = int(levels.min()) - (not frame.is_open), int(levels.max()) + (not frame.is_open)
    low = low if space.low is None else 0
    level, phase = window.level[source], window.phase
    kinds = np.stack([window.level[target] - level, phase[source], phase[target]], axis=1)
    moves = Moves()
    for kind in np.unique(kinds, axis=0):
        kept = (kinds == kind).all(axis=1) & (low <= level) & (level <= high)
        table = totals(level[kept] - low, rate[kept], high - low + 1)
        for blocks in frame.tails:
            end = (
                table[-2 * frame.step :]
                if window.level[blocks[0, 0]] > 0
                else table[: 2 * frame.step]
            )
            if np.ptp(end) > 1e-11 * end.max():
                raise NoProductForm(f"the reversed rates of '{name}' do not settle with its level")
        if frame.spec.bound is not None:
            table[-1] = table[-2]
        phases = np.zeros((window.width,) * 2)
        phases[kind[1], kind[2]] = 1
        pattern = shift(int(kind[0]), phases=phases if space.phases else None)
        able = table[max(-int(kind[0]), 0) if space.low == 0 else 0 :]
        steady = len(able) and np.ptp(able) <= 1e-13 * able.max()
        moves += pattern * (as_expression(able.max()) if steady else Lookup(table, LEVEL - low))
    return moves
