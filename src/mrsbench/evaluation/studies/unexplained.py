"""What no mixture of a protocol's simulations explains of a spectrum.

The real and imaginary parts of a spectrum make a vector x. The noise-free simulations have the mean
m and the covariance C. With white noise of variance sigma^2, and S = C + sigma^2 I, the most
probable mixture of them is

    m + C S^-1 (x - m)

A further line s would have the height a, which stands z standard deviations clear:

    a = s' S^-1 (x - m) / (s' S^-1 s)
    z = a sqrt(s' S^-1 s)

This is generalised least squares, in which all that the simulations vary counts as noise. A line is
tried at each chemical shift, in absorption and in dispersion, so that its phase does not matter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.fitting.band import as_complex, as_real


@dataclass(frozen=True)
class Unexplained:
    """Each [spectrum, point]: the complex `mixture`, and the `height` a and `sds` z of a line."""

    mixture: Tensor
    height: Tensor
    sds: Tensor


class Mixtures:
    """The module's equations, worked along the eigenvectors of C, where S is diagonal."""

    def __init__(self, simulations: Tensor, lines: Tensor) -> None:
        """`simulations` [spectrum, point] have no noise. `lines` [point, point] have height 1."""
        rows = as_real(simulations).double()
        self._mean = rows.mean(0)
        variances, self._directions = torch.linalg.eigh(rows.T.cov())
        self._variances = variances.clamp(min=0)
        self._lines = as_real(torch.stack([lines, 1j * lines])).double() @ self._directions

    def unexplained(self, spectra: Tensor, noise_sd: float) -> Unexplained:
        """For complex `spectra` [spectrum, point], whose real part has that noise."""
        precision = 1 / (self._variances + noise_sd**2)
        weighted = (as_real(spectra) - self._mean) @ self._directions * precision
        mixture = self._mean + (weighted * self._variances) @ self._directions.T
        information = (self._lines.square() @ precision)[:, None]
        heights = weighted @ self._lines.mT / information  # [phase, spectrum, point]
        sds = heights * information.sqrt()
        return Unexplained(
            as_complex(mixture.float()), heights.norm(dim=0).float(), sds.norm(dim=0).float()
        )
