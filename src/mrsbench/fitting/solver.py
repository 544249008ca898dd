"""One Gauss-Newton step with lower bounds, for many spectra at once.

The step d minimises the quadratic model of the objective,

    d' H d / 2 - g' d,    with d_i >= least_i for the last parameters,

where H is the curvature and g the downhill gradient. With the Cholesky factor H = L L' and
w = L^-1 g, that is |L' d - w|^2 / 2 plus a constant. L' is upper triangular, so the free parameters
can zero their rows of L' d - w whatever the bounded ones are. Only a small problem in the bounded
ones remains, with the last corner C of L:

    minimise |C' d_b - w_b|^2,    with d_b >= least.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_ACTIVE_SET_ROUNDS = 5
# Added to the diagonal, relative to it, so that single precision can factor the matrix.
_JITTER = 2e-6


@dataclass(frozen=True)
class Step:
    """A step of each spectrum's parameters.

    Attributes:
        change: d [spectrum, parameter].
        factor: L [spectrum, parameter, parameter].
        length: d' H d [spectrum], the squared length in posterior SDs.
    """

    change: Tensor
    factor: Tensor
    length: Tensor

    def covariance_root(self) -> Tensor:
        """L^-1 [spectrum, parameter, parameter]. The covariance H^-1 is its transpose times it."""
        identity = torch.eye(self.factor.shape[1], device=self.factor.device)
        return torch.linalg.solve_triangular(self.factor, identity.to(self.factor), upper=False)


def bounded_step(curvature: Tensor, gradient: Tensor, least_change: Tensor) -> Step:
    """The step of the module's docstring. A spectrum whose matrix cannot be factored gets NaN.

    Args:
        curvature: H [spectrum, parameter, parameter]. It is overwritten.
        gradient: g [spectrum, parameter].
        least_change: [spectrum, n], the lower bounds of the step for the last n parameters.
    """
    curvature.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER)
    # The matrix is symmetric, and its transpose is laid out as LAPACK wants it.
    factor, failed = torch.linalg.cholesky_ex(curvature.mT)
    whitened = torch.linalg.solve_triangular(factor, gradient[..., None], upper=False)[..., 0]
    whitened = whitened.masked_fill(failed[:, None] > 0, torch.nan)

    count = least_change.shape[1]
    corner = factor[:, -count:, -count:].double()
    reduced_gradient = _times(corner, whitened[:, -count:].double())
    bounded = _solve_bounded(corner @ corner.mT, reduced_gradient, least_change.double())

    whitened[:, -count:] = _times(corner.mT, bounded)
    change = torch.linalg.solve_triangular(factor.mT, whitened[..., None], upper=True)[..., 0]
    change[:, -count:] = bounded
    return Step(change, factor, whitened.square().sum(1))


def _solve_bounded(matrix: Tensor, vector: Tensor, lowest: Tensor) -> Tensor:
    """The d >= `lowest` that minimises d' `matrix` d / 2 - `vector`' d.

    By primal-dual active sets (Hintermüller, Ito and Kunisch, SIAM J Optim 2002;13:865). Each round
    solves for the free parameters with the others on their bound. It then binds those that came
    out below their bound, and frees those that the gradient pulls away from it.
    """
    vector = vector - _times(matrix, lowest)
    free = lowest < 0
    for _ in range(_ACTIVE_SET_ROUNDS):
        system = matrix * (free[:, :, None] & free[:, None])
        system.diagonal(dim1=1, dim2=2).add_(~free)
        above_bound = torch.linalg.solve_ex(system, vector * free).result
        now_free = torch.where(free, above_bound > 0, vector > _times(matrix, above_bound))
        if torch.equal(now_free, free):
            break
        free = now_free
    return lowest + above_bound.clamp(min=0)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]
