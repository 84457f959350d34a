"""Bounds and derivatives on the descriptor.

In: a law or an engine for paths, and a query. Out: that query on the chain that was solved, an
interval for it, and its derivatives. `descriptors.adjoint` solves the Poisson equation.
"""
