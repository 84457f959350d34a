"""The analyser as a server on this machine, after Balsamo, Dei Rossi and Marin (section 3.2).

In: HTTP requests that hold a model as text or as a JSON document. Out: JSON answers, and the files
of the editor. The process that listens only guards and queues; workers read and solve the models.
"""
