"""Ridge regression (Hoerl and Kennard, Technometrics 1970), for many penalties at once."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor


def ridge_solutions(
    examples: Iterable[tuple[Tensor, Tensor]], penalties: Sequence[float]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each penalty p, the W and b that minimise mean |x W + b - y|² + p |W|².

    With Cxx = V diag(e) Vᵀ the covariance of x, and Cxy that of x with y:

        W = V diag(1 / (e + p)) Vᵀ Cxy
        b = mean(y) - mean(x) W

    Args:
        examples: batches of x [example, input] and y [example, output]. Only sums are kept.
        penalties: positive, in units of the variance of x.

    Yields:
        W [input, output] and b [output].
    """
    count, sum_x, sum_y, sum_xx, sum_xy = 0, *torch.zeros(4, dtype=torch.float64)
    for x, y in examples:
        x, y = x.double(), y.double()
        count += len(x)
        sum_x, sum_y = sum_x + x.sum(0), sum_y + y.sum(0)
        sum_xx, sum_xy = sum_xx + x.T @ x, sum_xy + x.T @ y
    mean_x, mean_y = sum_x / count, sum_y / count
    variances, directions = torch.linalg.eigh(sum_xx / count - mean_x.outer(mean_x))
    projected = directions.T @ (sum_xy / count - mean_x.outer(mean_y))
    for penalty in penalties:
        weights = directions @ (projected / (variances[:, None] + penalty))
        yield weights.float(), (mean_y - mean_x @ weights).float()
