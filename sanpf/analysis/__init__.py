"""The path of a question: from a query, through reductions, to an engine and back.

In: a network, the options of `solve`, and queries. Out: laws, an `Answer` for each query, bounds
and derivatives, and a `Trace` of what was tried. The public functions are fronts on `Analysis`.
"""
