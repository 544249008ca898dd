"""Argument handling for the mrsbench command."""
