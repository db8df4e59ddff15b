"""What a fitted mixture says of each observation."""
