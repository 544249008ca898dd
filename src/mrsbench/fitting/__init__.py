"""Batched linear-combination fitting."""
