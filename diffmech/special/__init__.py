"""Differentiable special functions."""

from diffmech.special._stumpff import stumpff

__all__ = ["stumpff"]
