"""Kinks and constraints as the interior-point solver sees them."""
