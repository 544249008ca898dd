"""Extending a FID by forward linear prediction, the classical remedy for truncation."""

import torch
from torch import Tensor

_MOST_COEFFICIENTS = 32
_POINTS_A_COEFFICIENT = 4
# Of the mean diagonal of the normal equations.
_RIDGE = 1e-2


def extend(fid: Tensor, points: int) -> Tensor:
    """FIDs [spectrum, time] continued to `points`, each sample a weighted sum of those before it.

    The weights are found by least squares. Poles that would grow are reflected into the unit
    circle.
    """
    kept = fid.shape[-1]
    if kept >= points:
        return fid
    order = min(kept // _POINTS_A_COEFFICIENT, _MOST_COEFFICIENTS)
    extended = torch.nn.functional.pad(fid.to(torch.complex128), (0, points - kept))
    weights = _stable(_weights(extended[:, :kept], order))
    for point in range(kept, points):
        extended[:, point] = (extended[:, point - order : point] * weights).sum(1)
    return extended.to(fid.dtype)


def _weights(fid: Tensor, order: int) -> Tensor:
    """[spectrum, order], for the oldest sample first."""
    windows = fid.unfold(1, order + 1, 1)
    before, after = windows[..., :-1], windows[..., -1:]
    gram = before.mH @ before
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.add_(_RIDGE * diagonal.mean(1, keepdim=True) + 1e-300)
    return torch.linalg.solve(gram, before.mH @ after)[..., 0]


def _stable(weights: Tensor) -> Tensor:
    companion = torch.diag_embed(torch.ones_like(weights[:, 1:]), offset=1)
    companion[:, -1] = weights
    poles = torch.linalg.eigvals(companion)
    poles = poles / poles.abs().clamp(min=1).square()
    # From its values on the unit circle: multiplying out many factors would lose all precision.
    count = weights.shape[1] + 1
    turns = torch.arange(count, dtype=torch.float64, device=weights.device) / count
    values = (torch.exp(2j * torch.pi * turns)[:, None] - poles[:, None]).prod(-1)
    return -torch.fft.fft(values, norm="forward")[:, :-1]
