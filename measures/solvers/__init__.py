"""The engine: one loop, one budget, one verdict, and a few kinds of step."""
