"""The JSON model format: a network as data, with its stations and its places on a canvas.

In: a document, as text or as parsed JSON; or a `Network`. Out: a `Network`, or an error that points
into the document; a document, its schema, or a Python script. Nothing in a document is ever run.
It lies above `formats/`, since it knows stations.
"""
