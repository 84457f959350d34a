"""How much a model file may ask of a reader. Each limit is far above real use."""

FILE_BYTES = 16 * 2**20
"""Bytes. Parsing more would take minutes; real models have kilobytes."""
NESTING = 100
"""Brackets within brackets."""
EXPRESSION_NODES = 10_000
"""The size of an expression once the functions in it are written out."""
OPERANDS = 100_000
"""The operands of all its operations, since one sum may have a thousand."""
AUTOMATA = 10_000
"""Automata of a network. No descriptor, and few product forms, can use more."""
EVENTS = 100_000
"""Events of a network. Each is at least one term, which every product visits."""
LOCAL_STATES = 5_000_000
"""The members of one PEPS domain or PEPA family, or the initial values of one PRISM module."""
MODULE_STATES = 10_000_000
"""The values of one PRISM module. An explicit builder takes over ten seconds for so many."""
ARCS = 20_000_000
"""The states and arcs of a PEPS network, once replicated."""
CASES = 10_000
"""The forms of one PRISM action, or the combinations of values that one update reads elsewhere."""
TERMS = 20_000
"""The Kronecker terms of one PRISM action. Laying out more takes minutes."""
