"""The Bayesian CNN, `model=bcnn`."""
