"""Log densities and their gradients in the continuous variables, with sites summed out.

A model's graph is spelt out as a circuit of single numbers, in which equal work is done once. So
what follows does not depend on how the model was written: it sees which sites each term reads, and
which pieces of work are alike and can share a loop.
"""
