"""What `sanpf equations` shows: Algorithm 1 step by step, and both systems of equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from sanpf.errors import NoProductForm
from sanpf.model.escaping import printable
from sanpf.model.expressions import ONE
from sanpf.model.labels import step_label
from sanpf.model.model import Model
from sanpf.productform.equations.candidate import Setting
from sanpf.productform.isolation.chains import Chains
from sanpf.productform.routes.domino import domino_cooperation, fixed_point
from sanpf.productform.routes.pit import rate_equations
from sanpf.productform.routes.roles import role_assignments
from sanpf.productform.routes.translation import as_dominoes
from sanpf.productform.terms.cooperation import NONE, NOTHING_MISSING, Cooperation, LocalTerm

from .code import EquationList
from .latex import latex_formula, latex_text
from .notation import Notation, notations
from .symbolic import Derivation, Formula, Line, Symbols, formula


class _Chapter(NamedTuple):
    title: str
    items: list[str | Line]


class Equations:
    """The equations of a model, whether or not they have a solution.

    Attributes
    ----------
    rate_equations
        SymPy equations for the x of each label, with any conditions on the parameters.
    domino_system
        Those for each Γ and Ω; empty if the model is no network of Dominoes.
    """

    def __init__(self, model: Model) -> None:
        self._symbols = Symbols(list(model.parameters))
        self._chapters: list[_Chapter] = []
        self.rate_equations: list[Formula] = []
        self.domino_system: list[Formula] = []
        self._explain_labels(model)
        try:
            self._explain_dominoes(model)
        except NoProductForm as reason:
            self._chapters.append(_Chapter("The Γ and Ω system", [f"There is none: {reason}."]))

    def text(self) -> str:
        """Everything, as plain text."""

        def write(line: Line) -> str:
            remark = f"    ({line.remark})" if line.remark else ""
            return printable(f"    {line.equation.lhs} = {line.equation.rhs}{remark}")

        return self._write(lambda title: f"{title}\n{'-' * len(title)}", printable, write, "\n")

    def latex(self) -> str:
        """Everything, as the body of a LaTeX document that loads amsmath."""

        def escape(text: str) -> str:
            return latex_text(text.strip(" "))

        def write(line: Line) -> str:
            remark = rf" \qquad \text{{({escape(line.remark)})}}" if line.remark else ""
            return rf"\[ {latex_formula(line.equation, self._notations)}{remark} \]"

        return self._write(lambda title: rf"\section*{{{escape(title)}}}", escape, write, "\n\n")

    def sympy(self) -> list[Formula]:
        """`rate_equations`, then `domino_system`, in a list that prints as Python code."""
        return EquationList([*self.rate_equations, *self.domino_system])

    __str__ = text

    @cached_property
    def _notations(self) -> dict[str, Notation]:
        lines = (i for chapter in self._chapters for i in chapter.items if isinstance(i, Line))
        return notations({symbol.name for line in lines for symbol in line.equation.free_symbols})

    def _write(
        self,
        title: Callable[[str], str],
        prose: Callable[[str], str],
        equation: Callable[[Line], str],
        gap: str,
    ) -> str:
        blocks = []
        for chapter in self._chapters:
            body = [equation(i) if isinstance(i, Line) else prose(i) for i in chapter.items]
            blocks.append(gap.join([title(chapter.title), *body]))
        return "\n\n".join(blocks)

    def _explain_labels(self, model: Model) -> None:
        setting = Setting(Cooperation(model, next(role_assignments(model))))
        chains = setting.chains()
        rates = [self._symbols("x", label) for label in chains.cooperation.labels]
        derived = Derivation(chains, rate_equations(chains), rates, self._symbols)
        steps: list[str | Line] = []
        if setting.groups or setting.guarded:
            steps.append("Factors that read other automata are set aside, and tested afterwards.")
        for label, lines in enumerate(derived.by_unknown):
            steps += [*_step(chains, label, rates), *lines]
        self._chapters.append(_Chapter("Algorithm 1", steps or ["There are no labels."]))
        self.rate_equations = self._list("The rate equations", derived)

    def _explain_dominoes(self, model: Model) -> None:
        translation = as_dominoes(model)
        chains = Setting(domino_cooperation(translation)).chains()
        unknowns = {}
        for domino in translation.model.dominoes:
            for step in range(1, len(domino.parts)):
                index = [str(step - 1)] * (len(domino.parts) > 3)
                parts = ["Gamma", domino.name] if step == 1 else ["Omega", domino.name, *index]
                unknowns[step_label(domino.name, step)] = self._symbols(*parts)
        if not unknowns:
            raise NoProductForm("no domino links two automata")
        ordered = [unknowns[label] for label in chains.cooperation.labels]
        derived = Derivation(chains, fixed_point(chains), ordered, self._symbols)
        self.domino_system = self._list("The Γ and Ω system", derived)

    def _list(self, title: str, derived: Derivation) -> list[Formula]:
        lines = [line for own in derived.by_unknown for line in own]
        items: list[str | Line] = [*lines, "The isolated laws are given by", *derived.laws]
        if derived.is_partial:
            items.append("Only the first states of large automata are shown.")
        self._chapters.append(_Chapter(title, items))
        # A law's equations belong to the system where the others leave its symbols open.
        used = set().union(*(line.equation.free_symbols for line in lines))
        ours, laws = set(self._symbols.made.values()), []
        open_ = {symbol for symbol in used & ours if symbol.name.startswith(("rho_", "g_"))}
        for _ in derived.laws:
            laws = [law for law in derived.laws if law.equation.free_symbols & open_]
            found = {s for law in laws for s in law.equation.free_symbols if s.name[:2] == "g_"}
            if found <= open_:
                break
            open_ |= found
        return [line.equation for line in (*lines, *laws)]


def _step(chains: Chains, label: int, rates: list[Formula]) -> Iterator[str]:
    """One turn of Algorithm 1: the label becomes internal, and its reactions get their rate."""
    cooperation = chains.cooperation
    senders = dict.fromkeys(
        f"'{cooperation.names[t.automaton]}'" for t in chains.terms if t.sends == label
    )
    yield (
        f"Step {label + 1}: label '{cooperation.labels[label]}' is active in "
        f"{', '.join(senders) or 'no automaton'} and passive in "
        f"'{cooperation.names[cooperation.receiver[label]]}'."
    )
    for term in chains.terms:
        if label in (term.hears, term.sends):
            before, after = (_rule(cooperation, term, rates, done) for done in (label, label + 1))
            yield f"  In '{cooperation.names[term.automaton]}', {before} becomes {after}."
    frame, heard = chains.frame(cooperation.receiver[label]), chains.hears == label
    weights = chains.rate[heard] @ frame.totals[chains.shape[heard]]
    if cooperation.stays[label] and weights[frame.checked].min() < 1 - NOTHING_MISSING:
        yield "  Where its receiver has no such move, it meets an invisible self-loop."


def _rule(cooperation: Cooperation, term: LocalTerm, rates: list[Formula], done: int) -> str:
    """A term in the paper's notation, once the labels below `done` have been removed."""
    sends = cooperation.labels[term.sends] if term.sends >= done else "τ"
    scale = formula(term.scale)
    if term.hears >= done:
        action = cooperation.labels[term.hears] + f" → {sends}" * (term.sends != NONE)
        rate = "⊤" if scale == 1 else f"{scale}*⊤"
    else:
        action, rate = sends, scale if term.hears == NONE else scale * rates[term.hears]
    factor = "" if term.shape.factor is ONE else f"({term.shape.factor}) * "
    return f"({action}, {rate}) {factor}{term.shape.pattern}"
