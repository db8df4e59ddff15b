"""Benchmarks. `make bench` runs them all, and `make bench SUITES="peers"` some."""
