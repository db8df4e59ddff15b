"""From an optimal measure to a whole number of runs."""
