"""Running the small graphs of each draw without Python's overhead, and without compiling them.

NumPy spends about a microsecond on each operation, however small, and PyTensor would spend seconds
on compiling. So a graph becomes a tape of instructions, which one compiled loop reads.
"""

from pymc_discrete_hmc.ratios.tape.assembler import taped

__all__ = ["taped"]
