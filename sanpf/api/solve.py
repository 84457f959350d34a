"""`solve`: the stationary law by the best route."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

from sanpf.analysis.analysis import Analysis
from sanpf.analysis.options import DEFAULT_TOL, CheckpointFile, Progress, SolveKeywords, Truncate
from sanpf.model.model import Model
from sanpf.numerical.stationary import StationaryLaw
from sanpf.productform.routes.domino import DominoSolution
from sanpf.productform.routes.pit import PitSolution
from sanpf.results.estimates import EstimatedSolution
from sanpf.results.solution import Solution


@overload
def solve(
    network: Model,
    method: Literal["domino"],
    tol: float | None = ...,
    truncate: Truncate = ...,
    **options: Unpack[SolveKeywords],
) -> DominoSolution: ...
@overload
def solve(
    network: Model,
    method: Literal["pit"],
    tol: float | None = ...,
    truncate: Truncate = ...,
    **options: Unpack[SolveKeywords],
) -> PitSolution: ...
@overload
def solve(
    network: Model,
    method: Literal["descriptor"],
    tol: float | None = ...,
    truncate: Truncate = ...,
    **options: Unpack[SolveKeywords],
) -> StationaryLaw: ...
@overload
def solve(
    network: Model,
    method: Literal["simulation", "tensor-train"],
    tol: float | None = ...,
    truncate: Truncate = ...,
    **options: Unpack[SolveKeywords],
) -> EstimatedSolution: ...
@overload
def solve(
    network: Model,
    method: str = ...,
    tol: float | None = ...,
    truncate: Truncate = ...,
    **options: Unpack[SolveKeywords],
) -> Solution: ...
def solve(
    network: Model,
    method: str = "auto",
    tol: float | None = DEFAULT_TOL,
    truncate: Truncate = None,
    *,
    solver: str = "auto",
    approximate: bool = False,
    checkpoint: CheckpointFile = None,
    comm: Any = None,
    progress: Progress = None,
    guess: Solution | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    executor: Any = None,
) -> Solution:
    """The stationary law of a network, checked; or an error that names the cause.

    Parameters
    ----------
    method
        ``"domino"``, ``"pit"`` or ``"descriptor"``. ``"auto"`` takes a verified product form
        where there is one, and else the descriptor. ``"simulation"`` and ``"tensor-train"``
        estimate, and state the error of each answer. An option that a method does not use is
        refused, but for `seed` and `guess`.
    tol
        The bound on the residual ‖πQ‖₁ / Σ πᵢ|qᵢᵢ| and on the estimated error. A method that
        estimates has a default of its own, and holds the relative error of each answer to it.
    truncate
        The highest level to keep of infinite automata, for all or as a dict by name; arrivals at
        the top are lost. This asks for the descriptor route. By default that route moves the cut
        out until the mass beyond it is negligible.
    solver
        One of `descriptors.SOLVERS`, in place of the automatic choice. This too asks for the
        descriptor route.
    approximate
        Where there is no product form, give the nearest one, marked as approximate.
    checkpoint
        A file in which a long solve saves its work, and from which it resumes.
    comm
        An mpi4py communicator. Every rank makes the same calls, and holds part of each vector.
    progress
        Called after each iteration with ``(solver, iteration, error, done)``.
    guess
        The solution of a model that differs only in its rates, to start from.
    seed
        Fixes the random numbers of a method that draws any.
    time_limit
        The seconds that a simulation may spend on making its run longer; by default 30.
    executor
        Runs the replications of a simulation: any `concurrent.futures.Executor`, or a Dask client.

    Returns
    -------
    Solution
        With `gamma` and `omega` after ``"domino"``, `rates` after ``"pit"``, and `vector` after
        ``"descriptor"``.
    """
    options = {"solver": solver, "approximate": approximate, "checkpoint": checkpoint, "comm": comm}
    options |= {"progress": progress, "guess": guess, "seed": seed, "time_limit": time_limit}
    analysis = Analysis(
        network, method=method, tol=tol, truncate=truncate, executor=executor, **options
    )
    return analysis.find_law()
