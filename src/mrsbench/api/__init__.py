"""Simulating, loading and scoring from Python, for a caller who has no configs."""
