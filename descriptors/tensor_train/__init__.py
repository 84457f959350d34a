"""The stationary law as a tensor train, for chains whose states cannot be listed.

In: sizes and `Term` objects. Out: a `TensorTrain`, each of whose means comes with its error.
The terms become a decision diagram, which gives the reachable states and the operator. The law is
solved at increasing ranks, and each mean is corrected there by a dual solve.
"""

from .law import TensorTrain

__all__ = ["TensorTrain"]
