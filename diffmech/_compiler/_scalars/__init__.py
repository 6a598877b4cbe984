"""Arithmetic on single numbers, as a graph that simplifies itself."""
