"""What a product form shows beyond its law: its equations, and its reversal in time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sanpf.model.model import Model
from sanpf.network import Network, as_network
from sanpf.productform.explain.kolmogorov import kolmogorov as measure_criteria
from sanpf.productform.explain.reversal import reversed_model
from sanpf.results.solution import Check

if TYPE_CHECKING:
    from sanpf.productform.explain.explanation import Equations


def equations(model: Model) -> Equations:
    """Algorithm 1 step by step, the rate equations, and the Γ and Ω system, in symbols."""
    from sanpf.productform.explain.explanation import Equations  # SymPy is slow to load

    return Equations(as_network(model))


def reverse(network: Model) -> Network:
    """The time reversal of a network that has a product form, as a network of its own."""
    return as_network(reversed_model(as_network(network)))


def kolmogorov(forward: Model, backward: Model, states: int = 300) -> tuple[Check, Check]:
    """By how much two networks miss Kolmogorov's two criteria for being each other's reversal.

    The test covers this many `states`, nearest the start.
    """
    return measure_criteria(as_network(forward), as_network(backward), states=states)
