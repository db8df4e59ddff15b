"""Bounds on a NumPy function over whole cells of a space, found by running it on stand-ins."""
