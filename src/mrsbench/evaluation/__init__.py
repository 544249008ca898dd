"""Metrics, interval calibration and studies."""
