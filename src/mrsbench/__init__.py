"""Deep learning and classical fitting for proton MR spectroscopy of the brain."""
