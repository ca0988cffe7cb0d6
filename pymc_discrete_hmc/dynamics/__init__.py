"""The Numba kernels. They see a compiled target and arrays, never PyMC or PyTensor."""
