"""Bayesian search with Optuna. Nothing here knows how jobs are launched."""
