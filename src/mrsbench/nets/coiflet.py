"""Superfit's baseline decoder (Klein, section 2.2.1, after Gurbani et al.)."""

import numpy as np
import pywt
import torch
from torch import Tensor, nn

# Shapes that nodes outside the window give only this faintly are not counted as baselines.
_FAINTEST_SHAPE = 0.01


class CoifletDecoder(nn.Module):
    """From `nodes` heights to a smooth curve of `points` points. It has no weights.

    The nodes are upsampled and filtered with coif5 until they are twice as long as the curve, and
    the middle half is kept. All of that is linear, and so is done once, as a matrix.
    """

    curves: Tensor  # [node, point]
    span: Tensor  # [shape, point], orthonormal

    def __init__(self, nodes: int, points: int) -> None:
        super().__init__()
        curves = torch.from_numpy(_node_curves(nodes, points)).float()
        _, strengths, shapes = torch.linalg.svd(curves, full_matrices=False)
        span = shapes[strengths > _FAINTEST_SHAPE * strengths[0]]
        self.register_buffer("curves", curves, persistent=False)
        self.register_buffer("span", span, persistent=False)

    def forward(self, heights: Tensor) -> Tensor:
        return heights @ self.curves

    def remainder(self, spectra: Tensor) -> Tensor:
        """The part of `spectra` [..., point] that no baseline can imitate."""
        span = self.span.to(spectra.dtype)
        return spectra - spectra @ span.T @ span


def _node_curves(nodes: int, points: int) -> np.ndarray:
    low_pass = np.sqrt(2) * np.array(pywt.Wavelet("coif5").rec_lo)
    peak = int(low_pass.argmax())
    curves = np.eye(nodes)
    while (length := curves.shape[1]) < 2 * points:
        zipped = np.zeros((nodes, 2 * length))
        zipped[:, ::2] = curves
        curves = np.array([np.convolve(row, low_pass)[peak : peak + 2 * length] for row in zipped])
    middle = length / 4 + np.arange(points) * length / (2 * points)
    return np.array([np.interp(middle, np.arange(length), row) for row in curves])
