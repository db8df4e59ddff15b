"""The command line and what it runs: notebooks, reports, the book and sweeps.

The names here are for use inside a notebook. `load` reads a sweep's results.
"""

from ..tables.reading import Table
from .record import record
from .results import load
from .telling import at_most, names_in, save, say, show

__all__ = ["Table", "at_most", "load", "names_in", "record", "save", "say", "show"]
