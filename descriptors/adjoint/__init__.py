"""The Poisson equation Q h = η - r, which proves a mean and gives its derivatives.

In: a solved chain and a reward. Out: an interval that holds the true mean, and the pairs of vectors
that turn any change of the rates into a change of the mean. The bound is Odoni's (1969).
"""
