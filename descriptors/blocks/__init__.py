"""The generator on the reachable states, as a matrix of small shared blocks.

In: split terms and a `StateSet`. Out: the blocks and the edges that carry them, and their
shares for threads and ranks. No paper here.
"""
