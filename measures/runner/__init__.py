"""The command line and what it runs: notebooks, reports, the book and sweeps.

The names here are for use inside a notebook. `load` reads a sweep's results.
"""

from ..applications.design.sheets import block_column, earlier_blocks
from .record import record
from .report_output import at_most, names_in, save, say, say_warnings, show
from .sweep.results import load
from .tables.factors import is_factor_sheet, read_factors
from .tables.places import Locations
from .tables.reading import Table
from .tables.two_files import read_tables

__all__ = [
    "Locations",
    "Table",
    "at_most",
    "block_column",
    "earlier_blocks",
    "is_factor_sheet",
    "load",
    "names_in",
    "read_factors",
    "read_tables",
    "record",
    "save",
    "say",
    "say_warnings",
    "show",
]
