"""The command line: executing notebooks, reproducing the paper, and sweeps."""
