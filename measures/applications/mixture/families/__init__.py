"""How an observation arises from its hidden value."""
