"""The writer of proofs. Nothing here need be trusted: `verify.py` checks all that it writes."""
