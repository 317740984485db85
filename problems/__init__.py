"""Workloads, published problems and planted ones, which the tests and the benchmarks share."""
