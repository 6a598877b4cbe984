"""Traced functions as lists of operations, and their rewrites."""
