"""The constraints, from the user's objects to a scaled polytope and the programs solved on it."""
