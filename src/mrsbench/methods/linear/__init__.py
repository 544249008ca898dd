"""Ridge regression on the spectrum, `model=linear`: a baseline for the networks."""
