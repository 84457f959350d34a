"""Tensor trains on networks beyond memory, beside the time that simulation needs for one answer.

A train is timed as a whole process. A simulation runs for a few seconds in this one, on all cores
and with its kernel loaded. Unless it reaches the same `tol`, its time is extrapolated: a tenth of
the half-width takes a hundred times as long.

    python examples/benchmarks/tensor_trains.py [PART OF A CASE'S NAME ...]
"""

import json
import sys
import time
import warnings

from measuring import SHARED, heading, is_chosen, row, run, sanpf

from sanpf import load, solve

MODELS = SHARED / "cases" / "huge"
SIMULATED_SECONDS = 3.0
CASES = {
    "Exclusion, 50 sites": ("line", {"n": 50, "size": 2, "skew": 0}, "middle", 1e-9),
    "Exclusion, 130 sites": ("line", {"n": 130, "size": 2, "skew": 0}, "middle", 1e-9),
    "Line of 20 buffers": ("line", {"n": 20}, "middle", 1e-5),
    "Line of 40 buffers": ("line", {"n": 40}, "middle", 1e-4),
    "Overflow, 12 queues": ("overflow", {"n": 12}, "last", 1e-6),
    "Overflow, 20 queues": ("overflow", {"n": 20}, "last", 1e-5),
    "Mesh of 12 queues": ("mesh", {"n": 12}, "middle", 1e-6),
    "Two of 20 parts down": ("storms", {"n": 20}, "two_down", 1e-5),
}


def simulated(model: str, constants: dict, result: str, wanted: float) -> tuple[str, str]:
    """What a short simulation finds, and the seconds that it needs for an error of `wanted`."""
    network, start = load(MODELS / f"{model}.py", constants), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        law = solve(network, "simulation", 1e-12, seed=1, time_limit=SIMULATED_SECONDS)
        value, error = law.estimate(result)
    seconds = time.perf_counter() - start
    if error <= wanted:
        return f"{value:.5g} ± {error:.0e}", f"{seconds:.1f}, measured"
    return f"{value:.5g} ± {error:.0e}", f"{seconds * (error / wanted) ** 2:.0e}, extrapolated"


def main() -> None:
    """Print the table."""
    if not MODELS.is_dir():
        sys.exit(f"this benchmark reads its models from {MODELS}, which is absent")
    solve(load(MODELS / "mesh.py"), "simulation", 0.1).mean("middle")
    heading(
        "model", "states", "`tol`", "train", "seconds", "MB", "simulation", "its seconds to `tol`"
    )
    for name, (model, constants, result, tol) in CASES.items():
        if is_chosen(name):
            given = ",".join(f"{key}={value}" for key, value in constants.items())
            options = "--const", given, "--only", result, "--tol", tol, "--json"
            train = run(
                sanpf("solve", MODELS / f"{model}.py", "--method", "tensor-train", *options)
            )
            found = json.loads(train.output)
            value, error = found["results"][result], found["errors"][result]
            cells = [f"{found['states']:.0e}", f"{tol:.0e}", f"{value:.10g} ± {error:.0e}"]
            cells += [f"{train.seconds:.1f}", f"{train.megabytes:.0f}"]
            row([name, *cells, *simulated(model, constants, result, tol * value)])


if __name__ == "__main__":
    main()
