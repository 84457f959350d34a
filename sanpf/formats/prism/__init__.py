"""PRISM CTMCs and their property files.

A module is an automaton whose states are the valuations that it can reach, an action is an
event, and reading another module's variable is a functional rate. An ``int`` that nothing
bounds is an infinite automaton.

In: the texts of a model and of its properties. Out: a `Model`, with the properties as results.
"""

from __future__ import annotations

from sanpf.formats.common.constants import Constants, check_declared
from sanpf.formats.common.source import SourceText
from sanpf.model.model import Model

from .automata import translated
from .domains import warn_of_violations
from .program import Program
from .properties import Properties
from .rewards import LabelsAndRewards


def read(
    source: SourceText, constants: Constants, property_file: SourceText | None = None
) -> Model:
    """The network, whose results are the properties or else its long-run rewards and labels."""
    program = Program(source, constants)
    properties = property_file and Properties(property_file, program.scope, constants)
    declared = [*program.scope.constants, *(properties.constants if properties else ())]
    check_declared(constants, declared, source.name)
    program.resolve()
    translation = translated(program)
    measures = LabelsAndRewards(translation)
    results = measures.long_run_values()  # also where unused, so that their faults are reported
    model = translation.model.with_results(properties.results(measures) if properties else results)
    model.declared = (*program.scope.declared(), *(properties.declared() if properties else ()))
    asked = properties.violations if properties else []
    warn_of_violations(translation, [*translation.program.scope.violations, *asked])
    return model
