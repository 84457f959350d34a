"""A model's labels and reward structures."""

from __future__ import annotations

from collections import defaultdict

from sanpf.errors import Message
from sanpf.formats.common.definitions import Definitions
from sanpf.formats.common.parsing import Node, parts, unquoted
from sanpf.model.expressions import ZERO, Expression, apply, as_condition
from sanpf.model.queries import LongRun, Query, Reward, Unanswerable

from .automata import NetworkBuilder
from .program import UNLABELLED
from .scope import BOOL, DOUBLE, MissingConstant

BUILT_IN_LABELS = ("init", "deadlock")


class LabelsAndRewards:
    """They are worked out on use, so that one without its constants does not stop the others.

    Attributes
    ----------
    rewards
        In the order of the file. One without a name is called ``rewards N``, by its place.
    """

    def __init__(self, translation: NetworkBuilder) -> None:
        self.translation, self.program = translation, translation.program
        source, scope = self.program.source, self.program.scope
        self.labels = Definitions(source, lambda _, tree: as_condition(scope.read(tree, BOOL)))
        self.rewards = Definitions(source, self._reward)
        for name, tree in (label.children for label in parts(self.program.tree, "label")):
            if unquoted(name) in BUILT_IN_LABELS:
                raise source.error(name, f"the label {name} is built in; choose another name")
            self.labels.add(unquoted(name), tree)
        for number, tree in enumerate(parts(self.program.tree, "rewards"), start=1):
            name = tree.children[0]
            self.rewards.add(unquoted(name) if name else f"rewards {number}", tree)

    def label(self, name: str) -> Expression:
        """The condition of one of the model's labels, or of a built-in one."""
        if name == "init":
            return self.program.initial
        if name == "deadlock":
            return ~apply("or", ZERO, *(joint.enabled() for joint in self.translation.joints))
        return self.labels[name]

    def long_run_values(self) -> dict[str, Query]:
        """Results for a model without properties: its rewards and labels in the long run."""
        results: dict[str, Query] = {}
        for definitions in (self.rewards, self.labels):
            for name in definitions:
                key = f'label "{name}"' if name in results else name
                try:
                    value = definitions[name]
                    results[key] = LongRun(value) if isinstance(value, Reward) else value
                except MissingConstant as missing:
                    results[key] = Unanswerable(Message(str(missing), missing))
        return results

    def _reward(self, name: Node, tree: Node) -> Reward:
        scope, events = self.program.scope, self.translation.events
        rates, amounts = [], defaultdict(list)
        for action, guard, value in (earning.children for earning in parts(tree, "earning")):
            condition = as_condition(scope.read(guard, BOOL))
            earned = condition * scope.read(value, DOUBLE, condition)
            if action is None:
                rates.append(earned)
                continue
            label = action.children[0] or UNLABELLED
            if label not in events:
                raise scope.source.unknown("action", label, filter(None, events))
            for event in events[label]:
                amounts[event].append(earned)
        firings = {event: apply("add", *listed) for event, listed in amounts.items()}
        return Reward(apply("add", *rates) if rates else ZERO, firings)
