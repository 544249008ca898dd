"""What `mrsbench train -m` does: a grid, a search or a cross-validation."""
