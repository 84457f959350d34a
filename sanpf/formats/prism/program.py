"""A PRISM model with its names resolved and its copies of modules written out."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sanpf.formats.common import limits
from sanpf.formats.common.constants import Constants
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, parts
from sanpf.formats.common.source import SourceText
from sanpf.model.expressions import ONE, ZERO, Expression, Variable, apply

from .grammar import MODEL
from .scope import BOOL, DOUBLE, INT, PrismScope, Typed, Violations, guarded, merged

UNLABELLED = ""

_TYPES = {
    "dtmc": "DTMC", "probabilistic": "DTMC", "mdp": "MDP", "nondeterministic": "MDP",
    "pta": "PTA", "pomdp": "POMDP", "popta": "POPTA", "smg": "SMG", "csg": "CSG", "lts": "LTS",
    "ma": "Markov automaton", "ctmdp": "CTMDP", "idtmc": "IDTMC", "imdp": "IMDP",
}  # fmt: skip
_COMMENTS = re.compile(r"//[^\n]*|/\*[\s\S]*?(?:\*/|\Z)")
_MODULE = re.compile(r"\bmodule\s+[A-Za-z_]")
_TYPE_WORD = re.compile(rf"(?:\A|;|\bend[a-z]+\b)\s*({'|'.join(_TYPES)})\b(?=\s*(?:[a-z]|\Z))")


class Declared(NamedTuple):
    """A variable, and the automaton that holds it. The bounds of an ``int`` may be infinite."""

    name: str
    automaton: str
    low: Any
    high: Any
    initial: int
    boolean: bool
    value: Variable

    @property
    def finite(self) -> bool:
        """Whether both bounds are."""
        return bool(self.high - self.low < math.inf)


@dataclass(frozen=True, eq=False)
class Branch:
    """One update of a command, with its guard and rate. `home` is its module's automaton.

    The `violations` are those of its rate and its update.
    """

    module: str
    home: str
    guard: Expression
    rate: Expression
    assignments: dict[str, Expression]
    where: Node
    violations: Violations

    @property
    def enabled(self) -> Expression:
        """Where it can fire, as far as its own module decides."""
        return self.guard & (self.rate != 0)


class _Module(NamedTuple):
    name: Node
    body: Node
    scope: PrismScope


class Program:
    """What a model file declares.

    Attributes
    ----------
    automata
        The variables of each automaton. A global, and an unbounded ``int``, has one of its own.
    modules
        By module and action, the branches of its commands.
    initial
        The condition that the initial states meet.
    """

    def __init__(self, source: SourceText, given: Constants) -> None:
        _refuse_early(source)
        self.source, self.tree = source, MODEL.parse(source)
        if not parts(self.tree, "kind"):
            raise source.error(
                0, "no model type is given, which to PRISM means an MDP; for a CTMC, add 'ctmc'"
            )
        self._ranges: Mapping[str, tuple[float, float]] = {}
        self._merged: Mapping[str, str] = {}
        self._declare(PrismScope(source, self.tree, given))

    def rearranged(
        self, ranges: Mapping[str, tuple[float, float]] | None = None, merged: Collection[str] = ()
    ) -> Program:
        """The same, resolved, with ranges for its ``int`` variables, or some automata made one."""
        other = copy.copy(self)
        other._ranges = self._ranges if ranges is None else ranges
        joint = "+".join(name for name in self.automata if name in merged)
        earlier = {**{name: name for name in merged}, **self._merged}
        other._merged = {old: joint if new in merged else new for old, new in earlier.items()}
        scope = PrismScope(self.source, self.tree, self.scope.given)
        scope.constants = self.scope.constants  # so that freezing a parameter shows in both
        other._declare(scope)
        other.resolve()
        return other

    def _declare(self, scope: PrismScope) -> None:
        self.scope = scope
        self.places: dict[str, Node] = {}
        self._homes: dict[str, str] = {}
        self._owners: dict[str, str] = {}
        self._modules = self._find_modules()
        self._init = self.only("init")
        self._declarations = self._declare_variables()

    def resolve(self) -> None:
        """Work out the variables and commands, which needs the constants' values."""
        self.scope.check_definitions()
        self.automata: dict[str, list[Declared]] = {name: [] for name in self.places}
        self.variables: dict[str, Declared] = {}
        for name, automaton, tree, scope in self._declarations:
            self.variables[str(name)] = self._variable(str(name), automaton, tree, scope)
            self.automata[automaton].append(self.variables[name])
        self.modules = {str(module.name): self._commands(module) for module in self._modules}
        self.has_init_block = self._init is not None
        if self._init is None:
            self.initial = apply(
                "and", ONE, *(v.value == v.initial for v in self.variables.values())
            )
        else:
            self.initial = self.scope.read(self._init.children[0], BOOL)

    def only(self, kind: str) -> Node:
        """The one block of a kind, if there is one."""
        found = parts(self.tree, kind)
        if len(found) > 1:
            raise self.source.error(found[1], f"a model has at most one {kind} ... end{kind}")
        return found[0] if found else None

    def _find_modules(self) -> list[_Module]:
        def work_out(name: Node, tree: Node) -> _Module:
            if tree.data == "module":
                return _Module(name, tree, self.scope)
            if tree.children[1] not in modules:
                raise self.source.unknown("module", tree.children[1], modules)
            base = modules[tree.children[1]]
            new = self._renaming(tree)
            chained = {old: new.get(to, to) for old, to in base.scope.renaming.items()}
            renaming = {**new, **chained}
            for variable in parts(base.body, "variable"):
                old = base.scope.renaming.get(variable.children[0], variable.children[0])
                if old not in new:
                    raise self.source.error(
                        name, f"rename the variable '{old}' of '{base.name}' too"
                    )
            return _Module(name, base.body, self.scope.renamed(renaming))

        modules = Definitions(self.source, work_out)
        trees = parts(self.tree, "module", "copy")
        if not trees:
            raise self.source.error(0, "the model has no module; add module NAME ... endmodule")
        for tree in trees:
            modules.add(tree.children[0], tree)
        return [modules[name] for name in modules]

    def _renaming(self, tree: Node) -> dict[str, Node]:
        renaming: dict[str, Node] = {}
        for old, new in (pair.children for pair in parts(tree, "renaming")):
            if old in renaming:
                raise self.source.error(old, f"'{old}' is renamed twice; keep one")
            if old in self.scope.formulas:
                self.source.warn(
                    old,
                    f"renaming the formula '{old}' has no effect, as formulas are written out "
                    "first; rename the variables in it",
                )
            renaming[str(old)] = new
        return renaming

    def _declare_variables(self) -> list[tuple[Node, str, Node, PrismScope]]:
        found: list[tuple[Node, str, Node, PrismScope]] = []
        taken = {module.name for module in self._modules}

        def place(automaton: str, where: Node) -> str:
            automaton = self._merged.get(automaton, automaton)
            self.places.setdefault(automaton, where)
            return automaton

        def apart(name: Node) -> str:
            return place(f"global {name}" if name in taken else str(name), name)

        for (tree,) in (block.children for block in parts(self.tree, "global")):
            found.append((tree.children[0], apart(tree.children[0]), tree, self.scope))
        for module in self._modules:
            trees = parts(module.body, "variable")
            names = [module.scope.renaming.get(t.children[0], t.children[0]) for t in trees]
            only_unbounded = names and all(map(self._is_unbounded, names))
            home = apart(names[0]) if only_unbounded else place(str(module.name), module.name)
            self._homes[str(module.name)] = home
            for name, tree in zip(names, trees, strict=True):
                self._owners[str(name)] = str(module.name)
                found.append(
                    (name, apart(name) if self._is_unbounded(name) else home, tree, module.scope)
                )
        for name, automaton, tree, _ in found:
            domain = tree.children[1]
            kind = INT if domain.data == "range" else str(domain.children[0])
            if kind == DOUBLE:
                fault = f"'{name}' must be a bool or an int, or have a range such as [0..9]"
                raise self.source.error(domain, fault)
            self.scope.claim(name)
            value = Variable(automaton, "@value" if self._is_unbounded(name) else str(name))
            self.scope.variables[str(name)] = Typed(value, kind, name)
        return found

    def _is_unbounded(self, name: str) -> bool:
        return any(map(math.isinf, self._ranges.get(name, ())))

    def _variable(self, name: str, automaton: str, tree: Node, scope: PrismScope) -> Declared:
        _, domain, start = tree.children
        value, kind, *_ = scope.variables[name]
        assert isinstance(value, Variable)
        ends: Any = (0, 1) if kind == BOOL else self._ranges.get(name, (-math.inf, math.inf))
        if domain.data == "range":
            ends = [scope.number(end, INT) for end in domain.children]
        low, high = (end if math.isinf(end) else int(end) for end in ends)
        if low > high:
            raise self.source.error(domain, f"the range of '{name}' is [{low}..{high}], so empty")
        if start is not None and self._init is not None:
            raise self.source.error(start, "remove this initial value, or the init ... endinit")
        default = low if domain.data == "range" else min(max(0, low), high)
        initial = int(default if start is None else scope.number(start, kind))
        if not low <= initial <= high:
            fault = f"'{name}' starts at {initial}, outside its range [{low}..{high}]"
            raise self.source.error(start, fault)
        return Declared(name, automaton, low, high, initial, kind == BOOL, value)

    def _commands(self, module: _Module) -> dict[str, list[Branch]]:
        scope, by_action = module.scope, defaultdict(list)
        for command in parts(module.body, "command"):
            action, condition, *branches = command.children
            label = action.children[0] or UNLABELLED
            guard = scope.read(condition, BOOL)
            for branch in branches:
                *rates, update = branch.children
                written = scope.typed(rates[0]) if rates else Typed(ONE, INT)
                rate, updates = scope.check(written, DOUBLE), self._update(update, module)
                values = {name: each.value for name, each in updates.items()}
                violations = merged(*(each.violations for each in (written, *updates.values())))
                if any(map(scope.fault_in, [rate, *values.values()])) and _is_off(guard, rate):
                    rate, values = ZERO, {}
                for value in (rate, *values.values()):
                    scope.defined(value)
                home, violations = self._homes[module.name], guarded(violations, guard)
                by_action[str(scope.renaming.get(label, label))].append(
                    Branch(str(module.name), home, guard, rate, values, branch, violations)
                )
        return dict(by_action)

    def _update(self, tree: Node, module: _Module) -> dict[str, Typed]:
        if tree.data != "update":
            if tree.data == "name" and tree.children[0] == "true":
                return {}
            raise self.source.error(tree, "expected an update, such as rate : (x'=x+1), or true")
        assignments: dict[str, Typed] = {}
        for primed, value in (assignment.children for assignment in tree.children):
            name = primed.update(value=primed[:-1].strip())
            name = module.scope.renaming.get(name, name)
            if name not in self.variables:
                raise self.source.unknown("variable", name, self.variables)
            owner = self._owners.get(name, module.name)
            if owner != module.name:
                raise self.source.error(
                    primed,
                    f"module '{module.name}' cannot change '{name}', which belongs to '{owner}'; "
                    "synchronise the two on an action, or make the variable global",
                )
            if name in assignments:
                raise self.source.error(primed, f"'{name}' is set twice in one update")
            assignments[str(name)] = module.scope.typed(value)
            module.scope.check(assignments[name], self.scope.variables[name].type)
        return assignments


def _is_off(guard: Expression, rate: Expression) -> bool:
    """Whether constants alone keep a branch from being taken."""
    return any(not part.reads and part.value == 0 for part in [*guard.factors(), *rate.factors()])


def _refuse_early(source: SourceText) -> None:
    """Other types have syntax that a CTMC has not, and too many modules take long to parse."""
    text = _COMMENTS.sub(lambda comment: " " * len(comment[0]), source.text)
    for extra in itertools.islice(_MODULE.finditer(text), limits.AUTOMATA, None):
        raise source.error(extra.start(), f"the limit is {limits.AUTOMATA:,} modules")
    found = _TYPE_WORD.search(text)
    if found:
        fault = f"the model type is {found[1]} ({_TYPES[found[1]]}), but sanpf reads only CTMCs"
        raise source.error(found.start(1), fault)
