"""Numba kernels: arrays in, arrays out. Internal, and free to change between releases."""
