"""Proximal analytic-centre cutting planes."""

from .solver import ProximalACCPM

__all__ = ["ProximalACCPM"]
