"""Random placements of grains that cover the most."""
