"""The optional rewrite into CPU kernels. Without it, only speed and rounding change."""
