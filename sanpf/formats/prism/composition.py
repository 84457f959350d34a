"""Which commands fire together: PRISM's default, or what ``system ... endsystem`` says."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from functools import reduce
from typing import NamedTuple

from sanpf.formats.common import limits
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, Precedence, converted, group, parts, unquoted
from sanpf.model.expressions import ZERO, Expression, apply

from .program import UNLABELLED, Branch, Program


class Joint(NamedTuple):
    """An action, and for each module that takes part the branches of which one fires."""

    action: str
    choices: tuple[tuple[Branch, ...], ...]

    def enabled(self, without: Branch | None = None) -> Expression:
        """Where every module can take part, that of the branch `without` aside."""
        others = (choice for choice in self.choices if without not in choice)
        ready = [apply("or", ZERO, *(branch.enabled for branch in choice)) for choice in others]
        return apply("and", 1, *ready)


Process = dict[str, list[Joint]]
"""By action. An action that is blocked stays in the alphabet, with an empty list."""


def compose(program: Program) -> Process:
    """The whole model's actions, each as products that are one Kronecker event apiece."""
    systems = parts(program.tree, "system")
    system = systems[0] if systems else None
    composer = _Composer(program, system or 0)
    if system is None:
        whole = reduce(composer.join, map(composer.module, program.modules))
    else:
        whole = composer.read(system.children[1])
        for name in program.modules:
            if composer.used[name] != 1:
                fault = f"module '{name}' must appear once, not {composer.used[name]} times"
                raise program.source.error(system, fault)
    for action, joints in whole.items():
        count = sum(math.prod(map(len, _options(program, joint))) for joint in joints)
        if joints and (action != UNLABELLED or count > limits.EVENTS):
            _check_count(program, joints[0].choices[0][0].where, action, count)
    return {
        action: [piece for joint in joints for piece in _split_by_globals(program, joint)]
        for action, joints in whole.items()
    }


class _Composer:
    def __init__(self, program: Program, where: Node) -> None:
        self.program, self.where = program, where
        self.used: Counter[str] = Counter()
        self._systems = Definitions(program.source, lambda _, tree: self.read(tree))
        for place, system in enumerate(parts(program.tree, "system")):
            name, body = system.children
            if name is not None:
                self._systems.add(unquoted(name), body)
            elif place:
                raise program.source.error(system, 'name this system, as in system "name" ...')
        self._included: set[str] = set()

    def module(self, name: Node) -> Process:
        if name not in self.program.modules:
            raise self.program.source.unknown("module", name, self.program.modules)
        self.used[name] += 1
        commands = self.program.modules[name]
        return {action: [Joint(action, (tuple(commands[action]),))] for action in commands}

    def read(self, tree: Node) -> Process:
        match tree.data, tree.children:
            case "name", [name]:
                return self.module(name)
            case "reference", [name]:
                return self._system(unquoted(name))
            case "restricted", [left, names, right]:
                return self.join(self.read(left), self.read(right), self._actions(names.children))
            case "hidden", [inner, names]:
                hidden = dict.fromkeys(self._actions(names.children), UNLABELLED)
                return _relabelled(self.read(inner), hidden)
            case "relabelled", [inner, *pairs]:
                renaming = {str(pair.children[0]): str(pair.children[1]) for pair in pairs}
                return _relabelled(self.read(inner), renaming)
        return group(
            converted(tree, self.read),
            self._precedence(tree.children[1::2]),
            lambda sign, left, right: self.join(left, right, None if sign == "||" else set()),
        )

    def _system(self, name: Node) -> Process:
        if name not in self._systems:
            raise self.program.source.unknown("system", name, self._systems)
        process = self._systems[name]
        if name in self._included:
            raise self.program.source.error(name, f"system '{name}' must appear only once")
        self._included.add(name)
        return process

    def _precedence(self, signs: list[Node]) -> Precedence:
        """PRISM gives each ``|||`` all that follows it, and takes none after a ``||``."""
        for before, sign in itertools.pairwise(signs):
            if (before, sign) == ("||", "|||"):
                self.program.source.warn(
                    sign, "PRISM needs brackets round a ||| that follows a ||; each ||| goes first"
                )
                return Precedence.of("||", "|||")
        return Precedence.of("|||", "||")

    def join(self, left: Process, right: Process, shared: set[str] | None = None) -> Process:
        """In parallel, synchronised on the `shared` actions; by default on all that both have."""
        if shared is None:
            shared = (left.keys() & right.keys()) - {UNLABELLED}
        joined = dict(left)
        for action in [*right, *sorted(shared & left.keys() - right.keys())]:
            ours, theirs = left.get(action, []), right.get(action, [])
            if action not in shared:
                joined[action] = ours + theirs
                continue
            _check_count(self.program, self.where, action, len(ours) * len(theirs))
            joined[action] = [Joint(action, a.choices + b.choices) for a in ours for b in theirs]
        return joined

    def _actions(self, names: list[Node]) -> set[str]:
        known = action_names(self.program)
        for name in names:
            if name not in known:
                raise self.program.source.unknown("action", name, sorted(known - {UNLABELLED}))
        return set(map(str, names))


def action_names(program: Program) -> set[str]:
    """Every action that the file names, also one that the system hides or renames."""
    names = {action for commands in program.modules.values() for action in commands}
    for system in parts(program.tree, "system"):
        names |= {str(pair.children[1]) for pair in system.find_data("relabelling")}
    return names


def _relabelled(process: Process, renaming: dict[str, str]) -> Process:
    renamed: Process = defaultdict(list)
    for action, joints in process.items():
        new = renaming.get(action, action)
        renamed[new] += [joint._replace(action=new) for joint in joints]
    return dict(renamed)


def moved_by(program: Program, branch: Branch) -> list[str]:
    """The automaton of a branch's module, then those of the other variables that it sets."""
    owners = (program.variables[name].automaton for name in branch.assignments)
    return list(dict.fromkeys([branch.home, *owners]))


def _options(program: Program, joint: Joint) -> list[list[tuple[Branch, ...]]]:
    """A branch that sets a global moves two automata in step, so it needs an event of its own."""
    options: list[list[tuple[Branch, ...]]] = []
    for choice in joint.choices:
        plain = tuple(branch for branch in choice if len(moved_by(program, branch)) == 1)
        setting: list[tuple[Branch, ...]] = [
            (branch,) for branch in choice if len(moved_by(program, branch)) > 1
        ]
        options.append([plain, *setting] if plain else setting)
    return options


def _split_by_globals(program: Program, joint: Joint) -> list[Joint]:
    pieces = [Joint(joint.action, each) for each in itertools.product(*_options(program, joint))]
    for piece in pieces:
        setters: dict[str, Branch] = {}
        for branch, *_ in piece.choices:
            for name in branch.assignments:
                if setters.setdefault(name, branch) is not branch:
                    raise program.source.error(
                        branch.where,
                        f"modules '{setters[name].module}' and '{branch.module}' both set the "
                        f"global '{name}' in action '{joint.action}'; let only one do so",
                    )
    return pieces


def _check_count(program: Program, where: Node, action: str, count: int) -> None:
    if count > limits.CASES:
        fault = f"action '{action}' can fire in over {limits.CASES:,} ways, which is the limit"
        raise program.source.error(where, fault)
