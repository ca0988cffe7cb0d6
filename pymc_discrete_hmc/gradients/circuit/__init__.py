"""A graph of operations on single numbers."""
