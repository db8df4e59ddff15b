"""Optimal design: from a model and a criterion to a measure, and from that to a run sheet."""
