"""Global balance of a product law π = Π gₐ in all joint states at once, from the laws alone.

Divide the balance equation of a state s by π(s). Each chain of moves that ends in s then brings a
product of local ratios, rate·g(i)/g(j). Let A(l) be the sum of those products over all the chains
that deliver the label l. If no label is blocked, inflow less outflow is Σₐ bₐ(sₐ), where

    bₐ(j) = local inflow − timed outflow + Σₗ A(l)·(inflow that ends the chain − weight out of j).

This is 0 everywhere if each A(l) is the same in all states, each bₐ is constant, and the
constants cancel. All three are measured, for every state of every automaton against its own flow,
so a rare state or one queue among thousands counts as much as any. The solved rates are not used.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from descriptors.arrays import totals
from sanpf.productform.equations.fixedpoint import solve_shifted
from sanpf.productform.isolation.chains import Chains, RateTable, sum_by
from sanpf.productform.isolation.isolated import IsolatedLaws
from sanpf.productform.terms.cooperation import NONE
from sanpf.productform.terms.shapes import Floats, Integers, Mask


class Balance(NamedTuple):
    """How far a product law is from global balance.

    Attributes
    ----------
    error, state
        For each automaton, the largest relative error, and the state where it is.
    net
        The relative amount by which the constants fail to cancel.
    flows
        A(l): under a product form, how often each label is delivered.
    residual
        An estimate of ‖πQ‖₁ / Σ πᵢ|qᵢᵢ|.
    length
        How many labels a chain has passed, on average, where they go round a cycle many times.
        The rounding of `flows` grows with it.
    """

    error: Floats
    state: Integers
    net: float
    flows: Floats
    residual: float
    length: float


def measure_balance(chains: Chains, laws: Sequence[IsolatedLaws], among: Mask) -> Balance:
    """The balance of the automata `among`, to which no others are linked."""
    rate_tables, labels = chains.rate_tables(laws), len(chains.cooperation.labels)
    flows, length = _chain_weights(chains, laws, rate_tables, among)
    flows = np.append(flows, 1.0)
    error, state = np.zeros(chains.count), np.zeros(chains.count, dtype=np.int64)
    net = gross = missed = moving = 0.0
    for law, table in zip(laws, rate_tables, strict=True):
        if not len(table.terms):
            continue
        automaton, sends = chains.automaton[table.terms], chains.sends[table.terms]
        weight, sending = flows[chains.hears[table.terms], None], (sends != NONE)[:, None]
        gained = np.where(sending, 0, table.inflow) * weight
        lost = (table.leaving + np.where(sending, table.looping, 0)) * weight
        owners, gap = sum_by(automaton, gained - lost)
        size = np.maximum(sum_by(automaton, (table.inflow * weight) + lost)[1], 1e-300)
        mass = law.mass[chains.row_of[owners]][:, table.states] * among[owners, None]
        known = law.log[chains.row_of[owners]][:, table.states] > -np.inf
        if not chains.isolators[chains.frame_of[owners[0]]].reducer.is_quick:
            known &= mass > 1e-280  # below that, its solver has rounded to 0
        rows, reference = np.arange(len(owners)), np.where(known, size, np.inf).argmin(axis=1)
        deviation = np.where(known, np.abs(gap - gap[rows, reference, None]), 0)
        misses = np.nan_to_num(deviation / size, nan=np.inf)
        error[owners], state[owners] = misses.max(axis=1), table.states[misses.argmax(axis=1)]
        net += gap[rows, reference][among[owners]].sum()
        gross += size[rows, reference][among[owners]].sum()
        missed += np.nansum(mass * deviation)
        moving += np.nansum(mass * sum_by(automaton, table.leaving * weight)[1])

        out = sends != NONE
        sent = ((table.inflow + table.looping) * weight)[out]
        senders, sent = sum_by(automaton[out] * labels + sends[out], sent)
        top = np.maximum(sent.max(axis=1), 1e-300)
        np.maximum.at(
            error, senders // max(labels, 1), 1 - sent.min(axis=1) / top - (top == 1e-300)
        )
        place = np.searchsorted(owners, senders // max(labels, 1))
        centre = (mass[place] * sent).sum(axis=1, keepdims=True)
        centre /= np.maximum(mass[place].sum(axis=1, keepdims=True), 1e-300)
        missed += 2 * np.nansum(mass[place] * np.abs(sent - centre))
    receiver = np.array(chains.cooperation.receiver, dtype=np.int64)
    net += flows[:-1][among[receiver]].sum()
    for label, weights in chains.blocking.items():
        number = receiver[label]
        mass = laws[chains.frame_of[number]].mass[chains.row_of[number]]
        missed += 2 * among[number] * flows[label] * (mass @ (1 - weights))
    residual = min(missed / max(moving, 1e-300), 2.0)
    return Balance(
        error * among, state, abs(net) / max(gross, 1e-300), flows[:-1], residual, length
    )


def _chain_weights(
    chains: Chains, laws: Sequence[IsolatedLaws], rate_tables: Sequence[RateTable], among: Mask
) -> tuple[Floats, float]:
    """A(l) for the chains that end with each automaton in its likeliest state, and their length."""
    ratio, count = np.zeros(len(chains.terms)), len(chains.cooperation.labels)
    for law, table in zip(laws, rate_tables, strict=True):
        likeliest = law.log[:, table.states].argmax(axis=1)
        where = np.arange(len(table.terms)), likeliest[chains.row_of[chains.automaton[table.terms]]]
        ratio[table.terms] = table.inflow[where] + table.looping[where]
    sending = (chains.sends != NONE) & among[chains.automaton]
    first, later = sending & (chains.hears == NONE), sending & (chains.hears != NONE)
    started = totals(chains.sends[first], ratio[first], count)
    if not later.any():
        return started, 1.0
    onward = csr_array((ratio[later], (chains.sends[later], chains.hears[later])), (count, count))
    flows = started
    turns = min(count, 100)
    while turns:  # without cycles this is exact, also for the smallest flows
        flows, before = started + onward @ flows, flows
        if (flows == before).all():
            return flows, 1.0
        turns -= np.count_nonzero(flows) == np.count_nonzero(before)
    for _ in range(3):
        scale = np.maximum(flows, 1e-300)
        scaled = csr_array(onward * scale / scale[:, None])
        flows = flows + scale * solve_shifted(scaled, (started + onward @ flows - flows) / scale)
    return flows, float(np.abs(solve_shifted(scaled, np.ones(count))).max())
