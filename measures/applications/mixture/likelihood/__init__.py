"""The likelihood of a mixture, and the ways in which its densities are held."""
