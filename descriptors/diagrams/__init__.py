"""Decision diagrams, which hold terms and sets of states without listing any state.

In: terms, a start, and an order of the dimensions. Out: the reachable set, and its size. Closures
are by Ciardo, Lüttgen and Siminiceanu's saturation.
"""
