"""Coverage: the functional, the reach of a grain, and the best random placement."""
