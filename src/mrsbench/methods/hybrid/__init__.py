"""The fit started by a network, `model=hybrid`; see docs/methods/hybrid.md."""
