"""The amortised posterior, `model=posterior`; see docs/methods/posterior.md."""
