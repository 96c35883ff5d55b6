"""Tracing a function into a graph, and bounding that graph over a box."""
