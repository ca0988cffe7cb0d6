"""Rolling a model with a variable for each time or node into the one that has vectors.

`pools.py` stacks the sampled variables, `totals.py` finds running totals, and `forms.py` the parts
of a graph that are alike. `batches.py` applies one Op to all of those, and `roller.py` rewrites the
density. The result is only compiled: every check still compares with the graph as written.
"""
