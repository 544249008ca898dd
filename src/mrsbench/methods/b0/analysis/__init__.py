"""The CNN that trains on generated spectra, `model=b0_analysis`."""
