"""Combining the channels of a receive array."""

import torch
from torch import Tensor

_NOISE_SHARE = 0.25
# Keeps a dead or duplicated channel from making the noise covariance singular.
_RIDGE = 1e-4


def coil_weights(fids: Tensor, reference: Tensor | None = None) -> Tensor:
    """The weights [spectrum, coil] of best SNR for `fids` [spectrum, average, coil, time].

    Noise is whitened by the covariance of the FIDs' ends. The sensitivities are the leading
    singular vector of `reference`, a water scan, or else of the data (Rodgers and Robson's WSVD).
    The weights pass a signal of unit sensitivity norm unchanged.
    """
    reference = fids if reference is None else reference
    peak = fids.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)
    noise = _covariance(fids[..., -max(int(_NOISE_SHARE * fids.shape[-1]), 1) :] / peak)
    level = noise.diagonal(dim1=1, dim2=2).real.mean(1)
    noise.diagonal(dim1=1, dim2=2).add_(_RIDGE * level[:, None] + 1e-20)
    colouring = torch.linalg.cholesky(noise)
    whitening = colouring.inverse()
    signal = _covariance(reference[..., : max(reference.shape[-1] // 8, 1)])
    direction = torch.linalg.eigh(whitening @ signal @ whitening.mH).eigenvectors[..., -1:]
    weights = (whitening.mH @ direction) * (colouring @ direction).norm(dim=1, keepdim=True)
    return weights[..., 0].conj().to(fids.dtype)


def combine_coils(fids: Tensor, weights: Tensor) -> Tensor:
    """[spectrum, average, coil, time] to [spectrum, average, time]."""
    return (weights[:, None, None] @ fids)[:, :, 0]


def _covariance(fids: Tensor) -> Tensor:
    samples = fids.transpose(1, 2).flatten(2).to(torch.complex128)
    return samples @ samples.mH / samples.shape[-1]
