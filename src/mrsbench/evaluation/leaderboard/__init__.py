"""Every method on the same spectra, beside the blind guess, the limit and LCModel."""
