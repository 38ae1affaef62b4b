"""The tests, and the outside references that they and the benchmarks share."""
