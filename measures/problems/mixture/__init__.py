"""Mixtures: the likelihood, the families, and the estimate with its posterior summaries."""
