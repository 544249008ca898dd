"""Klein's Superfit, `model=superfit`; see docs/methods/superfit.md."""
