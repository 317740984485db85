"""Translational cuts as Burke, Goldstein, Tseng and Ye published them."""

from .analysis import CutDiagnostics
from .solver import TranslationalCuts

__all__ = ["CutDiagnostics", "TranslationalCuts"]
