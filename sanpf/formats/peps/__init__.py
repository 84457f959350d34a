"""PEPS ``.san`` files, in the dialects of 2003 and 2007.

In: a file's text, constants and a dialect. Out: a `Model` of automata and events.
"""

from .reader import read

__all__ = ["read"]
