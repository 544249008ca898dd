"""How a predicted error compares with the true one (Lee's thesis, Tables 3-3 and 4-1).

Both are in percent. One spectrum's error is a random draw from the spread that was predicted, so
even a perfect prediction correlates with it only in part. For Gaussian errors whose SD varies by a
share v of its mean, and is known exactly,

    r² = v² / (π/2 (1 + v²) - 1),

which never exceeds 2/π. Means over many spectra of like prediction have no such limit.
"""

import torch
from torch import Tensor

BINS = 20


def error_scores(predicted: Tensor, actual: Tensor) -> dict[str, Tensor]:
    """Three scores [name] of errors [spectrum, name], over the spectra where both are finite.

    `error_included` is the share of spectra whose predicted error is at least the true one.
    `error_correlation` is Pearson's r over spectra, and `binned_error_correlation` over `binned`.
    """
    included, by_spectrum, by_bin = torch.full((3, predicted.shape[1]), torch.nan)
    for column in range(predicted.shape[1]):
        pairs = finite_pairs(predicted[:, column], actual[:, column])
        if pairs.shape[1] > 1:
            included[column] = (pairs[0] >= pairs[1]).float().mean()
            by_spectrum[column] = pairs.corrcoef()[0, 1]
            by_bin[column] = binned(pairs).corrcoef()[0, 1]
    return {
        "error_included": included,
        "error_correlation": by_spectrum,
        "binned_error_correlation": by_bin,
    }


def finite_pairs(predicted: Tensor, actual: Tensor) -> Tensor:
    """[2, case]: the predicted and the true errors, of any one shape, where both are finite."""
    pairs = torch.stack([predicted.flatten(), actual.flatten()]).double()
    return pairs[:, pairs.isfinite().all(0)]


def binned(pairs: Tensor) -> Tensor:
    """[2, bin]: the means of `pairs` in `BINS` groups of equal size, by rising prediction."""
    groups = pairs[:, pairs[0].argsort()].tensor_split(max(1, min(BINS, pairs.shape[1])), dim=1)
    return torch.stack([group.mean(1) for group in groups], dim=1)
