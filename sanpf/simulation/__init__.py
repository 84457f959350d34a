"""Simulation: one compiled kernel that follows paths of any model, with no state space.

In: a `Model`, and an `Effort`. Out: laws and measures over time, each answer with a 95% interval.
"""
