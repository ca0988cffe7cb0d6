"""The typed intermediate form: scalar expressions, tensors, memory and source text."""
