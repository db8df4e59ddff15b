"""Optimal design, mixtures, P-means and coverage. They reach the solver through `engine`."""
