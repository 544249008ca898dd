"""One bounded Gauss-Newton step for many spectra at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

_ACTIVE_SET_ROUNDS = 5
# Added to the diagonal, relative to it, so that single precision can factor the matrix.
_JITTER = 2e-6


@dataclass(frozen=True)
class Step:
    """`factor` is the curvature's Cholesky factor, and `length` the squared length in SDs."""

    change: Tensor
    factor: Tensor
    length: Tensor

    def covariance_root(self, first: int) -> Tensor:
        """`root.mT @ root` is the covariance of the parameters from `first` on."""
        corner = self.factor[:, first:, first:]
        identity = torch.eye(corner.shape[1], device=corner.device, dtype=corner.dtype)
        return torch.linalg.solve_triangular(corner, identity, upper=False)


def bounded_step(curvature: Tensor, gradient: Tensor, least_change: Tensor) -> Step:
    """Minimise `d' curvature d / 2 - gradient' d`, with the last entries at least `least_change`.

    The free parameters are eliminated first, so the search for the active bounds is a small one.
    `curvature` is overwritten. A spectrum whose matrix cannot be factored gets NaN.
    """
    curvature.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER)
    # The matrix is symmetric, and its transpose is laid out as LAPACK wants it.
    factor, failed = torch.linalg.cholesky_ex(curvature.mT)
    whitened = torch.linalg.solve_triangular(factor, gradient[..., None], upper=False)[..., 0]
    whitened = whitened.masked_fill(failed[:, None] > 0, torch.nan)
    count = least_change.shape[1]
    corner = factor[:, -count:, -count:].double()
    reduced = _times(corner, whitened[:, -count:].double())
    bounded = _solve_bounded(corner @ corner.mT, reduced, least_change.double())
    whitened[:, -count:] = _times(corner.mT, bounded)
    change = torch.linalg.solve_triangular(factor.mT, whitened[..., None], upper=True)[..., 0]
    change[:, -count:] = bounded
    return Step(change, factor, whitened.square().sum(1))


def _solve_bounded(matrix: Tensor, vector: Tensor, lowest: Tensor) -> Tensor:
    """Primal-dual active sets, starting from the parameters that already sit on their bound."""
    vector = vector - _times(matrix, lowest)
    free = lowest < 0
    for _ in range(_ACTIVE_SET_ROUNDS):
        system = matrix * (free[:, :, None] & free[:, None])
        system.diagonal(dim1=1, dim2=2).add_(~free)
        excess = torch.linalg.solve_ex(system, vector * free).result
        now_free = torch.where(free, excess > 0, vector > _times(matrix, excess))
        if torch.equal(now_free, free):
            break
        free = now_free
    return lowest + excess.clamp(min=0)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]
