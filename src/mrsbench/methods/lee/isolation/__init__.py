"""The target-isolation CNNs, `model=isolation`."""
