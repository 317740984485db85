"""The entry points: each checks its input, builds a problem and runs a solver."""
