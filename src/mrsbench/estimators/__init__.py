"""What estimators share, and the classical fit: spectra in, an Estimate out."""
