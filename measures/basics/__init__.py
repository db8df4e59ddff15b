"""Small tools that know nothing of measures: checks, limits, threads and differences."""
