"""U-Nets that isolate each metabolite's spectrum, `model=unet_isolation`."""
