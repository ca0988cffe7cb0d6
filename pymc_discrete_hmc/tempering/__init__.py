"""Parallel tempering inside one step, and the evidence that it yields."""
