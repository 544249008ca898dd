"""From a field map to a spectrum, `model=b0_generator`."""
