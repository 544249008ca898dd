"""DataModules: where spectra come from."""
