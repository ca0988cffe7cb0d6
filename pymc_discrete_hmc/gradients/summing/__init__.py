"""Summing sites out of a circuit by variable elimination, and drawing them again."""
