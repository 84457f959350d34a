"""A network of active and passive labels as the text of a ``.pepa`` file."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from sanpf.errors import ModelError
from sanpf.model.automaton import Automaton
from sanpf.model.expressions import ONE, Constant, Expression, Parameter, Variable
from sanpf.model.labels import as_labels, collect_labels
from sanpf.model.model import Model
from sanpf.model.queries import LongRun
from sanpf.model.synchronisations import Active, Passive

from .printing import AutomatonPrinter, PrintedRule
from .rules import Index
from .spelling import number, spell, word


def write(model: Model) -> str:
    """Text that reads back as the same chain. A Domino is written as its chain of labels.

    Results that the notation cannot express are left out, and a comment names them.
    """
    return _Writer(model).text()


class _Writer:
    def __init__(self, model: Model) -> None:
        for event in model.events:
            if len(event.parts) > 1:
                raise ModelError(
                    f"event '{event.name}' does not say which automaton is active, so it cannot "
                    "be written in a .pepa file; use Active and Passive"
                ).at(synchronisation=event.name)
        if model.forbidden:
            raise ModelError("a .pepa file cannot hold the network's forbidden states")
        self.model = model
        dominoes = [entry for domino in model.dominoes for entry in as_labels(domino)]
        self._entries = [e for e in model.synchronisations if isinstance(e, Active | Passive)]
        self._entries += dominoes
        self._labels = collect_labels(self._entries)
        self._parameters = dict(model.parameters)
        for result in model.results.values():
            if isinstance(result, Expression):
                self._parameters |= {each.name: each for each in result.parameters}
        self._index, self._drawn = self._unused("n"), self._unused("i")
        self._states = self._name_states()

    def text(self) -> str:
        sections = [
            [self._definition(parameter) for parameter in self._parameters.values()],
            *(self._equations(automaton) for automaton in self.model.automata),
            [self._result(name) for name in self.model.results],
            ["system " + ", ".join(map(self._instance, self.model.automata)) + ";"],
        ]
        return "\n\n".join("\n".join(section) for section in sections if section) + "\n"

    def _unused(self, name: str) -> str:
        while name in self._parameters:
            name += "_"
        return name

    def _name_states(self) -> dict[str, list[str]]:
        """The processes of each automaton whose states have names and are not reset."""
        reset = {part.automaton.name for part in self.model.parts() if part.moves.resets}
        labels = {
            automaton.name: list(map(str, automaton.states.names))
            for automaton in self.model.automata
            if automaton.states.names and automaton.name not in reset
            if all(isinstance(name, str) and name for name in automaton.states.names)
        }
        uses = Counter(name for names in labels.values() for name in names)
        uses.update([*(automaton.name for automaton in self.model.automata), *self._parameters])
        return {
            owner: names if all(uses[n] == 1 for n in names) else [f"{owner}.{n}" for n in names]
            for owner, names in labels.items()
        }

    def _definition(self, parameter: Parameter) -> str:
        value = number(parameter.value)
        return f"{word(parameter.name)} = {f'free({value})' if parameter.free else value};"

    def _process(self, automaton: Automaton, phase: int, index: Index | str) -> str:
        if isinstance(index, str):
            return f"{word(automaton.name)}[{self._drawn}]"
        if automaton.name in self._states:
            return word(self._states[automaton.name][index.offset])
        phases = automaton.states.phases
        name = f"{automaton.name}.{phases[phase]}" if len(phases) > 1 else automaton.name
        step = f"{index.offset:+d}" if index.offset else ""
        return f"{word(name)}[{self._index + step if index.relative else index.offset}]"

    def _activities(self, automaton: Automaton) -> Iterator[tuple[PrintedRule, str, bool]]:
        """Each line, with its action and whether that is passive."""
        listing = AutomatonPrinter(automaton)
        timed = [("tau", automaton.F)]
        for event in self.model.events:
            if event.parts[0].automaton is automaton:
                timed.append((word(event.name, signed=True), event.rate * event.parts[0].moves))
        for entry in self._entries:
            if isinstance(entry, Active) and entry.automaton is automaton:
                timed.append((word(entry.label, signed=True), entry.rates))
        for action, moves in timed:
            yield from ((line, action, False) for line in listing.lines(moves))
        for label in (label for label in self._labels.values() if label.receiver is automaton):
            action = word(label.name, signed=True)
            reactions = [
                (line, f"{action} -> {word(entry.emits, signed=True)}" if entry.emits else action)
                for entry in label.reactions
                for line in listing.lines(entry.weights)
            ]
            if label.stays:
                loops = listing.staying([line for line, _ in reactions])
                reactions += [(line, action) for line in loops]
            # An action in which nobody is passive would read back as a local one.
            never = PrintedRule(0, self._start(automaton)[0], [], 0, Index(0), Constant(0))
            yield from ((line, text, True) for line, text in reactions or [(never, action)])

    def _equations(self, automaton: Automaton) -> list[str]:
        space, named = automaton.states, automaton.name in self._states
        integers = [f"{self._index} in Z"] if space.low is None else []
        count = len(self._states[automaton.name]) if named else max(len(space.phases), 1)
        by_process: list[list[str]] = [[] for _ in range(count)]
        summands: dict[int, list[str]] = defaultdict(list)
        for line, action, passive in self._activities(automaton):
            source = Index(0, True) if line.level is None else Index(line.level)
            tests = [self._spell(test) for test in line.conditions]
            tests = integers + list(dict.fromkeys(tests)) if line.level is None else tests
            target = self._process(automaton, line.target, line.destination)
            prefix = f"({action}, {self._rate(line, passive)}).{target}"
            if named and not tests:  # PEPA's own tools take one equation for each process
                summands[source.offset].append(prefix)
                continue
            by_process[source.offset if named else line.phase].append(
                f"{self._process(automaton, line.phase, source)} = {', '.join([prefix, *tests])};"
            )
        for place, equations in enumerate(by_process):
            head = self._process(automaton, place, Index(place) if named else Index(0, True))
            if place in summands:
                equations.insert(0, f"{head} = {' + '.join(summands[place])};")
            if not equations or (integers and not any(integers[0] in e for e in equations)):
                equations.append(f"{head} = {', '.join(['stop', *integers])};")
        return [equation for equations in by_process for equation in equations]

    def _rate(self, line: PrintedRule, passive: bool) -> str:
        is_one = line.rate.digest == ONE.digest and not line.rate.parameters
        text = self._spell(line.rate)
        if isinstance(line.destination, str):
            law = f"{line.destination}({self._drawn})"
            text, is_one = law if is_one else f"({text}) * {law}", False
        return text if not passive else "T" if is_one else f"T[{text}]"

    def _spell(self, expression: Expression) -> str:
        return spell(expression, lambda _: self._index)

    def _start(self, automaton: Automaton) -> tuple[int, int]:
        start = self.model.start
        if isinstance(start, Expression) or len(start[automaton.name]) > 1:
            raise ModelError(
                "a .pepa file starts in one state; give initial as one for each automaton"
            )
        return next(iter(start[automaton.name]))

    def _instance(self, automaton: Automaton) -> str:
        level, phase = self._start(automaton)
        process = self._process(automaton, phase, Index(level))
        own_name = process.startswith(f"{word(automaton.name)}[")
        return process if own_name else f"{word(automaton.name)}: {process}"

    def _result(self, name: str) -> str:
        query = self.model.results[name]
        if isinstance(query, LongRun) and (firings := query.reward.firings):
            rate = query.reward.rate
            if all(a is ONE for a in firings.values()) and isinstance(rate, Constant) and not rate:
                terms = (f"throughput({word(action, signed=True)})" for action in firings)
                return f"result {word(name)} = {' + '.join(terms)};"
        if isinstance(query, Expression) and all(map(self._measure, query.variables)):
            return f"result {word(name)} = {spell(query, self._measure)};"
        return f"// The result {name!r} cannot be written in this notation."

    def _measure(self, variable: Variable) -> str:
        """A variable as a result spells it; empty if it cannot."""
        space = self.model.automaton(variable.automaton).states
        if variable.automaton in self._states:
            states = self._states[variable.automaton]
            if variable.label is not None:
                return word(states[space.locate(variable.label)[0]])
            return "(" + " + ".join(f"{k} * {word(name)}" for k, name in enumerate(states)) + ")"
        is_level = variable.field == "@level" or (
            variable.field == "@value" and not (space.numeric_names or space.variables)
        )
        clash = variable.automaton in self._parameters
        return word(variable.automaton) if is_level and variable.label is None and not clash else ""
