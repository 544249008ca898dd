"""Measured scans, from the files of any vendor."""

from mrsbench.io.scans.discovery import companion_water, find_scans
from mrsbench.io.scans.reading import read_scan

__all__ = ["companion_water", "find_scans", "read_scan"]
