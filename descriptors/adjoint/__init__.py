"""Systems -Q x = b for a column x. One is the Poisson equation, which proves a mean.

In: a solved chain and a reward. Out: an interval that holds the true mean, and the pairs of vectors
that turn any change of the rates into a change of the mean. The bound is Odoni's (1969).

`system` has the contract of a solver, and `correctors` the order in which they are tried. They also
serve `timed.totals`, for the reward until absorption.
"""
