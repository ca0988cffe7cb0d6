"""The Python side of the paper's two samplers."""
