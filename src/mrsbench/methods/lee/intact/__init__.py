"""The intact-spectrum CNN, `model=intact`."""
