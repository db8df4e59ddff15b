"""P-means: the functional, and from its minimiser to centres for k-means."""
