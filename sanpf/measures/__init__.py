"""The names of measures: the one reader of what a user asks.

In: a model, and a measure in any spelling. Out: a `Query`. A new measure is a function that makes
its query, and an entry in `resolve.FUNCTIONS`.
"""
