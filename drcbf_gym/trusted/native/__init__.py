"""Compiling and interpreting a graph, numba as this library uses it, and the cache."""
