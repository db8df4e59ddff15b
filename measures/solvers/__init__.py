"""Solvers. None knows which problem it solves: each sees only the functional protocol."""
