"""From a model, as its user writes it, to rows of regressors."""
