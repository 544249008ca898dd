"""Rizzo's networks and their ensemble; see docs/methods/rizzo.md."""
