"""Optimal designs of experiments, and the rating of run sheets."""
