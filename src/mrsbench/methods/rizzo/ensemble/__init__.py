"""The stacked ensemble, `model=ensemble`."""
