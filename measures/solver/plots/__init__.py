"""Pictures of a measure and of its gradient. Matplotlib is loaded only when one is drawn."""
