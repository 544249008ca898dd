"""Restoring truncated FIDs, `model=fid_unet`; see docs/methods/fid_unet.md."""
