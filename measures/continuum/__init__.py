"""Measures on a continuous space: moving their atoms, and proving that no place is better."""
