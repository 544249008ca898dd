"""One class a method: spectra in, an Estimate out."""
