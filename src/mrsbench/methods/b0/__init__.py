"""Maruyama's B0-aware generator and its analysis model; see docs/methods/b0.md."""
