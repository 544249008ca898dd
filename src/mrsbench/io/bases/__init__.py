"""Basis sets: read from other tools' files, written for LCModel, or simulated and cached."""

from mrsbench.io.bases.lcmodel import write_basis
from mrsbench.io.bases.reading import read_basis
from mrsbench.simulation.basis_cache import cached_basis

__all__ = ["cached_basis", "read_basis", "write_basis"]
