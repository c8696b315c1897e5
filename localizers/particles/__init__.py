"""The default tracker: a particle filter whose kernels are numba."""
