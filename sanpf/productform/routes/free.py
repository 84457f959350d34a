"""Values of the free parameters at which a route's rate conditions hold.

For any values, the fixed point with averaged reversed rates can be solved. What remains is how much
each reversed rate varies from state to state. Gauss-Newton steps of least length take that to 0,
so where many values would do, the ones found lie near the starting values.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from sanpf.errors import NoProductForm, SanpfError
from sanpf.model.model import Model
from sanpf.productform.equations.candidate import Candidate
from sanpf.productform.equations.fixedpoint import DIFFERENCE_STEP
from sanpf.productform.proof.verification import DescriptorSource
from sanpf.productform.terms.cooperation import NONE
from sanpf.productform.terms.shapes import Floats

from .verified import ProductForm

Found = TypeVar("Found", bound=ProductForm)
Fit = Callable[[Model], Candidate]

_STEP_LENGTHS = (1, 0.999, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001)
"""Steps of the line search. 0.999 stays just inside a bound, such as a chance of 1."""


def with_free_parameters(
    model: Model,
    fit: Fit,
    conclude: Callable[[Candidate, DescriptorSource], Found],
    descriptor: DescriptorSource,
) -> Found:
    """Fit and conclude, once the free parameters have been given values."""
    start = {name: found.value for name, found in model.parameters.items() if found.free}
    if not start:
        return conclude(fit(model), descriptor)
    first = fit(model.with_parameters(start))
    switches = dict.fromkeys(_switches(model, first), 0.0)
    others = {name: value for name, value in start.items() if name not in switches}
    # A signal that is switched off meets its conditions trivially.
    attempts = [(start, {}), (others, switches)] if switches else [(start, {})]
    solutions, errors = [], []
    for varied, fixed in attempts:
        try:
            values = {**_search(model, fit, varied, fixed), **fixed}
            solutions.append(conclude(fit(model.with_parameters(values)), None))
            solutions[-1].parameters = {name: values[name] for name in start}
        except SanpfError as error:
            errors.append(error)
    if not solutions:
        raise NoProductForm(
            f"no values of {', '.join(start)} were found that will do: {errors[0]}"
        ).at(errors[0])
    taken, *rest = solutions
    note = f"the solution taken is {_listed(taken.parameters)}, from the start {_listed(start)}"
    for other in rest:
        if other.parameters != taken.parameters:
            note += f"; the conditions also hold at {_listed(other.parameters)}"
    taken.notes += (note + "; other starting values may lead to other solutions",)
    return taken


def _switches(model: Model, fitted: Candidate) -> list[str]:
    """The free parameters that between them scale all the timed moves of some label."""
    scaling = defaultdict(list)
    for term in fitted.cooperation.terms:
        if term.hears == NONE != term.sends:
            names = [found.name for found in term.scale.parameters]
            scaling[term.sends].append([name for name in names if model.parameters[name].free])
    return [name for own in scaling.values() if all(own) for names in own for name in names]


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.9g}" for name, value in values.items())


def _residuals(candidate: Candidate) -> Floats:
    """The logarithm of each reversed rate in each state that it enters, less its mean."""
    residuals = [np.zeros(0)]
    for rates in candidate.reversed_rates():
        for row in rates.values[candidate.loads[rates.automata] == 0]:
            logs = np.log(row[row > 0])
            residuals.append(logs - logs.sum() / max(len(logs), 1))
    return np.concatenate(residuals)


def _search(
    model: Model, fit: Fit, start: Mapping[str, float], fixed: Mapping[str, float]
) -> dict[str, float]:
    def residuals_at(point: Floats, like: Floats | None = None) -> Floats | None:
        values = dict(zip(start, point.tolist(), strict=True))
        try:
            residuals = _residuals(fit(model.with_parameters({**values, **fixed})))
        except SanpfError:
            if like is None:
                raise
            return None  # such as a chance above 1
        return residuals if like is None or residuals.shape == like.shape else None

    def moved(point: Floats, step: Floats) -> Floats:
        return np.where(point == 0, step, point * np.exp(step))  # a value keeps its sign

    point = np.array(list(start.values()))
    residuals = residuals_at(point)
    assert residuals is not None
    for _ in range(60):
        size = np.linalg.norm(residuals)
        if not len(point) or np.abs(residuals).max(initial=0) < 1e-14:
            break
        slopes = np.zeros((len(residuals), len(point)))
        for column, unit in enumerate(np.eye(len(point))):
            for delta in (DIFFERENCE_STEP, -DIFFERENCE_STEP):
                if (near := residuals_at(moved(point, delta * unit), residuals)) is not None:
                    slopes[:, column] = (near - residuals) / delta
                    break
        step = np.linalg.lstsq(slopes, -residuals, rcond=1e-6)[0]
        step /= max(1, np.abs(step).max() / 2)
        for length in _STEP_LENGTHS if size > 1e-12 else _STEP_LENGTHS[:2]:
            trial = moved(point, length * step)
            if (new := residuals_at(trial, residuals)) is not None and np.linalg.norm(new) < size:
                point, residuals = trial, new
                break
        if np.linalg.norm(residuals) > size * (1 - 1e-4 if size > 1e-12 else 0.5):
            break
    return dict(zip(start, point.tolist(), strict=True))
