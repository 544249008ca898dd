"""LCModel's files, and LCModel itself as a peer to compare with."""

from mrsbench.io.lcmodel.raw import write_raw
from mrsbench.io.lcmodel.runner import NoResultError, run_lcmodel

__all__ = ["NoResultError", "run_lcmodel", "write_raw"]
