"""Protocols, and the simulator that turns them into batches of spectra."""
