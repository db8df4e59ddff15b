"""The solver on finitely many points. Begin with `core`, which is all that the book teaches."""
