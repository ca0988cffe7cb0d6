"""Each observation's log likelihood, with its own labels summed out. Start at `compute.py`."""
