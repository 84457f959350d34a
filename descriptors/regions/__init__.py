"""What follows from the graph of a layout: where moves lead, closed classes, and parts of it.

In: a layout, and regions of its states. Out: regions, or the layout within one. No paper here.
"""
