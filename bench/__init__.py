"""Benchmarks: each compares psplit with its peers in one run."""
