"""The command line and what it runs: notebooks, reports, the book and sweeps.

The names here are for use inside a notebook. `load` reads a sweep's results.
"""

from .record import record
from .report_output import at_most, names_in, save, say, say_warnings, show
from .sweep.results import load
from .tables.reading import Table
from .tables.two_files import read_tables

__all__ = [
    "Table",
    "at_most",
    "load",
    "names_in",
    "read_tables",
    "record",
    "save",
    "say",
    "say_warnings",
    "show",
]
