"""Proximal analytic-centre cutting planes."""

ProximalACCPM = None
