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

    What half as many nodes could draw is the coarse part of a curve. The rest is multiplied by
    `detail_gain`: a small gain rules out no curve, but an encoder learns the detail more slowly.
    """

    curves: Tensor  # [node, point]
    coarse: Tensor  # [shape, point], orthonormal

    def __init__(self, nodes: int, points: int, detail_gain: float = 1.0) -> None:
        super().__init__()
        halved = _node_curves(nodes // 2, points)
        _, strengths, shapes = torch.linalg.svd(halved, full_matrices=False)
        coarse = shapes[strengths > _FAINTEST_SHAPE * strengths[0]]
        self.register_buffer("coarse", coarse, persistent=False)
        curves = _node_curves(nodes, points)
        curves -= (1 - detail_gain) * self.detail(curves)
        self.register_buffer("curves", curves, persistent=False)

    def forward(self, heights: Tensor) -> Tensor:
        return heights @ self.curves

    def detail(self, spectra: Tensor) -> Tensor:
        """`spectra` [..., point] without their coarse part."""
        coarse = self.coarse.to(spectra.dtype)
        return spectra - spectra @ coarse.T @ coarse


def _node_curves(nodes: int, points: int) -> Tensor:
    low_pass = np.sqrt(2) * np.array(pywt.Wavelet("coif5").rec_lo)
    peak = int(low_pass.argmax())
    curves = np.eye(nodes)
    while (length := curves.shape[1]) < 2 * points:
        zipped = np.zeros((nodes, 2 * length))
        zipped[:, ::2] = curves
        curves = np.array([np.convolve(row, low_pass)[peak : peak + 2 * length] for row in zipped])
    middle = length / 4 + np.arange(points) * length / (2 * points)
    kept = np.array([np.interp(middle, np.arange(length), row) for row in curves])
    return torch.from_numpy(kept).float()
