"""The command line, and what it runs: notebooks, the book and sweeps."""

from .record import record

__all__ = ["record"]
