"""The conjugate laws of the parents, given all else."""
