"""A naive generator that fires events state by state. It shares no code with the engine.

It reads only the data of a model: its patterns' fields and its expressions' graphs.
"""

import itertools
import math
import operator
from collections import defaultdict
from fractions import Fraction
from functools import cache, reduce

import numpy as np
import scipy.linalg

FUNCTIONS = {
    "add": lambda *v: sum(v),
    "sub": operator.sub,
    "mul": lambda *v: 0.0 if 0 in v else reduce(operator.mul, v),
    "div": lambda a, b: a / b if b else math.copysign(math.inf, a) if a else math.nan,
    "and": lambda *v: all(v),
    "or": lambda *v: any(v),
    "not": operator.not_,
    "xor": lambda a, b: bool(a) != bool(b),
    "min": lambda *v: min(v),
    "max": lambda *v: max(v),
    "where": lambda test, yes, no: yes if test else no,
    "abs": abs,
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(operator, name) for name in ("neg", "mod", "pow")},
    **{name: getattr(math, name) for name in ("floor", "ceil", "trunc", "fmod", "exp", "log")},
    "sqrt": math.sqrt,
}


class Oracle:
    """The joint chain of a network. A state is a tuple of (level, phase) pairs.

    `cut` keeps the levels up to it of infinite automata. `laws` gives the target law of each
    automaton that has resets, as a list over its states.
    """

    def __init__(self, network, cut=None, laws=None):
        self.network, self.cut, self.laws = network, cut, laws or {}
        self.position = {a.name: i for i, a in enumerate(network.automata)}
        self.local = {a.name: self._local_states(a.states) for a in network.automata}
        self.start, self._react = self._start(), cache(self._outcomes)
        self.rates, self.firings, self._landed = {}, {}, cache(self._landings)
        self._rows = {}  # each holds its pattern, whose id so stays its own
        stack = list(self.start)
        while stack:
            state = stack.pop()
            if state not in self.rates:
                self.rates[state], self.firings[state] = self._fire(state)
                stack += self.rates[state]
        self.states = sorted(self.rates)

    def matrix(self):
        index = {state: i for i, state in enumerate(self.states)}
        matrix = np.zeros((len(index), len(index)))
        for state, targets in self.rates.items():
            for target, rate in targets.items():
                if target != state:
                    matrix[index[state], index[target]] += rate
        return matrix - np.diag(matrix.sum(axis=1))

    def initial(self):
        return np.array([self.start.get(state, 0.0) for state in self.states])

    def values(self, expression):
        return np.array([self.value(expression, state) for state in self.states])

    def firing_rates(self, name):
        return np.array([self.firings[state][name] for state in self.states])

    def value(self, node, state, own=None):
        kind = type(node).__name__
        if kind in ("Constant", "Parameter"):
            return node.value
        if kind == "Variable":
            return float(self._read(node, state, own))
        values = [self.value(operand, state, own) for operand in node.operands]
        if kind == "Lookup":
            return node.table[min(max(int(values[0]), 0), len(node.table) - 1)]
        return float(FUNCTIONS[node.operator](*values))

    def _read(self, variable, state, own):
        position = self.position[variable.automaton or own.name]
        space, (level, phase) = self.network.automata[position].states, state[position]
        if variable.field == "@phase":
            return phase if variable.label is None else space.phases[phase] == variable.label
        if variable.label is not None:
            return self._label(space, (level, phase)) == variable.label
        if variable.field in space.variables:
            return space.variables[variable.field][level]
        if variable.field == "@value" and space.names:
            return level if isinstance(space.names[0], str) else space.names[level]
        return level

    def _local_states(self, space):
        low = -self.cut if space.low is None else space.low
        high = self.cut if space.high is None else space.high
        return [
            (level, phase)
            for level in range(low, high + 1)
            for phase in range(max(len(space.phases), 1) if level else space.boundary)
        ]

    @staticmethod
    def _label(space, local):
        if space.phases:
            return local[0], space.phases[local[1]]
        return space.names[local[0]] if space.names else local[0]

    def _start(self):
        start = self.network.start
        if not isinstance(start, dict):
            met = [s for s in itertools.product(*self.local.values()) if self.value(start, s)]
            return dict.fromkeys(met, 1 / len(met))
        choices = itertools.product(*(start[name].items() for name in self.position))
        return {tuple(s for s, _ in choice): math.prod(p for _, p in choice) for choice in choices}

    def _targets(self, automaton, pattern, local):
        kind, space = type(pattern).__name__, automaton.states
        states, (level, phase) = self.local[automaton.name], local
        if kind == "Shift":
            level += pattern.step
            if pattern.saturate and space.low is not None:
                level = max(space.low, level if space.high is None else min(level, space.high))
            row = {phase: 1.0} if pattern.phases is None else dict(enumerate(pattern.phases[phase]))
            return [((level, new), weight) for new, weight in row.items()]
        if kind == "Jump":
            return [((pattern.level, 0), 1.0)]
        if kind in ("Matrix", "Update"):
            return list(zip(states, pattern.weights.toarray()[states.index(local)], strict=True))
        if kind == "Arcs":
            labelled = {self._label(space, state): state for state in states}
            return [(labelled[t], w) for s, t, w in pattern.arcs if labelled.get(s) == local]
        law = list(zip(states, self.laws[automaton.name], strict=True))[int(pattern.busy) :]
        total = sum(p for _, p in law)
        return [(target, p / total) for target, p in law] if local == (0, 0) else []

    def _kept_targets(self, automaton, pattern, local):
        """Those that exist, and that are stopped at the cut."""
        space, states = automaton.states, self.local[automaton.name]
        for (level, phase), weight in self._targets(automaton, pattern, local):
            too_low = space.low is not None and level < space.low
            too_high = space.high is not None and level > space.high
            if weight and not (too_low or too_high or (level == 0 and phase >= space.boundary)):
                yield (min(max(level, states[0][0]), states[-1][0]), phase), weight

    def _moves(self, automaton, moves, state):
        """The (new local state, weight) pairs of one automaton in a global state."""
        local = state[self.position[automaton.name]]
        for coefficient, pattern in moves.terms:
            key = automaton.name, id(pattern), local
            if key not in self._rows:
                self._rows[key] = pattern, list(self._kept_targets(automaton, pattern, local))
            row = self._rows[key][1]
            if row and (scale := self.value(coefficient, state, automaton)):
                yield from ((target, weight * scale) for target, weight in row)

    def _put(self, state, automaton, local):
        position = self.position[automaton.name]
        return (*state[:position], local, *state[position + 1 :])

    def _fire(self, state):
        rates, firings = defaultdict(float), defaultdict(float)
        for automaton in self.network.automata:
            for local, rate in self._moves(automaton, automaton.F, state):
                rates[self._put(state, automaton, local)] += rate
        for entry in self.network.synchronisations:
            kind = type(entry).__name__
            if kind == "Active":
                for local, rate in self._moves(entry.automaton, entry.rates, state):
                    sent = self._put(state, entry.automaton, local)
                    self._propagate(entry.label, sent, rate, rates, firings)
            elif kind != "Passive":
                outcomes = self._rendezvous if kind == "Event" else self._topple
                for target, rate in outcomes(entry, state):
                    rates[target] += rate
                    firings[entry.name] += rate
        return {target: rate for target, rate in rates.items() if rate}, firings

    def _rendezvous(self, event, state):
        options = [list(self._moves(automaton, moves, state)) for automaton, moves in event.parts]
        for choice in itertools.product(*options):
            target, rate = state, self.value(event.rate, state)
            for (automaton, _), (local, weight) in zip(event.parts, choice, strict=True):
                target, rate = self._put(target, automaton, local), rate * weight
            yield target, rate

    def _topple(self, domino, state, step=0):
        options = list(self._moves(*domino.parts[step], state)) if step < len(domino.parts) else []
        if not options and step:
            yield state, 1.0
        for local, weight in options:
            moved = self._put(state, domino.parts[step][0], local)
            for target, chance in self._topple(domino, moved, step + 1):
                yield target, weight * chance

    def _outcomes(self, label, state):
        reactions = self.network.labels[label].reactions
        outcomes = defaultdict(float)
        for reaction in reactions:
            for local, weight in self._moves(reaction.automaton, reaction.weights, state):
                outcomes[reaction.emits, self._put(state, reaction.automaton, local)] += weight
        missing = 1 - sum(outcomes.values())
        if missing > 1e-12 and any(reaction.otherwise == "stay" for reaction in reactions):
            outcomes[None, state] += missing
        return [(*outcome, weight) for outcome, weight in outcomes.items()]

    def _propagate(self, label, state, rate, rates, firings):
        for target, (chance, *counts) in self._landed(label, state).items():
            rates[target] += rate * chance
            for name, count in zip(self.network.labels, counts, strict=True):
                firings[name] += rate * count

    def _landings(self, label, state):
        """Follow the label step by step. A mass is an array: itself, then its count by label."""
        names, landed = list(self.network.labels), defaultdict(float)
        flying = {(label, state): np.array([1.0] + [0.0] * len(names))}
        while sum(mass[0] for mass in flying.values()) > 1e-19:
            onward = defaultdict(float)
            for (name, now), mass in flying.items():
                mass[1 + names.index(name)] += mass[0]
                for emits, target, weight in self._react(name, now):
                    if emits is None:
                        landed[target] += mass * weight
                    else:
                        onward[emits, target] += mass * weight
            flying = onward
        return landed


def generator(network, cut=None, laws=None):
    """The reachable states in lexicographic order, and the dense generator."""
    oracle = Oracle(network, cut, laws)
    return oracle.states, oracle.matrix()


def stationary(matrix):
    """The stationary law of a generator with one closed class, by a dense solve."""
    system = np.array(matrix, dtype=float).T
    system[-1] = np.abs(system).max() or 1.0
    return np.linalg.solve(system, np.eye(len(system))[-1] * system[-1, 0])


def eventually(matrix):
    """The limit of a generator's chain from each state, by squaring its exponential."""
    step = scipy.linalg.expm(matrix)
    for _ in range(45):
        step = np.maximum(step @ step, 0)
        step /= step.sum(axis=1, keepdims=True)
    return step


def exact_stationary(rates):
    """The stationary law of a small irreducible chain, in rational arithmetic."""
    count = len(rates)
    rows = [[Fraction(rates[j][i]) if i != j else 0 for j in range(count)] for i in range(count)]
    for i in range(count):
        rows[i][i] = -sum(row[i] for row in rows)
    rows = [[*row, 0] for row in rows[:-1]] + [[Fraction(1)] * (count + 1)]
    for i in range(count):
        pivot = next(r for r in range(i, count) if rows[r][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [value / rows[i][i] for value in rows[i]]
        for r in range(count):
            if r != i and rows[r][i]:
                rows[r] = [a - rows[r][i] * b for a, b in zip(rows[r], rows[i], strict=True)]
    return np.array([float(row[-1]) for row in rows])
