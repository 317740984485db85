"""Sturm and Zhang's dual method: ascent on the weights of the pieces."""

from .solver import ScaledSupergradient

__all__ = ["ScaledSupergradient"]
