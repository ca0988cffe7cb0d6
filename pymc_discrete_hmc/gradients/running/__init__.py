"""Evaluating a circuit and its gradient."""
