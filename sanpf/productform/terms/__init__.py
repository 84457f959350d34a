"""A model as one list of local terms, each of which may hear a label and send one.

In: the rules of a `Model`, with roles for its events. Out: a `Cooperation`. Its chains of labels
are the form of Harrison and Marin, sections 2.2 and 4.1.
"""
