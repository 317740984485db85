"""Numerical pieces that know no solver."""
