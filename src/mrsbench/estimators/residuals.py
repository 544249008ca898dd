"""Intervals for a method that has no uncertainty of its own, from its errors on known spectra."""

import torch
from torch import Tensor, nn

_TINY = 1e-12


class ResidualCovariance(nn.Module):
    """Each metabolite's error is a power of the noise level, and their correlations are fixed.

    Errors and noise are relative to each spectrum's norm, so the scanner's scale does not matter.
    """

    exponents: Tensor
    covariance: Tensor
    least_noise: Tensor

    def __init__(self, metabolites: int) -> None:
        super().__init__()
        self.register_buffer("exponents", torch.zeros(metabolites))
        self.register_buffer("covariance", torch.eye(metabolites))
        self.register_buffer("least_noise", torch.tensor(_TINY))

    def fit(self, errors: Tensor, noise: Tensor) -> None:
        """`errors` are [spectrum, metabolite], and `noise` is [spectrum]."""
        self.least_noise.copy_(noise.min().clamp(min=_TINY))
        x = noise.maximum(self.least_noise).log()
        x = x - x.mean()
        slopes = x @ errors.abs().clamp(min=_TINY).log() / x.square().sum().clamp(min=_TINY)
        self.exponents.copy_(slopes.clamp(0, 1))
        standard = errors / self._growth(noise)
        self.covariance.copy_(standard.T @ standard / len(standard))

    def forward(self, noise: Tensor) -> Tensor:
        """The covariance [spectrum, metabolite, metabolite] at each noise level."""
        growth = self._growth(noise)
        return growth[:, :, None] * self.covariance * growth[:, None]

    def _growth(self, noise: Tensor) -> Tensor:
        # Less noise than was ever seen does not make a network any better.
        return noise.maximum(self.least_noise)[:, None] ** self.exponents
