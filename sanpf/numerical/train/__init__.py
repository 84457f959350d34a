"""The route by tensor trains, for networks whose states cannot be listed.

In: a `Model`. Out: a `TrainLaw`, each of whose answers meets `tol` and states its error. Rates
become sums of products, and infinite automata are cut at two depths, whose difference is part of
the error.
"""
